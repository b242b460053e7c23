//! Stores what arrives: once, in order, and before it is acknowledged.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::Broker;
use super::asker::real_time_in;
use super::cloud_event::{self, Arrival, Incoming};
use super::control::Control;
use super::transport::Message;
use crate::db::events::{EventRow, StreamHead};
use crate::db::faults::within;
use crate::db::imports::{self, Known};
use crate::db::{Conn, Purpose, StreamKey, catch_up, holes, quarantine};
use crate::subscribe::dispatch::DATABASE_PATIENCE;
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
    outcomes: [u64; 4],
}

#[derive(Default)]
struct Sorted<'a> {
    arrivals: Vec<(Arrival, &'a Message)>,
    /// With the reasons.
    refused: Vec<(String, &'a Message)>,
    stored: Stored,
}

#[derive(Clone, Copy)]
enum Outcome {
    Appended,
    Held,
    Duplicate,
    Quarantined,
}

impl Broker {
    pub(super) async fn store(&self, messages: &[Message]) -> Result<Stored> {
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
        let stored = within(2 * DATABASE_PATIENCE, async {
            let waiting = self.core.signals.wait_to_write();
            let mut tx = imports::begin(&mut *lease, Purpose::Loop { patience: DATABASE_PATIENCE }).await?;
            drop(waiting);
            let retried = if sorted.is_none() { quarantine::take_retry(&mut *tx).await? } else { None };
            let stored = self
                .import(&mut *tx, sorted.unwrap_or_else(|| self.sort(retried.as_slice(), refusal)))
                .await?;
            tx.commit().await?;
            Ok(stored)
        });
        let stored = stored.await?;
        lease.release();
        self.core.signals.poke();
        for (outcome, count) in
            ["appended", "held", "duplicate", "quarantined"].into_iter().zip(stored.outcomes)
        {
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
                None => cloud_event::parse(message, self.core.max_payload_bytes, now),
            };
            match parsed {
                Ok(Incoming::Event(arrival)) if arrival.event.stream.source == self.settings.service => {
                    sorted.stored.own += 1;
                    continue;
                }
                Ok(Incoming::Control { sender, .. }) if sender == self.settings.service => continue,
                Ok(Incoming::Event(arrival)) => sorted.arrivals.push((arrival, message)),
                Ok(Incoming::Control { sender, control }) => sorted.stored.controls.push((sender, control)),
                Err(reason) => sorted.refused.push((reason, message)),
            }
            sorted.stored.foreign += 1;
        }
        sorted
    }

    async fn import(&self, conn: &mut Conn, sorted: Sorted<'_>) -> Result<Stored> {
        let (Sorted { arrivals, mut refused, mut stored }, now) = (sorted, self.core.now());
        let mut plan = Plan::default();
        if !arrivals.is_empty() {
            let known =
                imports::known(conn, &arrivals.iter().map(|(arrival, _)| &arrival.event).collect::<Vec<_>>())
                    .await?;
            for ((arrival, message), known) in arrivals.into_iter().zip(known) {
                match plan.place(arrival, known) {
                    Ok(outcome) => stored.outcomes[outcome as usize] += 1,
                    Err(reason) => refused.push((reason, message)),
                }
            }
        }
        stored.opened_holes = plan.write(conn, now, real_time_in(self.hole_grace)).await?;
        for (reason, message) in refused {
            tracing::warn!(?reason, routing_key = ?message.routing_key, "a message goes to the quarantine");
            stored.outcomes[Outcome::Quarantined as usize] += 1;
            quarantine::add(conn, message, &reason, now).await?;
        }
        Ok(stored)
    }
}

/// SQLSTATE classes 22 and 54: bad data, and limits.
fn is_about_the_data(error: &Error) -> bool {
    let Error::Database(sqlx::Error::Database(error)) = error else { return false };
    error.code().is_some_and(|code| code.len() == 5 && (code.starts_with("22") || code.starts_with("54")))
}

/// Where the events of one batch go.
#[derive(Default)]
struct Plan {
    appended: Vec<EventRow>,
    streams: HashMap<StreamKey, StreamPlan>,
    /// The source and id of each event without a sequence.
    unsequenced: HashSet<(String, String)>,
}

struct StreamPlan {
    before: StreamHead,
    last_sequence: i64,
    has_hole: bool,
    has_held: bool,
    /// The ids that this batch has given to sequences.
    ids: HashMap<i64, String>,
    early: BTreeMap<i64, EventRow>,
}

impl Plan {
    /// The error is the reason for the quarantine.
    fn place(&mut self, Arrival { mut event, has_time }: Arrival, known: Known) -> Result<Outcome, String> {
        let stream = self.streams.entry(event.stream.clone()).or_insert_with(|| StreamPlan {
            before: known.head,
            last_sequence: known.head.last_sequence,
            has_hole: known.has_hole,
            has_held: known.has_held,
            ids: HashMap::new(),
            early: BTreeMap::new(),
        });
        if event.sequence == 0 {
            let identity = (event.stream.source.clone(), event.event_id.clone());
            if known.was_received || self.unsequenced.contains(&identity) {
                return Ok(Outcome::Duplicate);
            } else if stream.has_hole || !stream.early.is_empty() {
                return Err(format!(
                    "it has no `streamsequence`, while stream {} is waiting for numbered events",
                    event.stream
                ));
            }
            self.unsequenced.insert(identity);
            event.sequence = stream.last_sequence + 1;
        }

        let EventRow { sequence, event_id, stream: key, .. } = &event;
        let conflict = |other: &str| {
            format!(
                "conflict: sequence {sequence} of stream {key} is {other}, and this message has the id {event_id:?}. \
                 Was the producer's database recreated or restored? Then give it a new service name"
            )
        };
        match known.stored_id.as_ref().or(known.held_id.as_ref()).or(stream.ids.get(sequence)) {
            Some(id) if id == event_id => return Ok(Outcome::Duplicate),
            Some(id) => return Err(conflict(&format!("the event {id:?}"))),
            // A pruned event's id is gone, but a duplicate cannot be younger than it was.
            None if *sequence <= stream.before.pruned_sequence => {
                let is_younger = has_time && event.recorded_at > stream.before.pruned_time;
                return if is_younger {
                    Err(conflict("an older event that was pruned"))
                } else {
                    Ok(Outcome::Duplicate)
                };
            }
            None if *sequence <= stream.last_sequence => {
                return Err(format!(
                    "sequence {sequence} of stream {key} came after its hole was accepted, too late to be in order"
                ));
            }
            None => {}
        }

        stream.ids.insert(*sequence, event_id.clone());
        let outcome = if *sequence == stream.last_sequence + 1 { Outcome::Appended } else { Outcome::Held };
        stream.early.insert(*sequence, event);
        while let Some(next) = stream.early.remove(&(stream.last_sequence + 1)) {
            stream.last_sequence += 1;
            self.appended.push(next);
        }
        Ok(outcome)
    }

    /// Gives whether any stream has a new hole.
    async fn write(mut self, conn: &mut Conn, now: i64, ask_at: i64) -> Result<bool> {
        let early: Vec<EventRow> = self
            .streams
            .values_mut()
            .flat_map(|stream| std::mem::take(&mut stream.early).into_values())
            .collect();
        imports::append(conn, &self.appended).await?;
        imports::hold(conn, &early).await?;
        imports::mark_received(conn, &Vec::from_iter(self.unsequenced)).await?;

        let advanced =
            || self.streams.iter().filter(|(_, stream)| stream.last_sequence > stream.before.last_sequence);
        for (key, stream) in advanced().filter(|(_, stream)| stream.has_held) {
            imports::release(conn, key, stream.last_sequence).await?;
        }
        let reached: Vec<(&StreamKey, i64)> =
            early.iter().map(|event| (&event.stream, event.sequence)).collect();
        let opened = catch_up::expect(conn, &reached, now, ask_at).await?;
        holes::review(
            conn,
            &advanced().filter(|(_, stream)| stream.has_hole).map(|(key, _)| key).collect::<Vec<_>>(),
        )
        .await?;
        Ok(opened > 0)
    }
}
