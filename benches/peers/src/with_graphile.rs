//! graphile_worker, with its local queue and its batched completions.

use std::time::Duration;

use anyhow::{Result, bail};
use graphile_worker::{
    IntoTaskHandlerResult, JobSpec, LocalQueueConfig, TaskHandler, WorkerContext, WorkerOptions,
};
use serde::{Deserialize, Serialize};
use sqlx::PgPool;
use workload::{BULK_BACKLOG, CONNECTIONS, Figures, Order, TALLY, rate};

use crate::setting;

#[derive(Clone, Serialize, Deserialize)]
struct Job(Order);

impl TaskHandler for Job {
    const IDENTIFIER: &'static str = "order";

    async fn run(self, _: WorkerContext) -> impl IntoTaskHandlerResult {
        TALLY.note(self.0.made_micros);
    }
}

pub async fn jobs(pool: PgPool) -> Result<Figures> {
    let worker = WorkerOptions::default()
        .database_url(&std::env::var("DATABASE_URL")?)
        .max_pg_conn(CONNECTIONS)
        .concurrency(setting("GRAPHILE_CONCURRENCY", 50)?)
        .poll_interval(Duration::from_millis(setting("GRAPHILE_POLL", 5)? as u64))
        .complete_job_batch_delay(Duration::from_millis(setting("GRAPHILE_DELAY", 5)? as u64))
        .local_queue(
            LocalQueueConfig::default()
                .with_size(setting("GRAPHILE_QUEUE", 5_000)?)
                .with_queue_count(setting("GRAPHILE_QUEUES", 2)?),
        )
        .define_job::<Job>()
        .init()
        .await?;
    let usual = JobSpec::default();
    for first in (0..BULK_BACKLOG).step_by(1_000) {
        let jobs: Vec<(Job, &JobSpec)> =
            (first..first + 1_000).map(|number| (Job(Order::new(number)), &usual)).collect();
        worker.create_utils().add_jobs(&jobs).await?;
    }
    crate::analyze(&pool).await?;
    let is_recorded = || crate::has_none(&pool, "graphile_worker._private_jobs");
    tokio::select! {
        ended = TALLY.finished(BULK_BACKLOG, is_recorded) => Ok(rate(BULK_BACKLOG, ended? - TALLY.first_call()?)),
        ended = worker.run() => bail!("the worker ended: {ended:?}"),
    }
}
