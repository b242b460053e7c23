//! Runs one trial of a peer on the empty database in `DATABASE_URL`, and prints its figures.

mod with_apalis;
mod with_cqrs_es;
mod with_disintegrate;
mod with_graphile;
mod with_obix;
mod with_pgmq;

use std::time::Instant;

use anyhow::{Result, bail};
use sqlx::postgres::PgPoolOptions;
use sqlx::{PgConnection, PgPool};
use with_obix::{Handling, Writing};
use workload::{
    BACKLOG, BULK_BACKLOG, CONNECTIONS, COUNT_EFFECTS, Figures, INSERT_ORDER, Order, SLOW_BACKLOG, TABLES,
    TALLY, check_count,
};

#[tokio::main]
async fn main() -> Result<()> {
    let pool = connect().await?;
    sqlx::raw_sql(TABLES).execute(&pool).await?;
    let figures: Figures = match std::env::args().nth(1).unwrap_or_default().as_str() {
        "obix-append-transaction" => with_obix::append(pool, Writing::Transaction).await?,
        "obix-append-operation" => with_obix::append(pool, Writing::Operation).await?,
        "obix-drain-committing" => with_obix::drain(pool, Handling::Commit, SLOW_BACKLOG).await?,
        "obix-drain-collecting" => with_obix::drain(pool, Handling::Collect, BACKLOG).await?,
        "obix-drain-bulk" => with_obix::drain(pool, Handling::Bulk, BULK_BACKLOG).await?,
        "obix-latency-transaction" => with_obix::latency(pool, Writing::Transaction).await?,
        "obix-latency-operation" => with_obix::latency(pool, Writing::Operation).await?,
        "pgmq-append" => with_pgmq::append(pool).await?,
        "obix-live" => with_obix::live(pool).await?,
        "pgmq-live" => with_pgmq::live(pool).await?,
        "apalis-jobs" => with_apalis::jobs(pool).await?,
        "graphile-jobs" => with_graphile::jobs(pool).await?,
        "cqrs-es-commands" => with_cqrs_es::commands(pool).await?,
        "disintegrate-commands" => with_disintegrate::commands(pool).await?,
        other => bail!("there is no trial named {other:?}"),
    };
    println!("{}", serde_json::to_string(&figures)?);
    // The peers' background tasks have no orderly end.
    std::process::exit(0)
}

async fn connect() -> Result<PgPool> {
    Ok(PgPoolOptions::new().max_connections(CONNECTIONS).connect(&std::env::var("DATABASE_URL")?).await?)
}

async fn insert_order(conn: &mut PgConnection, order: &Order) -> Result<()> {
    sqlx::query(INSERT_ORDER)
        .bind(order.number)
        .bind(&order.order_id)
        .bind(order.total_cents)
        .execute(conn)
        .await?;
    Ok(())
}

async fn count(pool: &PgPool, table: &str) -> Result<i64> {
    Ok(sqlx::query_scalar(&format!("select count(*) from {table}")).fetch_one(pool).await?)
}

async fn finished(pool: &PgPool, effects: i64) -> Result<Instant> {
    let ended = TALLY.finished(effects, || async { Ok(count(pool, "effects").await? >= effects) }).await?;
    let (all, distinct): (i64, i64) = sqlx::query_as(COUNT_EFFECTS).fetch_one(pool).await?;
    check_count("effects", all, effects)?;
    check_count("distinct effects", distinct, effects)?;
    Ok(ended)
}

/// An environment variable overrides it, to search for better settings.
fn setting(name: &str, best_known: usize) -> Result<usize> {
    Ok(std::env::var(name).map_or(Ok(best_known), |value| value.parse())?)
}

async fn analyze(pool: &PgPool) -> Result<()> {
    Ok(sqlx::raw_sql("analyze; checkpoint").execute(pool).await.map(drop)?)
}

async fn has_none(pool: &PgPool, rows: &str) -> Result<bool> {
    Ok(sqlx::query_scalar(&format!("select not exists (select from {rows})")).fetch_one(pool).await?)
}
