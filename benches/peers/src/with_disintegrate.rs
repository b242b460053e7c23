//! disintegrate, which needs PostgreSQL 16 or later.

use anyhow::{Context, Result};
use disintegrate::serde::json::Json;
use disintegrate::{Decision, Event, EventStore, NoSnapshot, StateMutate, StateQuery};
use disintegrate_postgres::PgEventStore;
use serde::{Deserialize, Serialize};
use sqlx::PgPool;
use workload::{APPENDS, Figures, HISTORY, Order, WARM_UP, WrongState, check_count, decide, time_commands};

#[derive(Clone, Debug, PartialEq, Eq, Event, Serialize, Deserialize)]
enum OrderEvent {
    Placed {
        #[id]
        order_id: String,
        order: Order,
    },
}

#[derive(Clone, StateQuery, Serialize, Deserialize)]
#[state_query(OrderEvent)]
struct Orders {
    #[id]
    order_id: String,
    events: i64,
}

impl StateMutate for Orders {
    fn mutate(&mut self, _: OrderEvent) {
        self.events += 1;
    }
}

/// Scattered, since its serializable transactions conflict if their ids share a page of the index.
fn order_id(stream: i64) -> String {
    format!("order-{:016x}", stream.cast_unsigned().wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

struct Place {
    stream: i64,
    count: i64,
}

impl Decision for Place {
    type Event = OrderEvent;
    type StateQuery = Orders;
    type Error = WrongState;

    fn state_query(&self) -> Orders {
        Orders { order_id: order_id(self.stream), events: 0 }
    }

    fn process(&self, state: &Orders) -> Result<Vec<OrderEvent>, WrongState> {
        let placed = |order: Order| OrderEvent::Placed { order_id: order_id(self.stream), order };
        Ok(decide(state.events, self.stream, self.count)?.into_iter().map(placed).collect())
    }
}

pub async fn commands(pool: PgPool) -> Result<Figures> {
    let store = PgEventStore::try_new(pool.clone(), Json::<OrderEvent>::default()).await;
    let store = store.context("disintegrate needs PostgreSQL 16 or later; set POSTGRES_BIN")?;
    let maker = disintegrate_postgres::decision_maker(store.clone(), NoSnapshot);
    let command = move |stream: i64, count: i64| {
        let (maker, store) = (maker.clone(), store.clone());
        async move {
            // The history is not timed, and its queries are slow until the table has been analyzed.
            if count == HISTORY {
                let place = Place { stream, count };
                store.append_without_validation(place.process(&place.state_query())?).await?;
                return Ok(());
            }
            loop {
                match maker.make(Place { stream, count }).await {
                    // Its serializable transactions also conflict across streams.
                    Err(error)
                        if ["Concurrency", "40001"]
                            .iter()
                            .any(|sign| format!("{error:?}").contains(sign)) => {}
                    outcome => return Ok(outcome.map(drop)?),
                }
            }
        }
    };
    let figures = time_commands(command, crate::analyze(&pool)).await?;
    check_count("events", crate::count(&pool, "event").await?, (WARM_UP + APPENDS) * (HISTORY + 1))?;
    Ok(figures)
}
