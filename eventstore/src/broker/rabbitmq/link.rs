//! Publishing and receiving, each on a connection of its own.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use lapin::options::{BasicAckOptions, BasicConsumeOptions, BasicQosOptions};
use lapin::types::FieldTable;
use lapin::{Channel, Consumer};
use tokio::sync::Mutex;

use super::Rabbit;
use super::connection::OwnedConnection;
use super::delivery::to_message;
use super::publisher::Publisher;
use super::topology::Binding;
use crate::broker::transport::{Fault, Link, Message, Outgoing};

const BATCH_BYTES: usize = 4 << 20;
/// When this many messages are there at once, more are on their way, and worth a short wait to share a commit.
const BURST: usize = 8;
const LINGER: Duration = Duration::from_millis(25);
/// The pauses before a queue that answers with no consumers is asked again. Together they outlast an election.
const DOUBT_PAUSES_MILLIS: [u64; 6] = [250, 500, 1000, 2000, 4000, 8000];

pub(super) struct RabbitLink {
    rabbit: Rabbit,
    bindings: Vec<Binding>,
    publisher: Publisher,
    receiving: OwnedConnection,
    inbox: Channel,
    /// With the tag of the last delivery that is not yet acknowledged.
    consumer: Mutex<(Consumer, Option<u64>)>,
    has_given_all: AtomicBool,
}

impl RabbitLink {
    pub(super) async fn open(rabbit: &Rabbit, keys: &[String]) -> Result<Self, Fault> {
        let bindings = rabbit.bindings(keys)?;
        // An alarm blocks connections that publish. Acknowledgements must go on, since they relieve it.
        let receiving = rabbit.open("inbox").await.map_err(|error| rabbit.fault("connect", &error))?;
        rabbit.set_up(&receiving, &bindings).await?;
        let sending = rabbit.open("relay").await.map_err(|error| rabbit.fault("connect", &error))?;
        let consume = async {
            let channel = receiving.create_channel().await?;
            channel.basic_qos(rabbit.prefetch, BasicQosOptions::default()).await?;
            let options = BasicConsumeOptions::default();
            let consumer = channel
                .basic_consume(rabbit.queue.clone(), "".into(), options, FieldTable::default())
                .await?;
            Ok((channel, consumer))
        };
        let (inbox, consumer) = consume.await.map_err(|error| rabbit.fault("read the queue", &error))?;
        let (publisher, consumer) = (Publisher::new(rabbit.clone(), sending), Mutex::new((consumer, None)));
        Ok(Self {
            rabbit: rabbit.clone(),
            bindings,
            publisher,
            receiving,
            inbox,
            consumer,
            has_given_all: AtomicBool::new(false),
        })
    }

    /// Resolves once waiting for confirms is in vain.
    async fn failure(&self) -> Fault {
        loop {
            match self.health() {
                Ok(None) => tokio::time::sleep(Duration::from_millis(100)).await,
                Ok(Some(alarm)) => return Fault::Unavailable(alarm),
                Err(fault) => return fault,
            }
        }
    }
}

impl Link for RabbitLink {
    fn publish<'a>(&'a self, messages: &'a [Outgoing]) -> BoxFuture<'a, Result<Vec<usize>, Fault>> {
        Box::pin(async move {
            tokio::select! {
                biased;
                fault = self.failure() => Err(fault),
                outcome = self.publisher.publish(messages) => outcome,
            }
        })
    }

    fn receive(&self, wait: Duration) -> BoxFuture<'_, Result<Vec<Message>, Fault>> {
        Box::pin(async move {
            let (consumer, last_tag) = &mut *self.consumer.lock().await;
            let (mut batch, mut bytes) = (Vec::new(), 0);
            // Half, so that the next batch arrives while this one is being stored.
            let most = usize::from(self.rabbit.prefetch / 2);
            let mut next = tokio::time::timeout(wait, consumer.next()).await.ok();
            let deadline = tokio::time::Instant::now() + LINGER;
            while let Some(delivery) = next {
                let gone = || {
                    Fault::Unavailable(format!("{}: the queue was deleted or went down", self.rabbit.place()))
                };
                let delivery = delivery
                    .ok_or_else(gone)?
                    .map_err(|error| self.rabbit.fault("read the queue", &error))?;
                *last_tag = Some(delivery.delivery_tag);
                bytes += delivery.data.len();
                batch.push(to_message(delivery, self.rabbit.exchange.as_str()));
                next = match batch.len() {
                    length if length >= most || bytes >= BATCH_BYTES => None,
                    ..BURST => consumer.next().now_or_never(),
                    _ => tokio::time::timeout_at(deadline, consumer.next()).await.ok(),
                };
            }
            let is_full: bool = !batch.is_empty() && (batch.len() >= most || bytes >= BATCH_BYTES);
            self.has_given_all.store(!is_full, Ordering::Relaxed);
            Ok(batch)
        })
    }

    fn has_given_all(&self) -> bool {
        self.has_given_all.load(Ordering::Relaxed)
    }

    fn acknowledge(&self) -> BoxFuture<'_, Result<(), Fault>> {
        Box::pin(self.rabbit.in_time(async move {
            let Some(tag) = self.consumer.lock().await.1.take() else { return Ok(()) };
            self.inbox
                .basic_ack(tag, BasicAckOptions { multiple: true })
                .await
                .map_err(|error| self.rabbit.fault("acknowledge", &error))
        }))
    }

    fn refresh(&self) -> BoxFuture<'_, Result<u32, Fault>> {
        Box::pin(async move {
            let mut pauses = DOUBT_PAUSES_MILLIS.into_iter().map(Duration::from_millis);
            loop {
                let queue = self.rabbit.in_time(self.rabbit.set_up(&self.receiving, &self.bindings)).await?;
                if queue.consumers > 0 {
                    return Ok(queue.messages);
                }
                // A quorum queue that is slow or has no leader answers with no consumers and no messages.
                // So does one that was deleted and made again, and a cluster does not always tell its consumer.
                let lost = || {
                    Fault::Unavailable(format!("{}: the queue has lost its consumer", self.rabbit.place()))
                };
                tokio::time::sleep(pauses.next().ok_or_else(lost)?).await;
            }
        })
    }

    fn unbind<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<(), Fault>> {
        Box::pin(self.rabbit.in_time(self.rabbit.unbind(&self.receiving, key)))
    }

    fn health(&self) -> Result<Option<String>, Fault> {
        if !(self.publisher.is_usable()
            && self.receiving.status().connected()
            && self.inbox.status().connected())
        {
            return Err(Fault::Unavailable(format!("{}: the connection was lost", self.rabbit.place())));
        }
        let alarm = || format!("{}: publishing is blocked by a memory or disk alarm", self.rabbit.place());
        Ok(self.publisher.is_blocked().then(alarm))
    }
}
