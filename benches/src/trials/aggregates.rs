//! Commands and loads.

use std::ops::Range;

use anyhow::Result;
use eventstore::aggregate;
use serde::{Deserialize, Serialize};
use workload::{
    APPENDS, Figures, HISTORY, WARM_UP, WrongState, check_count, decide, figures, median_time, time_commands,
};

use super::model::{Placed, Running};
use super::postgres::{Store, count, writer};

const LOADS: i64 = 1_000;

#[derive(Default)]
pub struct Orders {
    pub events: i64,
}

#[aggregate(stream = "order")]
impl Orders {
    fn placed(&mut self, _: Placed) {
        self.events += 1;
    }
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
struct SavedOrders {
    events: i64,
}

#[aggregate(stream = "order", snapshot_every = 100)]
impl SavedOrders {
    fn placed(&mut self, _: Placed) {
        self.events += 1;
    }
}

/// `with_loop` gives the events their places in the log meanwhile.
pub async fn commands(with_loop: bool) -> Result<Figures> {
    async fn command(store: Store, stream: i64, count: i64) -> Result<()> {
        let place = |orders: &Orders| -> Result<Vec<Placed>, WrongState> {
            Ok(decide(orders.events, stream, count)?.into_iter().map(Placed::from).collect())
        };
        Ok(store.execute(&format!("order-{stream}"), place).await.map(drop)?)
    }
    let store = writer().await?;
    let (running, commanding) = (with_loop.then(|| Running::start(&store)), store.clone());
    let analyze = async { Ok(sqlx::raw_sql("analyze; checkpoint").execute(store.pool()).await.map(drop)?) };
    let figures =
        time_commands(move |stream, count| command(commanding.clone(), stream, count), analyze).await?;
    if let Some(running) = running {
        running.stop().await?;
    }
    check_count(
        "events",
        count(store.pool(), "eventstore_events").await?,
        (WARM_UP + APPENDS) * (HISTORY + 1),
    )?;
    Ok(figures)
}

async fn extend(store: &Store, numbers: Range<i64>) -> Result<()> {
    for first in numbers.clone().step_by(1_000) {
        let events: Vec<Placed> = (first..numbers.end.min(first + 1_000)).map(Placed::new).collect();
        store.append_slice(&mut *store.pool().acquire().await?, "long", &events).await?;
    }
    Ok(store.run_until_idle().await?)
}

pub async fn load() -> Result<Figures> {
    let store = writer().await?;
    extend(&store, 0..100).await?;
    let load = async |_| check_count("events", store.load::<Orders>("long").await?.state.events, 100);
    Ok(figures([("ms", median_time(LOADS, load).await?)]))
}

/// The worst case: the snapshot is 99 events behind.
pub async fn load_with_snapshots() -> Result<Figures> {
    const EVENTS: i64 = 100_000;
    let store = writer().await?;
    extend(&store, 0..EVENTS - 99).await?;
    store.load::<SavedOrders>("long").await?;
    extend(&store, EVENTS - 99..EVENTS).await?;
    let load = async |_| check_count("events", store.load::<SavedOrders>("long").await?.state.events, EVENTS);
    Ok(figures([("ms", median_time(LOADS, load).await?)]))
}
