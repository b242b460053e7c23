//! Appending and handling on PostgreSQL.

use std::time::Instant;

use anyhow::{Context, Result};
use eventstore::{Builder, EventStore, SubscriberSettings};
use sqlx::postgres::PgPoolOptions;
use sqlx::{AssertSqlSafe, PgConnection, PgPool, Postgres};
use workload::{
    APPENDS, BULK_BACKLOG, CONNECTIONS, COUNT_EFFECTS, Figures, INSERT_ORDER, LIVE, Order, PACED, TABLES,
    TALLY, WARM_UP, check_count, pace, rate, time_appends, time_live,
};

use super::model::{Placed, Running, fill};

pub type Store = EventStore<Postgres>;

/// `suffix` is added to the name of the trial's database.
pub async fn connect(suffix: &str) -> Result<PgPool> {
    let url = std::env::var("DATABASE_URL")? + suffix;
    Ok(PgPoolOptions::new().max_connections(CONNECTIONS).connect(&url).await?)
}

/// A store that runs no subscriber, with the workload's tables beside it.
pub async fn writer() -> Result<Store> {
    let pool = connect("").await?;
    sqlx::raw_sql(TABLES).execute(&pool).await?;
    Ok(EventStore::builder(pool).only([]).open().await?)
}

/// With a pool of its own, so that it learns of events as another process would.
pub async fn reader(subscribers: &[&str]) -> Result<Builder<Postgres>> {
    Ok(EventStore::builder(connect("").await?).only(subscribers.iter().copied()))
}

pub async fn insert_order(
    conn: &mut PgConnection,
    number: i64,
    order_id: &str,
    total_cents: i64,
) -> Result<()> {
    sqlx::query(INSERT_ORDER).bind(number).bind(order_id).bind(total_cents).execute(conn).await?;
    Ok(())
}

pub async fn write(store: Store, number: i64) -> Result<()> {
    write_event(store, Placed::new(number)).await
}

pub async fn write_event(store: Store, event: Placed) -> Result<()> {
    let mut tx = store.begin().await?;
    insert_order(&mut tx, event.number, &event.order_id, event.total_cents).await?;
    store.append(&mut tx, &event.order_id, &event).await?;
    Ok(tx.commit().await?)
}

pub async fn count(pool: &PgPool, table: &str) -> Result<i64> {
    Ok(sqlx::query_scalar(AssertSqlSafe(format!("select count(*) from {table}"))).fetch_one(pool).await?)
}

/// When each of `events` had had its effect for each of `subscribers`.
pub async fn finished(pool: &PgPool, events: i64, subscribers: i64) -> Result<Instant> {
    let effects = events * subscribers;
    let ended = TALLY.finished(effects, || async { Ok(count(pool, "effects").await? >= effects) }).await?;
    let (all, distinct): (i64, i64) = sqlx::query_as(COUNT_EFFECTS).fetch_one(pool).await?;
    check_count("effects", all, effects)?;
    check_count("distinct effects", distinct, events)?;
    Ok(ended)
}

/// The clock runs from the loop's start, so the sequencer's work on the backlog counts.
pub async fn time_drain(reader: &Store, events: i64, subscribers: i64) -> Result<Figures> {
    sqlx::raw_sql("checkpoint").execute(reader.pool()).await?;
    let (started, running) = (Instant::now(), Running::start(reader));
    let time = finished(reader.pool(), events, subscribers).await? - started;
    running.stop().await?;
    let size = "select octet_length(payload) from eventstore_events order by id desc limit 1";
    let bytes: i32 = sqlx::query_scalar(size).fetch_one(reader.pool()).await?;
    let mut figures = rate(events * subscribers, time);
    figures.insert("payload MB/s".to_owned(), figures["/s"] * f64::from(bytes) / 1e6);
    figures.insert("MB".to_owned(), peak_megabytes()?);
    Ok(figures)
}

/// Of this whole process, which has also written the backlog.
pub fn peak_megabytes() -> Result<f64> {
    let status = std::fs::read_to_string("/proc/self/status")?;
    let peak =
        status.lines().find_map(|line| line.strip_prefix("VmHWM:")).context("the kernel gives no peak")?;
    Ok(peak.trim_end_matches("kB").trim().parse::<f64>()? * 1024.0 / 1e6)
}

pub async fn append(with_loop: bool) -> Result<Figures> {
    let store = writer().await?;
    let (running, writing) = (with_loop.then(|| Running::start(&store)), store.clone());
    let figures = time_appends(0, move |number| write(writing.clone(), number)).await?;
    if let Some(running) = running {
        running.stop().await?;
    }
    check_count("events", count(store.pool(), "eventstore_events").await?, WARM_UP + APPENDS)?;
    Ok(figures)
}

pub async fn bare_append() -> Result<Figures> {
    async fn write(pool: PgPool, number: i64) -> Result<()> {
        let order = Order::new(number);
        let mut tx = pool.begin().await?;
        insert_order(&mut tx, number, &order.order_id, order.total_cents).await?;
        let insert = sqlx::query("insert into outbox (stream_id, payload) values ($1, $2)");
        insert.bind(&order.order_id).bind(serde_json::to_string(&order)?).execute(&mut *tx).await?;
        Ok(tx.commit().await?)
    }
    let pool = connect("").await?;
    let outbox =
        "create table outbox (id bigserial primary key, stream_id text not null, payload text not null)";
    sqlx::raw_sql(TABLES).execute(&pool).await?;
    sqlx::raw_sql(outbox).execute(&pool).await?;
    let writing = pool.clone();
    let figures = time_appends(0, move |number| write(writing.clone(), number)).await?;
    check_count("events", count(&pool, "outbox").await?, WARM_UP + APPENDS)?;
    Ok(figures)
}

pub async fn drain(subscriber: &str, settings: SubscriberSettings, backlog: i64) -> Result<Figures> {
    fill(&writer().await?, 0..backlog).await?;
    let reader = reader(&[subscriber]).await?.subscriber(subscriber, settings);
    time_drain(&reader.open().await?, backlog, 1).await
}

/// The log's worst case: no two ids are neighbours, as if every other append had been rolled back.
pub async fn drain_short_runs() -> Result<Figures> {
    let writer = writer().await?;
    sqlx::raw_sql("alter table eventstore_events alter id set increment by 2").execute(writer.pool()).await?;
    fill(&writer, 0..BULK_BACKLOG).await?;
    time_drain(&reader(&["bulk"]).await?.open().await?, BULK_BACKLOG, 1).await
}

pub async fn live() -> Result<Figures> {
    let writer = writer().await?;
    let running = Running::start(&reader(&["each"]).await?.open().await?);
    write(writer.clone(), 0).await?;
    finished(writer.pool(), 1, 1).await?;
    let writing = writer.clone();
    let figures =
        time_live(1, move |number| write(writing.clone(), number), finished(writer.pool(), 1 + LIVE, 1))
            .await?;
    running.stop().await?;
    Ok(figures)
}

pub async fn latency() -> Result<Figures> {
    let writer = writer().await?;
    let running = Running::start(&reader(&["each"]).await?.open().await?);
    let figures = time_latency(&writer, 0).await?;
    running.stop().await?;
    Ok(figures)
}

/// From before the writer's transaction begins until the handler is called. `first` events exist.
pub async fn time_latency(writer: &Store, first: i64) -> Result<Figures> {
    write(writer.clone(), first).await?;
    finished(writer.pool(), first + 1, 1).await?;
    TALLY.start_noting_delays();
    pace(first + 1, |number| write(writer.clone(), number)).await?;
    finished(writer.pool(), first + 1 + PACED, 1).await?;
    TALLY.delays()
}
