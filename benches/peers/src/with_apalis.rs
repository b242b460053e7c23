//! apalis on PostgreSQL.

use std::time::Duration;

use anyhow::{Result, bail};
use apalis::prelude::*;
use apalis_postgres::{Config, PostgresStorage};
use sqlx::PgPool;
use tokio::task::JoinSet;
use workload::{BULK_BACKLOG, Figures, Order, TALLY, check_count, rate};

async fn handle(order: Order) -> Result<(), BoxDynError> {
    TALLY.note(order.made_micros);
    Ok(())
}

pub async fn jobs(pool: PgPool) -> Result<Figures> {
    let own_pool = apalis_postgres::PgPool::connect(&std::env::var("DATABASE_URL")?).await?;
    PostgresStorage::setup(&own_pool).await?;
    let config = Config::default().batch_size(crate::setting("APALIS_BATCH", 2_000)?).lock_tasks(false);
    let mut storage = PostgresStorage::new(&own_pool).with_config(config.clone());
    for first in (0..BULK_BACKLOG).step_by(1_000) {
        storage.push_bulk((first..first + 1_000).map(Order::new).collect()).await?;
    }
    crate::analyze(&pool).await?;
    let workers = (0..crate::setting("APALIS_WORKERS", 2)?).map(|index| {
        let storage = PostgresStorage::new(&own_pool).with_config(config.clone());
        let storage = storage.poll_with_strategy(Strategy::new().interval(Duration::from_millis(1)));
        WorkerBuilder::new(format!("bench-{index}")).backend(storage).build(handle).run()
    });
    let mut workers: JoinSet<_> = workers.collect();
    let is_recorded =
        || crate::has_none(&pool, "apalis.jobs where status in ('Pending', 'Queued', 'Running')");
    let figures = tokio::select! {
        ended = TALLY.finished(BULK_BACKLOG, is_recorded) => rate(BULK_BACKLOG, ended? - TALLY.first_call()?),
        ended = workers.join_next() => bail!("the worker ended: {ended:?}"),
    };
    check_count("jobs", crate::count(&pool, "apalis.jobs where status = 'Done'").await?, BULK_BACKLOG)?;
    Ok(figures)
}
