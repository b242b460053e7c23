//! Publishing to a quorum queue, and handling in another database.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use eventstore::EventStore;
use lapin::options::{
    BasicPublishOptions, ConfirmSelectOptions, ExchangeDeclareOptions, QueueBindOptions, QueueDeclareOptions,
    QueueDeleteOptions,
};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, Channel, Connection, ConnectionProperties, ExchangeKind, PublisherConfirm};
use workload::{BACKLOG, Figures, Order, TABLES, check_count, rate};

use super::model::{Running, fill};
use super::postgres::{Store, connect, finished, reader, writer};

const EXCHANGE: &str = "eventstore";
const QUEUE: &str = "eventstore.delivery";

fn url() -> Result<String> {
    Ok(std::env::var("AMQP_URL")?)
}

/// A new, empty quorum queue that takes all events.
struct Queue {
    channel: Channel,
    _connection: Connection,
}

impl Queue {
    async fn declare() -> Result<Self> {
        let connection = Connection::connect(&url()?, ConnectionProperties::default()).await?;
        let channel = connection.create_channel().await?;
        let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
        channel
            .exchange_declare(EXCHANGE.into(), ExchangeKind::Topic, durable, FieldTable::default())
            .await?;
        let mut quorum = FieldTable::default();
        quorum.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
        channel.queue_declare(QUEUE.into(), QueueDeclareOptions::durable(), quorum).await?;
        let (options, arguments) = (QueueBindOptions::default(), FieldTable::default());
        channel.queue_bind(QUEUE.into(), EXCHANGE.into(), "order.#".into(), options, arguments).await?;
        Ok(Self { channel, _connection: connection })
    }

    /// Gives the number of messages that were left.
    async fn delete(self) -> Result<i64> {
        self.channel.queue_delete("eventstore.orders".into(), QueueDeleteOptions::default()).await?;
        Ok(self.channel.queue_delete(QUEUE.into(), QueueDeleteOptions::default()).await?.into())
    }
}

pub async fn bare_publish(in_flight: usize, messages: i64) -> Result<Figures> {
    let queue = Queue::declare().await?;
    queue.channel.confirm_select(ConfirmSelectOptions::default()).await?;
    let (mut confirms, started) = (VecDeque::<PublisherConfirm>::new(), Instant::now());
    for number in 0..messages {
        let body = serde_json::to_vec(&Order::new(number))?;
        let (options, persistent) =
            (BasicPublishOptions::default(), BasicProperties::default().with_delivery_mode(2));
        confirms.push_back(
            queue
                .channel
                .basic_publish(EXCHANGE.into(), "order.placed".into(), options, &body, persistent)
                .await?,
        );
        let keep = if number + 1 == messages { 0 } else { in_flight - 1 };
        for confirm in confirms.drain(..confirms.len().saturating_sub(keep)) {
            ensure!(confirm.await?.is_ack(), "the broker turned a message away");
        }
    }
    let figures = rate(messages, started.elapsed());
    check_count("messages", queue.delete().await?, messages)?;
    Ok(figures)
}

async fn producer_with_backlog() -> Result<Store> {
    fill(&writer().await?, 0..BACKLOG).await?;
    let producer = reader(&[]).await?.service("orders").rabbitmq(url()?).open().await?;
    sqlx::raw_sql("checkpoint").execute(producer.pool()).await?;
    Ok(producer)
}

/// The clock runs from the loop's start, so connecting and sequencing count.
pub async fn relay() -> Result<Figures> {
    let (queue, producer) = (Queue::declare().await?, producer_with_backlog().await?);
    let (started, running) = (Instant::now(), Running::start(&producer));
    let checkpoint = "select coalesce(max(position), 0) from eventstore_lanes";
    while sqlx::query_scalar::<_, i64>(checkpoint).fetch_one(producer.pool()).await? < BACKLOG {
        ensure!(started.elapsed() < Duration::from_secs(300), "the relay did not finish");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    let figures = rate(BACKLOG, started.elapsed());
    running.stop().await?;
    check_count("messages", queue.delete().await?, BACKLOG)?;
    Ok(figures)
}

pub async fn through() -> Result<Figures> {
    let (queue, producer) = (Queue::declare().await?, producer_with_backlog().await?);
    sqlx::raw_sql("create database trial_consumer").execute(producer.pool()).await?;
    let pool = connect("_consumer").await?;
    sqlx::raw_sql(TABLES).execute(&pool).await?;
    let consumer =
        EventStore::builder(pool).only(["each"]).service("delivery").rabbitmq(url()?).open().await?;
    let (started, loops) = (Instant::now(), [&consumer, &producer].map(Running::start));
    let figures = rate(BACKLOG, finished(consumer.pool(), BACKLOG, 1).await? - started);
    for running in loops {
        running.stop().await?;
    }
    queue.delete().await?;
    Ok(figures)
}
