//! From the stored text to the struct.

use std::hint::black_box;
use std::time::Instant;

use anyhow::Result;
use eventstore::{Event, EventStore, Recorded};
use workload::{Figures, Order, check_count, rate};

use super::model::{Placed, PlacedV1};

const EVENTS: i64 = 1_000;
const PASSES: i64 = 2_000;

fn time<T>(stored: &[T], number_of: impl Fn(&T) -> Result<i64>) -> Result<Figures> {
    let (mut sum, started) = (0, Instant::now());
    for _ in 0..PASSES {
        for event in stored {
            sum += number_of(black_box(event))?;
        }
    }
    let figures = rate(EVENTS * PASSES, started.elapsed());
    check_count("as the sum of the numbers", sum, PASSES * (0..EVENTS).sum::<i64>())?;
    Ok(figures)
}

async fn stored_as<E: Event>(make: impl Fn(i64) -> E) -> Result<Figures> {
    let store = EventStore::open(eventstore::sqlite::connect(":memory:").await?).await?;
    let mut tx = store.begin().await?;
    for number in 0..EVENTS {
        store.append(&mut tx, "one", &make(number)).await?;
    }
    tx.commit().await?;
    time(&store.read("order", "one").await?, |event: &Recorded| {
        Ok(black_box(event.decode::<Placed>()?).number)
    })
}

pub async fn current() -> Result<Figures> {
    stored_as(Placed::new).await
}

pub async fn upcasting() -> Result<Figures> {
    stored_as(|number| PlacedV1::from(Order::new(number))).await
}

pub fn bare() -> Result<Figures> {
    let texts = (0..EVENTS).map(|number| serde_json::to_string(&Order::new(number)));
    let texts: Vec<String> = texts.collect::<Result<_, _>>()?;
    time(&texts, |text| Ok(black_box(serde_json::from_str::<Order>(text)?).number))
}
