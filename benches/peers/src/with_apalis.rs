//! apalis on PostgreSQL.

use std::time::Duration;

use anyhow::{Result, bail};
use apalis::prelude::*;
use apalis_postgres::{Config, PostgresStorage};
use sqlx::PgPool;
use workload::{BULK_BACKLOG, Figures, Order, TALLY, rate};

async fn handle(order: Order) -> Result<(), BoxDynError> {
    TALLY.note(order.made_micros);
    Ok(())
}

pub async fn jobs(pool: PgPool) -> Result<Figures> {
    let own_pool = apalis_postgres::PgPool::connect(&std::env::var("DATABASE_URL")?).await?;
    PostgresStorage::setup(&own_pool).await?;
    let config = Config::default().batch_size(crate::setting("APALIS_BATCH", 2_000)?).lock_tasks(false);
    let mut storage = PostgresStorage::new(&own_pool).with_config(config);
    for first in (0..BULK_BACKLOG).step_by(1_000) {
        storage.push_bulk((first..first + 1_000).map(Order::new).collect()).await?;
    }
    sqlx::raw_sql("analyze; checkpoint").execute(&pool).await?;
    let storage = storage.poll_with_strategy(Strategy::new().interval(Duration::from_millis(1)));
    let worker = WorkerBuilder::new("bench").backend(storage).build(handle);
    let is_recorded =
        || async { Ok(crate::count(&pool, "apalis.jobs where status = 'Done'").await? == BULK_BACKLOG) };
    tokio::select! {
        ended = TALLY.finished(BULK_BACKLOG, is_recorded) => Ok(rate(BULK_BACKLOG, ended? - TALLY.first_call()?)),
        ended = worker.run() => bail!("the worker ended: {ended:?}"),
    }
}
