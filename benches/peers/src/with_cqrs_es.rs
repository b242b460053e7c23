//! cqrs-es, with its store for PostgreSQL.

use std::sync::Arc;

use anyhow::Result;
use cqrs_es::event_sink::EventSink;
use cqrs_es::{Aggregate, DomainEvent};
use serde::{Deserialize, Serialize};
use sqlx::PgPool;
use workload::{APPENDS, Figures, HISTORY, Order, WARM_UP, WrongState, check_count, decide, time_commands};

/// The table that postgres-es asks its users to create.
const TABLE: &str = "create table events (
    aggregate_type text not null, aggregate_id text not null, sequence bigint not null check (sequence >= 0),
    event_type text not null, event_version text not null, payload json not null, metadata json not null,
    primary key (aggregate_type, aggregate_id, sequence))";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Placed(Order);

impl DomainEvent for Placed {
    fn event_type(&self) -> String {
        "order.placed".to_owned()
    }

    fn event_version(&self) -> String {
        "1".to_owned()
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Orders {
    events: i64,
}

impl Aggregate for Orders {
    const TYPE: &'static str = "order";
    type Command = (i64, i64);
    type Event = Placed;
    type Error = WrongState;
    type Services = ();

    async fn handle(
        &mut self,
        (stream, count): (i64, i64),
        (): &(),
        sink: &EventSink<Self>,
    ) -> Result<(), WrongState> {
        for order in decide(self.events, stream, count)? {
            sink.write(Placed(order), self).await;
        }
        Ok(())
    }

    fn apply(&mut self, _: Placed) {
        self.events += 1;
    }
}

pub async fn commands(pool: PgPool) -> Result<Figures> {
    sqlx::raw_sql(TABLE).execute(&pool).await?;
    let framework = Arc::new(postgres_es::postgres_cqrs::<Orders>(pool.clone(), Vec::new(), ()));
    let command = move |stream: i64, count: i64| {
        let framework = Arc::clone(&framework);
        async move { Ok(framework.execute(&format!("order-{stream}"), (stream, count)).await?) }
    };
    let figures = time_commands(command, crate::analyze(&pool)).await?;
    check_count("events", crate::count(&pool, "events").await?, (WARM_UP + APPENDS) * (HISTORY + 1))?;
    Ok(figures)
}
