//! Stores what arrives: once, in order, and before it is acknowledged.

use std::sync::Arc;
use std::time::Duration;

use super::error::Interruption;
use super::queries::{query, real_time_in};
use super::transport::{Link, Message};
use super::wire::cloud_event::{Incoming, Reader};
use super::wire::control::Control;
use super::{privacy, routing};
use crate::db::faults::{Fault, within};
use crate::db::{Conn, DATABASE_TIMEOUT, Purpose, bindings, imports, quarantine, subscribers};
use crate::import::{self, Arrival, Outcome};
use crate::runtime::Backoff;
use crate::runtime::Core;
use crate::{Error, Result};

/// What a batch held beside events.
#[derive(Default)]
pub(super) struct Stored {
    /// With their senders.
    pub(super) controls: Vec<(String, Control)>,
    /// How many messages came from other services.
    pub(super) foreign: usize,
    /// How many events of this service came back to it.
    pub(super) own: usize,
    pub(super) opened_holes: bool,
    appended: u64,
    held: u64,
    duplicates: u64,
    quarantined: u64,
}

#[derive(Default)]
struct Sorted<'a> {
    arrivals: Vec<(Arrival, &'a Message)>,
    /// With the reasons.
    refused: Vec<(String, &'a Message)>,
    stored: Stored,
}

pub(super) struct Inbox {
    pub(super) core: Arc<Core>,
    pub(super) service: String,
    /// The routing keys of what this process's subscribers take.
    pub(super) keys: Vec<String>,
    pub(super) reader: Reader,
    /// How long a new hole gets to fill by itself before the producer is asked.
    pub(super) hole_grace: Duration,
    pub(super) waits_for_database: bool,
}

impl Inbox {
    /// While the database is down the batch stays unacknowledged, so it counts as one delivery.
    pub(super) async fn take_batch(&self, link: &dyn Link, wait: Duration) -> Result<Stored, Interruption> {
        let messages =
            Vec::from_iter(link.receive(wait).await?.into_iter().flat_map(|message| self.unpack(message)));
        let mut backoff = Backoff::for_outages();
        let stored = loop {
            match self.store(&messages).await {
                Err(error) if error.is_transient() && self.waits_for_database => {
                    tracing::warn!(%error, "the inbox waits for the database")
                }
                outcome => break outcome?,
            }
            tokio::time::sleep(backoff.next()).await;
        };
        link.acknowledge().await?;
        Ok(stored)
    }

    fn unpack(&self, message: Message) -> Vec<Message> {
        self.reader.unpack(&message).unwrap_or_else(|| vec![message])
    }

    /// Removes the bindings that an operator has given up, unless a subscriber has come to need them again.
    pub(super) async fn unbind(&self, link: &dyn Link) -> Result<(), Interruption> {
        let (requested, known) =
            query!(self, |conn| Ok((bindings::to_remove(conn).await?, subscribers::all(conn).await?)))
                .await?;
        for stream_type in requested {
            if bindings::taker(&known, &stream_type).is_none() {
                // This process would bind it again. One of the next release will do it.
                let keys = [routing::of_stream_type(&stream_type), stream_type.clone()];
                if keys.iter().any(|key| self.keys.contains(key)) {
                    continue;
                }
                for key in keys.iter().filter(|key| key.len() <= 255) {
                    link.unbind(key).await?;
                }
            }
            query!(self, |conn| bindings::removed(conn, &stream_type).await).await?;
        }
        Ok(())
    }

    async fn store(&self, messages: &[Message]) -> Result<Stored> {
        match self.store_together(Some(messages), None).await {
            Err(error) if is_about_the_data(&error) => {}
            outcome => return outcome,
        }
        // One message that the database cannot take must not stop the queue.
        let mut all = Stored::default();
        for message in messages.chunks(1) {
            let stored = match self.store_together(Some(message), None).await {
                Err(error) if is_about_the_data(&error) => {
                    self.store_together(Some(message), Some(&error)).await?
                }
                outcome => outcome?,
            };
            all.controls.extend(stored.controls);
            all.foreign += stored.foreign;
            all.own += stored.own;
            all.opened_holes |= stored.opened_holes;
        }
        Ok(all)
    }

    /// Tries the next quarantined message that is marked for it.
    pub(super) async fn retry_quarantined(&self) -> Result<Stored> {
        match self.store_together(None, None).await {
            Err(error) if is_about_the_data(&error) => self.store_together(None, Some(&error)).await,
            outcome => outcome,
        }
    }

    async fn store_together(&self, messages: Option<&[Message]>, refusal: Option<&Error>) -> Result<Stored> {
        let sorted = messages.map(|messages| self.sort(messages, refusal));
        // Control messages and this service's own events need no transaction.
        let sorted = match sorted {
            Some(sorted) if sorted.arrivals.is_empty() && sorted.refused.is_empty() => {
                return Ok(sorted.stored);
            }
            sorted => sorted,
        };
        let (mut lease, _) = self.core.db.acquire_guarded().await?;
        let stored = within(2 * DATABASE_TIMEOUT, async {
            let waiting = self.core.signals.wait_to_write();
            let mut tx = imports::begin(&mut *lease, Purpose::Loop { timeout: DATABASE_TIMEOUT }).await?;
            drop(waiting);
            let retried = if sorted.is_none() { quarantine::take_retry(&mut *tx).await? } else { None };
            let retried = match retried {
                Some(message) => Some(
                    privacy::restore(&self.core, (&self.reader, &self.service), &mut *tx, message).await?,
                ),
                None => None,
            };
            let retried = retried.map(|message| self.unpack(message)).unwrap_or_default();
            let stored =
                self.import(&mut *tx, sorted.unwrap_or_else(|| self.sort(&retried, refusal))).await?;
            tx.commit().await?;
            Ok(stored)
        });
        let stored = stored.await?;
        lease.release();
        self.core.signals.poke();
        for (outcome, count) in [
            ("appended", stored.appended),
            ("held", stored.held),
            ("duplicate", stored.duplicates),
            ("quarantined", stored.quarantined),
        ] {
            metrics::counter!("eventstore_inbox_messages_total", "outcome" => outcome).increment(count);
        }
        Ok(stored)
    }

    fn sort<'a>(&self, messages: &'a [Message], refusal: Option<&Error>) -> Sorted<'a> {
        let (now, mut sorted) = (self.core.now(), Sorted::default());
        for message in messages {
            let parsed = match refusal {
                Some(error) => {
                    Err(format!("the database cannot store it: {}", error.to_string().escape_default()))
                }
                None => self.reader.parse(message, now),
            };
            match parsed {
                Ok(Incoming::Event(arrival)) if arrival.event.stream.source == self.service => {
                    sorted.stored.own += 1;
                    continue;
                }
                Ok(Incoming::Control { sender, control })
                    if sender == self.service && !control.is_about_a_shared_name() =>
                {
                    continue;
                }
                Ok(Incoming::Event(arrival)) => sorted.arrivals.push((arrival, message)),
                Ok(Incoming::Control { sender, control }) => sorted.stored.controls.push((sender, control)),
                Err(reason) => sorted.refused.push((reason, message)),
            }
            sorted.stored.foreign += 1;
        }
        sorted
    }

    async fn import(&self, conn: &mut Conn, sorted: Sorted<'_>) -> Result<Stored> {
        let (Sorted { mut arrivals, mut refused, mut stored }, now) = (sorted, self.core.now());
        privacy::protect(&self.core, conn, Vec::from_iter(arrivals.iter_mut().map(|(arrival, _)| arrival)))
            .await?;
        let events: Vec<&Arrival> = arrivals.iter().map(|(arrival, _)| arrival).collect();
        let imported = import::import(conn, &events, now, real_time_in(self.hole_grace)).await?;
        stored.opened_holes = imported.opened_holes;
        for ((_, message), outcome) in arrivals.iter().zip(imported.outcomes) {
            match outcome {
                Outcome::Appended => stored.appended += 1,
                Outcome::Held => stored.held += 1,
                Outcome::Duplicate => stored.duplicates += 1,
                Outcome::Refused(reason) => refused.push((reason, message)),
            }
        }
        for (reason, message) in refused {
            tracing::warn!(?reason, routing_key = ?message.routing_key, "a message goes to the quarantine");
            stored.quarantined += 1;
            privacy::quarantine(&self.core, (&self.reader, &self.service), conn, message, &reason).await?;
        }
        Ok(stored)
    }
}

fn is_about_the_data(error: &Error) -> bool {
    error.fault() == Some(Fault::BadData)
}
