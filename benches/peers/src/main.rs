//! Runs one trial of a peer on the empty database in `DATABASE_URL`, and prints its figures.

mod with_obix;
mod with_pgmq;

use anyhow::{Result, bail};
use sqlx::postgres::PgPoolOptions;
use sqlx::{PgConnection, PgPool};
use with_obix::{Handling, Writing};
use workload::{BACKLOG, BULK_BACKLOG, CONNECTIONS, Figures, INSERT_ORDER, Order, SLOW_BACKLOG, TABLES};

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
