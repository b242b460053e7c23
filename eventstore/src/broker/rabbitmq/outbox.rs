//! Publishing with confirms.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use lapin::options::{BasicPublishOptions, ConfirmSelectOptions};
use lapin::{BasicProperties, Channel};
use tokio::sync::Mutex;

use super::Rabbit;
use super::connection::Owned;
use super::faults::{PRECONDITION_FAILED, reply_code};
use super::topology::{routing_key, short};
use crate::broker::cloud_event::STRUCTURED;
use crate::broker::transport::{Fault, Outgoing};

const ANNOUNCEMENT_PATIENCE: Duration = Duration::from_secs(1);

pub(super) struct Outbox {
    rabbit: Rabbit,
    connection: Owned,
    /// One publisher at a time: a refusal closes the channel, and must not be blamed on another's message.
    events: Mutex<Option<Channel>>,
    /// These go to every service, so that any queue in trouble would hold up the events.
    announcements: Mutex<Option<Channel>>,
    /// lapin never reuses the number of a channel that the broker closed, and fails when it comes round again.
    is_spent: AtomicBool,
}

impl Outbox {
    pub(super) fn new(rabbit: Rabbit, connection: Owned) -> Self {
        Self {
            rabbit,
            connection,
            events: Mutex::new(None),
            announcements: Mutex::new(None),
            is_spent: AtomicBool::new(false),
        }
    }

    pub(super) fn is_usable(&self) -> bool {
        self.connection.status().connected() && !self.is_spent.load(Ordering::Relaxed)
    }

    pub(super) fn is_blocked(&self) -> bool {
        self.connection.status().blocked()
    }

    pub(super) async fn publish(&self, messages: &[Outgoing]) -> Result<(), Fault> {
        if messages.iter().all(|message| message.is_repeated) {
            let sent =
                tokio::time::timeout(ANNOUNCEMENT_PATIENCE, self.send_on(&self.announcements, messages))
                    .await;
            if !sent.unwrap_or(Ok(false))? {
                tracing::debug!("some queue did not confirm an announcement");
            }
        } else if !self.send_on(&self.events, messages).await? {
            let place = self.rabbit.place();
            return Err(Fault::Unavailable(format!(
                "{place}: a queue is full or down, and turned a message away"
            )));
        }
        Ok(())
    }

    /// Gives whether every queue took them.
    async fn send_on(&self, slot: &Mutex<Option<Channel>>, messages: &[Outgoing]) -> Result<bool, Fault> {
        let mut slot = slot.lock().await;
        // Taken out, so that a channel with an abandoned or failed publish is never used again.
        let channel = match slot.take() {
            Some(channel) => channel,
            None => self.open_channel().await.map_err(|error| {
                self.is_spent.store(true, Ordering::Relaxed);
                Fault::Unavailable(format!("{}: cannot open a channel: {error}", self.rabbit.place()))
            })?,
        };
        let is_taken = self.send(&channel, messages).await?;
        *slot = Some(channel);
        Ok(is_taken)
    }

    async fn open_channel(&self) -> lapin::Result<Channel> {
        let channel = self.connection.create_channel().await?;
        channel.confirm_select(ConfirmSelectOptions::default()).await.map(|()| channel)
    }

    async fn send(&self, channel: &Channel, messages: &[Outgoing]) -> Result<bool, Fault> {
        let mut confirms = Vec::with_capacity(messages.len());
        let mut errors = Vec::new();
        for Outgoing { route, id, body, is_repeated } in messages {
            let key = routing_key(route)?;
            let properties =
                BasicProperties::default().with_content_type(STRUCTURED.into()).with_message_id(short(id)?);
            let properties =
                if *is_repeated { properties.with_expiration("60000".into()) } else { properties };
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
            None => Ok(!is_nacked),
        }
    }
}
