//! Publishing and receiving, each on a connection of its own.

use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use lapin::options::{
    BasicAckOptions, BasicConsumeOptions, BasicPublishOptions, BasicQosOptions, ConfirmSelectOptions,
};
use lapin::types::{FieldTable, ShortString};
use lapin::{BasicProperties, Channel, Connection, Consumer};
use tokio::sync::Mutex;

use super::Rabbit;
use super::delivery::to_message;
use super::faults::{PRECONDITION_FAILED, reply_code};
use super::topology::{routing_key, short};
use crate::broker::cloud_event::STRUCTURED;
use crate::broker::transport::{Fault, Link, Message, Outgoing};

/// Two batches, so that the next arrives while one is being stored.
const PREFETCH: u16 = 1000;
const BATCH: usize = 500;
const BATCH_BYTES: usize = 4 << 20;

pub(super) struct RabbitLink {
    rabbit: Rabbit,
    bindings: Vec<ShortString>,
    sending: Connection,
    /// One publisher at a time: a refusal closes the channel, and must not be blamed on another's message.
    outbox: Mutex<Option<Channel>>,
    receiving: Connection,
    inbox: Channel,
    /// With the tag of the last delivery that is not yet acknowledged.
    consumer: Mutex<(Consumer, Option<u64>)>,
}

impl RabbitLink {
    pub(super) async fn open(rabbit: &Rabbit, stream_types: &[String]) -> Result<Self, Fault> {
        let bindings = rabbit.bindings(stream_types)?;
        // An alarm blocks connections that publish. Acknowledgements must go on, since they relieve it.
        let receiving = rabbit.open("inbox").await.map_err(|error| rabbit.fault("connect", &error))?;
        rabbit.set_up(&receiving, &bindings).await?;
        let sending = rabbit.open("relay").await.map_err(|error| rabbit.fault("connect", &error))?;
        let consume = async {
            let channel = receiving.create_channel().await?;
            channel.basic_qos(PREFETCH, BasicQosOptions::default()).await?;
            let options = BasicConsumeOptions::default();
            let consumer = channel
                .basic_consume(rabbit.queue.clone(), "".into(), options, FieldTable::default())
                .await?;
            Ok((channel, consumer))
        };
        let (inbox, consumer) = consume.await.map_err(|error| rabbit.fault("read the queue", &error))?;
        let (outbox, consumer) = (Mutex::new(None), Mutex::new((consumer, None)));
        Ok(Self { rabbit: rabbit.clone(), bindings, sending, outbox, receiving, inbox, consumer })
    }

    async fn send(&self, channel: &Channel, messages: &[Outgoing]) -> Result<(), Fault> {
        let mut confirms = Vec::with_capacity(messages.len());
        let mut errors = Vec::new();
        for Outgoing { route, id, body, expires } in messages {
            let key = routing_key(route)?;
            let properties =
                BasicProperties::default().with_content_type(STRUCTURED.into()).with_message_id(short(id)?);
            let properties = if *expires { properties.with_expiration("60000".into()) } else { properties };
            let (exchange, options) = (self.rabbit.exchange.clone(), BasicPublishOptions::default());
            match channel.basic_publish(exchange, key, options, body, properties.with_delivery_mode(2)).await
            {
                Ok(confirm) => confirms.push(confirm),
                Err(error) => {
                    errors.push(error);
                    break;
                }
            }
        }
        let mut is_nacked = false;
        for confirm in confirms {
            match confirm.await {
                Ok(confirmation) => is_nacked |= !confirmation.is_ack(),
                Err(error) => errors.push(error),
            }
        }
        if let Some(refusal) = errors.iter().find(|error| reply_code(error) == Some(PRECONDITION_FAILED)) {
            return Err(Fault::Refused(format!(
                "RabbitMQ refused the message: {refusal}. Raise its `max_message_size`, then retry"
            )));
        }
        match errors.iter().find(|error| reply_code(error).is_some()).or(errors.first()) {
            Some(error) => Err(self.rabbit.fault("publish", error)),
            None if is_nacked => Err(Fault::Unavailable(format!(
                "{}: a queue is full or down, and turned a message away",
                self.rabbit.place()
            ))),
            None => Ok(()),
        }
    }

    /// Resolves once waiting for confirms is in vain.
    async fn trouble(&self) -> Fault {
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
    fn publish<'a>(&'a self, messages: &'a [Outgoing]) -> BoxFuture<'a, Result<(), Fault>> {
        let publish = async move {
            let mut outbox = self.outbox.lock().await;
            // Taken out, so that a channel with an abandoned or failed publish is never used again.
            let channel = match outbox.take() {
                Some(channel) => channel,
                None => {
                    let opened = async {
                        let channel = self.sending.create_channel().await?;
                        channel.confirm_select(ConfirmSelectOptions::default()).await.map(|()| channel)
                    };
                    opened.await.map_err(|error| self.rabbit.fault("open a channel", &error))?
                }
            };
            self.send(&channel, messages).await?;
            *outbox = Some(channel);
            Ok(())
        };
        Box::pin(async move {
            tokio::select! {
                biased;
                fault = self.trouble() => Err(fault),
                outcome = publish => outcome,
            }
        })
    }

    fn receive(&self, wait: Duration) -> BoxFuture<'_, Result<Vec<Message>, Fault>> {
        Box::pin(async move {
            let (consumer, last_tag) = &mut *self.consumer.lock().await;
            let (mut batch, mut bytes) = (Vec::new(), 0);
            let mut next = tokio::time::timeout(wait, consumer.next()).await.ok();
            while let Some(delivery) = next {
                let gone = || {
                    Fault::Unavailable(format!("{}: the queue was deleted or went down", self.rabbit.place()))
                };
                let delivery = delivery
                    .ok_or_else(gone)?
                    .map_err(|error| self.rabbit.fault("read the queue", &error))?;
                *last_tag = Some(delivery.delivery_tag);
                bytes += delivery.data.len();
                batch.push(to_message(delivery));
                next = (batch.len() < BATCH && bytes < BATCH_BYTES)
                    .then(|| consumer.next().now_or_never())
                    .flatten();
            }
            Ok(batch)
        })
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
        Box::pin(self.rabbit.in_time(self.rabbit.set_up(&self.receiving, &self.bindings)))
    }

    fn health(&self) -> Result<Option<String>, Fault> {
        if !(self.sending.status().connected()
            && self.receiving.status().connected()
            && self.inbox.status().connected())
        {
            return Err(Fault::Unavailable(format!("{}: the connection was lost", self.rabbit.place())));
        }
        let alarm = || format!("{}: publishing is blocked by a memory or disk alarm", self.rabbit.place());
        Ok(self.sending.status().blocked().then(alarm))
    }
}
