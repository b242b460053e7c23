//! obix, with the `job` crate that runs its subscribers.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use job::{JobSvcConfig, JobType, Jobs};
use obix::prelude::es_entity::AtomicOperation;
use obix::{
    EventCtx, EventDelivery, FlushOp, Handled, InsertOrder, MailboxConfig, Outbox, OutboxEventJobConfig,
    SingletonSubscriber,
};
use sqlx::PgPool;
use workload::{
    APPENDS, Figures, INSERT_EFFECT, INSERT_EFFECTS, LIVE, Order, PACED, TALLY, WARM_UP, check_count, pace,
    rate, time_appends, time_live,
};

use crate::{finished, setting};

type Outcome<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Clone, Copy)]
pub enum Writing {
    /// A plain sqlx transaction, in which obix notifies at each append.
    Transaction,
    /// obix's own operation type, which notifies later.
    Operation,
}

#[derive(Clone, Copy)]
pub enum Handling {
    Commit,
    Collect,
    Bulk,
}

async fn open(pool: &PgPool) -> Result<Arc<Outbox<Order>>> {
    let page = setting("OBIX_PAGE", 2_000)?;
    let config =
        MailboxConfig::builder().backfill_page_size(page).event_buffer_size(page).event_cache_size(2 * page);
    Ok(Arc::new(Outbox::init(pool, config.build()).await?))
}

async fn migrate(pool: &PgPool) -> Result<()> {
    let files = std::fs::read_dir(std::env::var("OBIX_MIGRATIONS")?)?.map(|entry| Ok(entry?.path()));
    let mut files: Vec<PathBuf> = files.collect::<Result<_>>()?;
    files.sort();
    for file in files {
        sqlx::raw_sql(&std::fs::read_to_string(file)?).execute(pool).await?;
    }
    Ok(())
}

async fn write(pool: PgPool, outbox: Arc<Outbox<Order>>, writing: Writing, number: i64) -> Result<()> {
    let order = Order::new(number);
    match writing {
        Writing::Transaction => {
            let mut tx = pool.begin().await?;
            crate::insert_order(&mut tx, &order).await?;
            outbox.publish_persisted_in_op(&mut tx, order).await?;
            Ok(tx.commit().await?)
        }
        Writing::Operation => {
            let mut operation = outbox.begin_op().await?;
            crate::insert_order(operation.connection(), &order).await?;
            outbox.publish_persisted_in_op(&mut operation, order).await?;
            Ok(operation.commit().await?)
        }
    }
}

pub async fn append(pool: PgPool, writing: Writing) -> Result<Figures> {
    migrate(&pool).await?;
    // Larger buffers only help subscribers.
    let outbox = Arc::new(Outbox::init(&pool, MailboxConfig::builder().build()).await?);
    let writers = pool.clone();
    let figures =
        time_appends(0, move |number| write(writers.clone(), outbox.clone(), writing, number)).await?;
    check_count("events", crate::count(&pool, "persistent_outbox_events").await?, WARM_UP + APPENDS)?;
    Ok(figures)
}

/// The clock starts at the first handler, which leaves out the time that the job takes to start.
pub async fn drain(pool: PgPool, handling: Handling, backlog: i64) -> Result<Figures> {
    migrate(&pool).await?;
    let outbox = open(&pool).await?;
    for first in (0..backlog).step_by(1_000) {
        let mut operation = outbox.begin_op().await?;
        outbox.publish_all_persisted(&mut operation, (first..first + 1_000).map(Order::new)).await?;
        operation.commit().await?;
    }
    drop(outbox);
    sqlx::raw_sql("checkpoint").execute(&pool).await?;
    let _running = subscribe(handling).await?;
    let ended = finished(&pool, backlog).await?;
    Ok(rate(backlog, ended - TALLY.first_call()?))
}

pub async fn latency(pool: PgPool, writing: Writing) -> Result<Figures> {
    migrate(&pool).await?;
    let (outbox, _running) = (open(&pool).await?, subscribe(Handling::Commit).await?);
    let write = |number: i64| write(pool.clone(), outbox.clone(), writing, number);
    write(0).await?;
    finished(&pool, 1).await?;
    TALLY.start_noting_delays();
    pace(1, write).await?;
    finished(&pool, 1 + PACED).await?;
    TALLY.delays()
}

pub async fn live(pool: PgPool) -> Result<Figures> {
    migrate(&pool).await?;
    let outbox = Arc::new(Outbox::init(&pool, MailboxConfig::builder().build()).await?);
    let _running = subscribe(Handling::Collect).await?;
    let writers = pool.clone();
    let write = move |number: i64| write(writers.clone(), outbox.clone(), Writing::Operation, number);
    write(0).await?;
    finished(&pool, 1).await?;
    time_live(1, write, finished(&pool, 1 + LIVE)).await
}

async fn subscribe(handling: Handling) -> Result<(Jobs, Arc<Outbox<Order>>)> {
    let pool = crate::connect().await?;
    let outbox = open(&pool).await?;
    let mut jobs = Jobs::init(JobSvcConfig::builder().pool(pool).build()?).await?;
    let config = OutboxEventJobConfig::new(JobType::new("effects"))
        .with_max_batch_size(setting("OBIX_BATCH", 20_000)?);
    outbox.register_singleton_subscriber(&mut jobs, config, handling).await?;
    jobs.start_poll().await?;
    Ok((jobs, outbox))
}

impl SingletonSubscriber<Order> for Handling {
    type Batch = Vec<(i64, String)>;

    async fn handle_persistent<'call>(
        &self,
        context: EventCtx<'call, Self::Batch>,
        event: &EventDelivery<Order>,
    ) -> Outcome<Handled<'call>> {
        let Some(order) = &event.payload else { return Ok(context.skip()) };
        TALLY.note(order.made_micros);
        if !matches!(self, Self::Commit) {
            return Ok(context.collect((order.number, order.order_id.clone())));
        }
        let mut operation = context.consume().await?;
        sqlx::query(INSERT_EFFECT)
            .bind(order.number)
            .bind(&order.order_id)
            .execute(operation.connection())
            .await?;
        Ok(operation.commit())
    }

    async fn flush(&self, operation: &mut FlushOp<'_, InsertOrder>, effects: Self::Batch) -> Outcome<()> {
        if matches!(self, Self::Bulk) {
            let (numbers, ids): (Vec<i64>, Vec<String>) = effects.into_iter().unzip();
            sqlx::query(INSERT_EFFECTS).bind(numbers).bind(ids).execute(operation.connection()).await?;
        } else {
            for (number, id) in effects {
                sqlx::query(INSERT_EFFECT).bind(number).bind(id).execute(operation.connection()).await?;
            }
        }
        Ok(())
    }
}
