//! pgmq, installed as plain SQL.

use std::time::Duration;

use anyhow::Result;
use pgmq::{Message, PGMQueueExt};
use sqlx::PgPool;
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
    let consumer = tokio::spawn(consume(PGMQueueExt::new_with_pool(crate::connect().await?).await));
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

/// A batch is read, handled and deleted in one transaction, so its effects happen once. Only an error ends it.
async fn consume(queues: PGMQueueExt) -> Result<Figures> {
    let batch = crate::setting("PGMQ_BATCH", 2_000)? as i32;
    loop {
        let mut tx = queues.connection.begin().await?;
        let messages: Vec<Message<Order>> = queues.read_batch_with_cxn("orders", 30, batch, &mut *tx).await?;
        for Message { message: order, .. } in &messages {
            TALLY.note(order.made_micros);
            sqlx::query(INSERT_EFFECT).bind(order.number).bind(&order.order_id).execute(&mut *tx).await?;
        }
        let ids: Vec<i64> = messages.iter().map(|message| message.msg_id).collect();
        queues.delete_batch_with_cxn("orders", &ids, &mut *tx).await?;
        tx.commit().await?;
        if ids.is_empty() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}
