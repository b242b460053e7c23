//! pgmq, installed as plain SQL.

use std::time::Duration;

use anyhow::Result;
use pgmq::PGMQueueExt;
use sqlx::PgPool;
use sqlx::types::Json;
use workload::{
    APPENDS, Figures, INSERT_EFFECT, LIVE, Order, TALLY, WARM_UP, check_count, time_appends, time_live,
};

async fn open(pool: &PgPool) -> Result<PGMQueueExt> {
    let queues = PGMQueueExt::new_with_pool(pool.clone()).await;
    queues.install_sql_from_embedded().await?;
    queues.create("orders").await?;
    Ok(queues)
}

pub async fn append(pool: PgPool) -> Result<Figures> {
    let queues = open(&pool).await?;
    let figures = time_appends(0, move |number| send(queues.clone(), number)).await?;
    check_count("messages", crate::count(&pool, "pgmq.q_orders").await?, WARM_UP + APPENDS)?;
    Ok(figures)
}

pub async fn live(pool: PgPool) -> Result<Figures> {
    let queues = open(&pool).await?;
    let consumer = tokio::spawn(consume(crate::connect().await?));
    tokio::select! {
        figures = time_live(0, move |number| send(queues.clone(), number), crate::finished(&pool, LIVE)) => figures,
        ended = consumer => ended?,
    }
}

async fn send(queues: PGMQueueExt, number: i64) -> Result<()> {
    let (mut tx, order) = (queues.connection.begin().await?, Order::new(number));
    crate::insert_order(&mut tx, &order).await?;
    queues.send_with_cxn("orders", &order, &mut *tx).await?;
    Ok(tx.commit().await?)
}

/// A batch is popped and handled in one transaction, so its effects happen once. Only an error ends it.
async fn consume(pool: PgPool) -> Result<Figures> {
    let (batch, pause) = (crate::setting("PGMQ_BATCH", 2_000)?, crate::setting("PGMQ_PAUSE", 10)?);
    loop {
        let mut tx = pool.begin().await?;
        // The crate's own `pop` takes one message.
        let pop = sqlx::query_scalar("select message from pgmq.pop('orders', $1)").bind(batch as i32);
        let orders: Vec<Json<Order>> = pop.fetch_all(&mut *tx).await?;
        for Json(order) in &orders {
            TALLY.note(order.made_micros);
            sqlx::query(INSERT_EFFECT).bind(order.number).bind(&order.order_id).execute(&mut *tx).await?;
        }
        tx.commit().await?;
        if orders.len() < batch {
            tokio::time::sleep(Duration::from_millis(pause as u64)).await;
        }
    }
}
