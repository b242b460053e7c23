//! disintegrate, which needs PostgreSQL 16 or later.

use std::sync::Arc;

use anyhow::{Context, Result};
use disintegrate::serde::json::Json;
use disintegrate::{Decision, Event, EventStore, NoSnapshot, StateMutate, StateQuery};
use disintegrate_postgres::PgEventStore;
use serde::{Deserialize, Serialize};
use sqlx::PgPool;
use tokio::sync::Mutex;
use workload::{
    APPENDS, Figures, HISTORY, Order, WARM_UP, WrongState, check_count, decide, scattered_id, time_commands,
};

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

struct Place {
    stream: i64,
    count: i64,
}

impl Decision for Place {
    type Event = OrderEvent;
    type StateQuery = Orders;
    type Error = WrongState;

    fn state_query(&self) -> Orders {
        Orders { order_id: scattered_id(self.stream), events: 0 }
    }

    fn process(&self, state: &Orders) -> Result<Vec<OrderEvent>, WrongState> {
        let placed = |order: Order| OrderEvent::Placed { order_id: scattered_id(self.stream), order };
        Ok(decide(state.events, self.stream, self.count)?.into_iter().map(placed).collect())
    }
}

pub async fn commands(pool: PgPool) -> Result<Figures> {
    let store = PgEventStore::try_new(pool.clone(), Json::<OrderEvent>::default()).await;
    let store = store.context("disintegrate needs PostgreSQL 16 or later; set POSTGRES_BIN")?;
    let maker = disintegrate_postgres::decision_maker(store.clone(), NoSnapshot);
    // It is fastest with one command at a time. Each checks the end of the table in a serializable
    // transaction, so commands conflict even on different streams.
    let turns = Arc::new(Mutex::new(()));
    let command = move |stream: i64, count: i64| {
        let (maker, store, turns) = (maker.clone(), store.clone(), Arc::clone(&turns));
        async move {
            // The history is not timed, and its queries are slow until the table has been analyzed.
            if count == HISTORY {
                let place = Place { stream, count };
                store.append_without_validation(place.process(&place.state_query())?).await?;
                return Ok(());
            }
            let _turn = turns.lock().await;
            Ok(maker.make(Place { stream, count }).await.map(drop)?)
        }
    };
    let figures = time_commands(command, crate::analyze(&pool)).await?;
    check_count("events", crate::count(&pool, "event").await?, (WARM_UP + APPENDS) * (HISTORY + 1))?;
    Ok(figures)
}
