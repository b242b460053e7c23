//! A plain AMQP client: a program in another language, or an administrator.

use eventstore::{Value, json};
use eventstore_tests::{PATIENCE, until};
use futures_util::StreamExt;
use lapin::message::Delivery;
use lapin::options::{BasicConsumeOptions, ExchangeDeclareOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, Channel, Connection, Consumer, ExchangeKind, Queue};

use crate::network::Network;

pub const STRUCTURED: &str = "application/cloudevents+json";
/// The `source` of an outsider's events.
pub const SHOP: &str = "/shop";

pub struct Outsider {
    channel: Channel,
    exchange: String,
}

/// `Noted { n }` as a CloudEvent.
pub fn noted(stream_id: &str, sequence: i64, n: i64) -> Value {
    json!({
        "specversion": "1.0", "id": format!("{stream_id}-{sequence}"), "source": SHOP, "type": "order.noted",
        "subject": stream_id, "streamsequence": sequence.to_string(), "data": { "n": n },
    })
}

/// Sets an attribute, or with `null` removes it.
pub fn with(mut event: Value, attribute: &str, value: Value) -> Value {
    let attributes = event.as_object_mut().unwrap();
    match value {
        Value::Null => attributes.remove(attribute),
        value => attributes.insert(attribute.to_owned(), value),
    };
    event
}

pub fn text(text: &str) -> AMQPValue {
    AMQPValue::LongString(text.into())
}

pub fn table<'a>(entries: impl IntoIterator<Item = (&'a str, AMQPValue)>) -> FieldTable {
    let mut table = FieldTable::default();
    for (name, value) in entries {
        table.insert(name.into(), value);
    }
    table
}

impl Outsider {
    pub async fn on(network: &Network) -> Self {
        let connection = Connection::connect(&network.url, Default::default()).await.unwrap();
        let channel = connection.create_channel().await.unwrap();
        channel.confirm_select(Default::default()).await.unwrap();
        let (exchange, durable) =
            (network.exchange.clone(), ExchangeDeclareOptions { durable: true, ..Default::default() });
        channel
            .exchange_declare(exchange.as_str().into(), ExchangeKind::Topic, durable, table([]))
            .await
            .unwrap();
        Self { channel, exchange }
    }

    pub async fn publish(&self, key: &str, properties: BasicProperties, body: &[u8]) {
        let sent = self.channel.basic_publish(
            self.exchange.as_str().into(),
            key.into(),
            Default::default(),
            body,
            properties,
        );
        assert!(sent.await.unwrap().await.unwrap().is_ack());
    }

    /// Whether any queue is bound for this key.
    pub async fn is_routed(&self, key: &str) -> bool {
        let mandatory = lapin::options::BasicPublishOptions { mandatory: true, ..Default::default() };
        let sent = self.channel.basic_publish(
            self.exchange.as_str().into(),
            key.into(),
            mandatory,
            b"",
            Default::default(),
        );
        sent.await.unwrap().await.unwrap().take_message().is_none()
    }

    pub async fn send_bytes(&self, key: &str, body: &[u8]) {
        self.publish(key, BasicProperties::default().with_content_type(STRUCTURED.into()), body).await;
    }

    /// Sends events of the stream type `order`.
    pub async fn send(&self, events: impl IntoIterator<Item = Value>) {
        for event in events {
            self.send_bytes("order.noted", event.to_string().as_bytes()).await;
        }
    }

    /// Sends a control message in the name of the service `from`.
    pub async fn tell(&self, from: &str, to: &str, data: Value) {
        let message = json!({ "specversion": "1.0", "id": "1", "source": from, "type": "_eventstore.control", "data": data });
        self.send_bytes(&format!("_eventstore.to.{to}"), message.to_string().as_bytes()).await;
    }

    /// Gets a copy of what is published with this key from now on.
    pub async fn listen(&self, key: &str) -> Listener {
        let exclusive = QueueDeclareOptions { exclusive: true, ..Default::default() };
        let queue = self.channel.queue_declare("".into(), exclusive, table([])).await.unwrap();
        self.bind(queue.name().as_str(), key).await;
        let options = BasicConsumeOptions { no_ack: true, ..Default::default() };
        Listener(
            self.channel.basic_consume(queue.name().clone(), "".into(), options, table([])).await.unwrap(),
        )
    }

    /// Fails if the queue exists with other arguments.
    pub async fn declare_queue(&self, queue: &str, arguments: FieldTable) {
        let durable = QueueDeclareOptions { durable: true, ..Default::default() };
        self.channel.queue_declare(queue.into(), durable, arguments).await.unwrap();
    }

    pub async fn bind(&self, queue: &str, key: &str) {
        let exchange = self.exchange.as_str().into();
        self.channel
            .queue_bind(queue.into(), exchange, key.into(), Default::default(), table([]))
            .await
            .unwrap();
    }

    pub async fn look_at(&self, queue: &str) -> Queue {
        let passive = QueueDeclareOptions { passive: true, ..Default::default() };
        self.channel.queue_declare(queue.into(), passive, table([])).await.unwrap()
    }

    pub async fn until_unread(&self, queue: &str) {
        until("nobody reads the queue", async || self.look_at(queue).await.consumer_count() == 0).await;
    }

    /// Gives the number of messages that are lost.
    pub async fn purge(&self, queue: &str) -> u32 {
        self.until_unread(queue).await;
        self.channel.queue_purge(queue.into(), Default::default()).await.unwrap()
    }

    pub async fn delete_queue(&self, queue: &str) {
        self.channel.queue_delete(queue.into(), Default::default()).await.unwrap();
    }

    pub async fn delete_exchange(&self) {
        self.channel.exchange_delete(self.exchange.as_str().into(), Default::default()).await.unwrap();
    }
}

pub struct Listener(Consumer);

impl Listener {
    pub async fn next(&mut self) -> Delivery {
        tokio::time::timeout(PATIENCE, self.0.next()).await.expect("no message came").unwrap().unwrap()
    }

    pub async fn next_json(&mut self) -> Value {
        serde_json::from_slice(&self.next().await.data).unwrap()
    }

    /// The `n` of the next events.
    pub async fn numbers(&mut self, count: usize) -> Vec<i64> {
        let mut numbers = Vec::new();
        for _ in 0..count {
            numbers.push(self.next_json().await["data"]["n"].as_i64().unwrap());
        }
        numbers
    }
}
