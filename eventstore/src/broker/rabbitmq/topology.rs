//! The exchange, the queue, and the routing keys between them.

use lapin::options::{ExchangeDeclareOptions, QueueBindOptions, QueueDeclareOptions};
use lapin::types::{AMQPValue, FieldTable, ShortString};
use lapin::{Channel, Connection, ExchangeKind};

use super::Rabbit;
use super::faults::{NOT_FOUND, reply_code};
use crate::broker::transport::{Fault, Route};

/// Stream types start with a letter or a digit, so no binding for one matches these.
const TO_ALL: &str = "_eventstore.all";
const TO_ONE: &str = "_eventstore.to.";

pub(super) fn routing_key(route: &Route) -> Result<ShortString, Fault> {
    match route {
        Route::Event(name) => short(name),
        Route::Service(service) => short(&format!("{TO_ONE}{service}")),
        Route::AllServices => short(TO_ALL),
    }
}

/// lapin's own conversion panics on a long text.
pub(super) fn short(text: &str) -> Result<ShortString, Fault> {
    ShortString::try_new(text)
        .map_err(|error| Fault::Refused(format!("{text:?} does not fit into an AMQP field: {error}")))
}

pub(super) struct QueueState {
    pub(super) messages: u32,
    pub(super) consumers: u32,
}

/// An exchange and a routing key.
pub(super) type Binding = (ShortString, ShortString);

impl Rabbit {
    pub(super) async fn unbind(&self, connection: &Connection, key: &str) -> Result<(), Fault> {
        let key = short(key)?;
        if !self.declares {
            tracing::warn!(binding = ?key.as_str(), "no longer needed; with `existing_topology`, an administrator removes it");
            return Ok(());
        }
        let unbind = async {
            let channel = connection.create_channel().await?;
            channel
                .queue_unbind(self.queue.clone(), self.exchange.clone(), key, FieldTable::default())
                .await?;
            channel.close(200, "done".into()).await
        };
        unbind.await.map_err(|error| self.fault("remove a binding", &error))
    }

    pub(super) fn bindings(&self, keys: &[String]) -> Result<Vec<Binding>, Fault> {
        let control = [Route::AllServices, Route::Service(self.service.clone())];
        let keys = keys.iter().map(|key| short(key)).chain(control.iter().map(routing_key));
        keys.map(|key| Ok((self.exchange.clone(), key?)))
            .chain(self.other_bindings.iter().cloned().map(Ok))
            .collect()
    }

    pub(super) async fn set_up(
        &self,
        connection: &Connection,
        bindings: &[Binding],
    ) -> Result<QueueState, Fault> {
        self.declare(connection, bindings)
            .await
            .map_err(|error| self.fault("set up the exchange and the queue", &error))
    }

    /// Looks first, so that what an administrator made is used whatever its arguments are.
    /// A failed look closes its channel, which is why each step has its own.
    async fn declare(&self, connection: &Connection, bindings: &[Binding]) -> lapin::Result<QueueState> {
        let is_missing = |error: &lapin::Error| self.declares && reply_code(error) == Some(NOT_FOUND);
        let mut channel = connection.create_channel().await?;
        let exchange = async |channel: &Channel, passive: bool| {
            let options = ExchangeDeclareOptions { passive, durable: true, ..Default::default() };
            channel
                .exchange_declare(self.exchange.clone(), ExchangeKind::Topic, options, FieldTable::default())
                .await
        };
        match exchange(&channel, true).await {
            Err(error) if is_missing(&error) => {
                channel = connection.create_channel().await?;
                exchange(&channel, false).await?;
            }
            outcome => outcome?,
        }

        let look = QueueDeclareOptions { passive: true, ..Default::default() };
        let queue = match channel.queue_declare(self.queue.clone(), look, FieldTable::default()).await {
            Err(error) if is_missing(&error) => {
                let mut arguments = FieldTable::default();
                arguments.insert("x-queue-type".into(), AMQPValue::LongString("quorum".into()));
                // RabbitMQ 4 drops a message after 20 deliveries. Its "no limit", -1, is a limit of none in 3.x.
                arguments.insert("x-delivery-limit".into(), AMQPValue::LongInt(i32::MAX));
                channel = connection.create_channel().await?;
                channel
                    .queue_declare(
                        self.queue.clone(),
                        QueueDeclareOptions { durable: true, ..Default::default() },
                        arguments,
                    )
                    .await?
            }
            outcome => outcome?,
        };
        for (exchange, key) in bindings.iter().filter(|_| self.declares) {
            let (queue, exchange) = (self.queue.clone(), exchange.clone());
            channel
                .queue_bind(queue, exchange, key.clone(), QueueBindOptions::default(), FieldTable::default())
                .await?;
        }
        channel.close(200, "done".into()).await?;
        Ok(QueueState { messages: queue.message_count(), consumers: queue.consumer_count() })
    }
}
