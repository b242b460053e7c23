//! pgmq, installed as plain SQL.

use anyhow::Result;
use pgmq::PGMQueueExt;
use sqlx::PgPool;
use workload::{APPENDS, Figures, Order, WARM_UP, check_count, time_appends};

pub async fn append(pool: PgPool) -> Result<Figures> {
    let queues = PGMQueueExt::new_with_pool(pool.clone()).await;
    queues.install_sql_from_embedded().await?;
    queues.create("orders").await?;
    let figures = time_appends(0, move |number| send(queues.clone(), number)).await?;
    check_count("messages", crate::count(&pool, "pgmq.q_orders").await?, WARM_UP + APPENDS)?;
    Ok(figures)
}

async fn send(queues: PGMQueueExt, number: i64) -> Result<()> {
    let (mut tx, order) = (queues.connection.begin().await?, Order::new(number));
    crate::insert_order(&mut tx, &order).await?;
    queues.send_with_cxn("orders", &order, &mut *tx).await?;
    Ok(tx.commit().await?)
}
