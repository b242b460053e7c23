//! Publishing with confirms.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use lapin::options::{BasicPublishOptions, ConfirmSelectOptions};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, Channel};
use tokio::sync::Mutex;

use super::Rabbit;
use super::connection::OwnedConnection;
use super::faults::{PRECONDITION_FAILED, reply_code};
use super::topology::{routing_key, short};
use crate::broker::transport::{Fault, Outgoing, STRUCTURED};

const ANNOUNCEMENT_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Publisher {
    rabbit: Rabbit,
    connection: OwnedConnection,
    /// One publisher at a time: a refusal closes the channel, and must not be blamed on another's message.
    events: Mutex<Option<Channel>>,
    /// These go to every service, so that any queue in trouble would hold up the events.
    announcements: Mutex<Option<Channel>>,
    /// lapin never reuses the number of a channel that the broker closed, and fails when it comes round again.
    needs_reconnect: AtomicBool,
}

impl Publisher {
    pub(super) fn new(rabbit: Rabbit, connection: OwnedConnection) -> Self {
        Self {
            rabbit,
            connection,
            events: Mutex::new(None),
            announcements: Mutex::new(None),
            needs_reconnect: AtomicBool::new(false),
        }
    }

    pub(super) fn is_usable(&self) -> bool {
        self.connection.status().connected() && !self.needs_reconnect.load(Ordering::Relaxed)
    }

    pub(super) fn is_blocked(&self) -> bool {
        self.connection.status().blocked()
    }

    pub(super) async fn publish(&self, messages: &[Outgoing]) -> Result<Vec<usize>, Fault> {
        if !messages.iter().all(|message| message.is_announcement) {
            return self.send_on(&self.events, messages).await;
        }
        let sent =
            tokio::time::timeout(ANNOUNCEMENT_TIMEOUT, self.send_on(&self.announcements, messages)).await;
        if !sent.ok().transpose()?.is_some_and(|turned_away| turned_away.is_empty()) {
            tracing::debug!("some queue did not confirm an announcement");
        }
        Ok(Vec::new())
    }

    /// Gives the indexes of those that some queue turned away.
    async fn send_on(
        &self,
        slot: &Mutex<Option<Channel>>,
        messages: &[Outgoing],
    ) -> Result<Vec<usize>, Fault> {
        let mut slot = slot.lock().await;
        // Taken out, so that a channel with an abandoned or failed publish is never used again.
        let channel = match slot.take() {
            Some(channel) => channel,
            None => self.open_channel().await.map_err(|error| {
                self.needs_reconnect.store(true, Ordering::Relaxed);
                Fault::Unavailable(format!("{}: cannot open a channel: {error}", self.rabbit.place()))
            })?,
        };
        let turned_away = self.send(&channel, messages).await?;
        *slot = Some(channel);
        Ok(turned_away)
    }

    async fn open_channel(&self) -> lapin::Result<Channel> {
        let channel = self.connection.create_channel().await?;
        channel.confirm_select(ConfirmSelectOptions::default()).await.map(|()| channel)
    }

    async fn send(&self, channel: &Channel, messages: &[Outgoing]) -> Result<Vec<usize>, Fault> {
        let mut confirms = Vec::with_capacity(messages.len());
        let mut errors = Vec::new();
        for Outgoing { route, id, headers, body, is_announcement } in messages {
            let key = routing_key(route)?;
            let properties =
                BasicProperties::default().with_content_type(STRUCTURED.into()).with_message_id(short(id)?);
            let properties =
                if *is_announcement { properties.with_expiration("60000".into()) } else { properties };
            let mut table = FieldTable::default();
            for (name, value) in headers {
                table.insert((*name).into(), AMQPValue::LongString(value.as_str().into()));
            }
            let properties = if headers.is_empty() { properties } else { properties.with_headers(table) };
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
        let mut turned_away = Vec::new();
        for (index, confirm) in confirms.into_iter().enumerate() {
            match confirm.await {
                Ok(confirmation) => turned_away.extend((!confirmation.is_ack()).then_some(index)),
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
            None => Ok(turned_away),
        }
    }
}
