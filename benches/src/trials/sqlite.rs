//! Appending and handling on SQLite, with and without the library, on the same kind of pool.

use std::time::Instant;

use anyhow::Result;
use eventstore::EventStore;
use sqlx::{Sqlite, SqliteConnection, SqlitePool};
use tempfile::TempDir;
use workload::{
    APPENDS, BACKLOG, COUNT_EFFECTS, Figures, INSERT_EFFECT, INSERT_ORDER, Order, TABLES, TALLY, WARM_UP,
    check_count, rate, time_appends,
};

use super::model::{Placed, Running, fill};

const OUTBOX: &str =
    "create table outbox (id integer primary key, stream_id text not null, payload text not null);
     create table checkpoint (position integer not null);
     insert into checkpoint values (0)";

async fn database() -> Result<(SqlitePool, TempDir)> {
    let folder = tempfile::tempdir()?;
    let pool = eventstore::sqlite::connect(folder.path().join("trial.db")).await?;
    sqlx::raw_sql(TABLES).execute(&pool).await?;
    sqlx::raw_sql(OUTBOX).execute(&pool).await?;
    Ok((pool, folder))
}

async fn insert_order(
    conn: &mut SqliteConnection,
    number: i64,
    order_id: &str,
    total_cents: i64,
) -> Result<()> {
    sqlx::query(INSERT_ORDER).bind(number).bind(order_id).bind(total_cents).execute(conn).await?;
    Ok(())
}

async fn insert_into_outbox(conn: &mut SqliteConnection, order: &Order) -> Result<()> {
    let insert = sqlx::query("insert into outbox (stream_id, payload) values ($1, $2)");
    insert.bind(&order.order_id).bind(serde_json::to_string(order)?).execute(conn).await?;
    Ok(())
}

async fn count(pool: &SqlitePool, query: &'static str) -> Result<i64> {
    Ok(sqlx::query_scalar(query).fetch_one(pool).await?)
}

async fn check_effects(pool: &SqlitePool) -> Result<()> {
    let (all, distinct): (i64, i64) = sqlx::query_as(COUNT_EFFECTS).fetch_one(pool).await?;
    check_count("effects", all, BACKLOG)?;
    check_count("distinct effects", distinct, BACKLOG)
}

pub async fn append() -> Result<Figures> {
    async fn write(store: EventStore<Sqlite>, number: i64) -> Result<()> {
        let event = Placed::new(number);
        let mut tx = store.begin().await?;
        insert_order(&mut tx, number, &event.order_id, event.total_cents).await?;
        store.append(&mut tx, &event.order_id, &event).await?;
        Ok(tx.commit().await?)
    }
    let (pool, _folder) = database().await?;
    let store = EventStore::builder(pool.clone()).only(["each"]).open().await?;
    let figures = time_appends(0, move |number| write(store.clone(), number)).await?;
    check_count("events", count(&pool, "select count(*) from eventstore_events").await?, WARM_UP + APPENDS)?;
    Ok(figures)
}

pub async fn bare_append() -> Result<Figures> {
    async fn write(pool: SqlitePool, number: i64) -> Result<()> {
        let order = Order::new(number);
        let mut tx = pool.begin_with("begin immediate").await?;
        insert_order(&mut tx, number, &order.order_id, order.total_cents).await?;
        insert_into_outbox(&mut tx, &order).await?;
        Ok(tx.commit().await?)
    }
    let (pool, _folder) = database().await?;
    let writing = pool.clone();
    let figures = time_appends(0, move |number| write(writing.clone(), number)).await?;
    check_count("events", count(&pool, "select count(*) from outbox").await?, WARM_UP + APPENDS)?;
    Ok(figures)
}

pub async fn drain() -> Result<Figures> {
    let (pool, _folder) = database().await?;
    let store = EventStore::builder(pool.clone()).only(["each"]).open().await?;
    fill(&store, 0..BACKLOG).await?;
    let (started, running) = (Instant::now(), Running::start(&store));
    let is_committed = || async { Ok(count(&pool, "select count(*) from effects").await? >= BACKLOG) };
    let figures = rate(BACKLOG, TALLY.finished(BACKLOG, is_committed).await? - started);
    running.stop().await?;
    check_effects(&pool).await?;
    Ok(figures)
}

pub async fn bare_drain() -> Result<Figures> {
    /// Gives whether there was any event.
    async fn handle_batch(pool: &SqlitePool) -> Result<bool> {
        let mut tx = pool.begin_with("begin immediate").await?;
        let next = "select id, payload from outbox where id > (select position from checkpoint) order by id limit 500";
        let events: Vec<(i64, String)> = sqlx::query_as(next).fetch_all(&mut *tx).await?;
        let Some((last, _)) = events.last() else { return Ok(false) };
        for (_, payload) in &events {
            let order: Order = serde_json::from_str(payload)?;
            sqlx::query(INSERT_EFFECT).bind(order.number).bind(&order.order_id).execute(&mut *tx).await?;
        }
        sqlx::query("update checkpoint set position = $1").bind(last).execute(&mut *tx).await?;
        tx.commit().await?;
        Ok(true)
    }
    let (pool, _folder) = database().await?;
    let mut tx = pool.begin().await?;
    for number in 0..BACKLOG {
        insert_into_outbox(&mut tx, &Order::new(number)).await?;
    }
    tx.commit().await?;
    let (started, draining) = (Instant::now(), pool.clone());
    // In a task, as the library's workers are.
    tokio::spawn(async move {
        while handle_batch(&draining).await? {}
        anyhow::Ok(())
    })
    .await??;
    let figures = rate(BACKLOG, started.elapsed());
    check_effects(&pool).await?;
    Ok(figures)
}
