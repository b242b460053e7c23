//! Appending in the caller's transaction.

use std::fmt;
use std::time::SystemTime;

use futures_util::future::BoxFuture;
use tracing::Instrument;

use super::handling::Handling;
use super::idempotency::{Idempotency, Keyed};
use super::metadata::HISTORY;
use super::write::{Options, check, write, write_once};
use super::{EventId, Recorded};
use crate::db::{Caller, Conn, Purpose, StreamKey};
use crate::registry::{Event, EventSet, MemberVisitor};
use crate::runtime::{Core, clock};
use crate::{Error, Normalizer, Result};

/// An event or a group's value of any type, for [`append_all`](crate::EventStore::append_all).
pub trait AnyEvent: Sealed + Sync {}

impl<E: EventSet + Sync> AnyEvent for E {}

pub trait Sealed {
    #[doc(hidden)]
    fn encode(&self, normalizer: &Normalizer) -> Result<Encoded>;
}

#[derive(Debug)]
pub struct Encoded {
    pub(crate) stream_type: &'static str,
    pub(crate) name: &'static str,
    pub(crate) version: u32,
    pub(crate) payload: String,
}

impl<E: EventSet> Sealed for E {
    fn encode(&self, normalizer: &Normalizer) -> Result<Encoded> {
        self.visit_member(Encoder(normalizer))
    }
}

struct Encoder<'a>(&'a Normalizer);

impl MemberVisitor for Encoder<'_> {
    type Output = Result<Encoded>;

    fn visit<E: Event>(self, event: &E) -> Result<Encoded> {
        Ok(Encoded {
            stream_type: E::STREAM,
            name: E::NAME,
            version: E::VERSION,
            payload: self.0.write_event(event)?,
        })
    }
}

/// An event that is part of the caller's transaction.
#[derive(Clone, Debug, Eq)]
#[non_exhaustive]
pub struct Appended {
    /// Its id.
    pub id: EventId,
    /// Its place in its stream, from 1.
    pub sequence: i64,
    /// Its stream.
    pub stream: StreamKey,
    is_repeat: bool,
    pub(super) erased_subjects: Vec<String>,
}

/// A repeat's result equals the first.
impl PartialEq for Appended {
    fn eq(&self, other: &Self) -> bool {
        (&self.id, self.sequence, &self.stream) == (&other.id, other.sequence, &other.stream)
    }
}

/// An append that has not happened yet. Await it.
#[must_use = "nothing is appended until this is awaited"]
pub struct Append<'a, T> {
    request: Request<'a>,
    finish: fn(Vec<Appended>) -> Option<T>,
}

struct Request<'a> {
    core: &'a Core,
    /// Without one, the append commits by itself.
    conn: Option<Caller<'a>>,
    stream_id: String,
    events: Result<Vec<Encoded>>,
    options: Options<'a>,
    idempotency: Idempotency,
}

impl<'a> Request<'a> {
    fn new(core: &'a Core, conn: Option<Caller<'a>>, stream_id: &str, events: Result<Vec<Encoded>>) -> Self {
        Self {
            core,
            conn,
            stream_id: stream_id.to_owned(),
            events,
            options: Options::default(),
            idempotency: Idempotency::default(),
        }
    }
}

impl Appended {
    /// Whether this call appended nothing, and this is the result of an earlier one: its
    /// [idempotency key](Append::idempotency_key) had been used, or its handler is being replayed.
    pub fn is_repeat(&self) -> bool {
        self.is_repeat
    }

    /// The subjects whose [`Personal`](crate::Personal) values in this event were not stored, because they had been
    /// erased. See [`readmit`](crate::EventStore::readmit). It is empty for a repeat.
    pub fn erased_subjects(&self) -> &[String] {
        &self.erased_subjects
    }

    pub(super) fn repeat(id: EventId, sequence: i64, stream: StreamKey) -> Self {
        Self { id, sequence, stream, is_repeat: true, erased_subjects: Vec::new() }
    }

    /// As [`Self::ending_at`], for events that an earlier call has appended.
    pub(super) fn repeats(last: i64, stream: &StreamKey, ids: Vec<String>) -> Vec<Self> {
        let first: Vec<Self> = Self::ending_at(last, stream, ids.into_iter().map(EventId).collect());
        first.into_iter().map(|appended| Self { is_repeat: true, ..appended }).collect()
    }

    /// For events that follow each other, up to the sequence `last`.
    pub(super) fn ending_at(last: i64, stream: &StreamKey, ids: Vec<EventId>) -> Vec<Self> {
        let sequences = last - ids.len() as i64 + 1..;
        ids.into_iter()
            .zip(sequences)
            .map(|(id, sequence)| Self {
                id,
                sequence,
                stream: stream.clone(),
                is_repeat: false,
                erased_subjects: Vec::new(),
            })
            .collect()
    }
}

impl<'a> Append<'a, Appended> {
    pub(crate) fn one<E: EventSet>(
        core: &'a Core,
        conn: Option<Caller<'a>>,
        stream_id: &str,
        event: &E,
    ) -> Self {
        let events = event.encode(&core.normalizer).map(|event| vec![event]);
        Self { request: Request::new(core, conn, stream_id, events), finish: |mut appended| appended.pop() }
    }

    /// Gives the event the id that it had in another system. Nothing checks that no other event has it.
    pub fn id(mut self, id: impl ToString) -> Self {
        self.request.options.ids = vec![id.to_string()];
        self
    }
}

impl<'a> Append<'a, Vec<Appended>> {
    pub(crate) fn many(
        core: &'a Core,
        conn: impl Into<Caller<'a>>,
        stream_id: &str,
        events: &[&dyn AnyEvent],
    ) -> Self {
        Self::encoded(
            core,
            conn,
            stream_id,
            events.iter().map(|event| event.encode(&core.normalizer)).collect(),
        )
    }

    pub(crate) fn slice<E: EventSet>(
        core: &'a Core,
        conn: impl Into<Caller<'a>>,
        stream_id: &str,
        events: &[E],
    ) -> Self {
        Self::encoded(
            core,
            conn,
            stream_id,
            events.iter().map(|event| event.encode(&core.normalizer)).collect(),
        )
    }

    /// Gives the events the ids that they had in another system, one for each.
    pub fn ids(mut self, ids: impl IntoIterator<Item = impl ToString>) -> Self {
        self.request.options.ids = ids.into_iter().map(|id| id.to_string()).collect();
        self
    }

    fn encoded(
        core: &'a Core,
        conn: impl Into<Caller<'a>>,
        stream_id: &str,
        events: Result<Vec<Encoded>>,
    ) -> Self {
        Self { request: Request::new(core, Some(conn.into()), stream_id, events), finish: Some }
    }
}

impl<'a, T> Append<'a, T> {
    pub(crate) fn for_handler(mut self, handling: Handling<'a>) -> Self {
        self.request.options.set_handler(self.request.core, handling);
        self
    }

    /// Appends only if the stream's last sequence is `sequence`; 0 stands for a new stream.
    /// Otherwise the result is [`Error::Conflict`], and the transaction stays usable.
    pub fn expect_sequence(mut self, sequence: i64) -> Self {
        self.request.options.expected = Some(sequence);
        self
    }

    /// Makes a repeat harmless: if this stream has had an append with this key, nothing is appended, the result
    /// is the first one's, and [`Appended::is_repeat`] says so. A repeat that races the first waits for its transaction.
    ///
    /// If the key was used for another kind of event, the result is [`Error::InvalidInput`]. In a handler, the id of the
    /// handled event is a key of that handler alone. See also [`Builder::idempotency_window`](crate::Builder::idempotency_window).
    pub fn idempotency_key(mut self, key: impl Into<String>) -> Self {
        self.request.idempotency.key = Some(key.into());
        self
    }

    /// Says what the request was, such as by its body. If the [idempotency key](Self::idempotency_key) was used with
    /// another fingerprint, the result is [`Error::InvalidInput`]. Only a 64-bit hash is stored.
    pub fn fingerprint(mut self, request: impl AsRef<[u8]>) -> Self {
        self.request.idempotency.set_fingerprint(request.as_ref());
        self
    }

    /// Gives the event the time that it had in another system.
    pub fn recorded_at(mut self, time: SystemTime) -> Self {
        self.request.options.recorded_at = Some(clock::to_micros(time));
        self
    }

    /// Marks it as history that was brought along from another system. Reactors pass over it, also in other services.
    pub fn as_history(self) -> Self {
        self.metadata(HISTORY, "true")
    }

    /// Adds a metadata entry, replacing one with the same key.
    pub fn metadata(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.request.options.metadata.insert(key, value);
        self
    }

    /// Sets the causation and correlation ids from the event that led to this one.
    pub fn caused_by(mut self, cause: &Recorded) -> Self {
        self.request.options.set_cause(cause);
        self
    }
}

impl<'a, T: 'a> IntoFuture for Append<'a, T> {
    type Output = Result<T>;
    type IntoFuture = BoxFuture<'a, Result<T>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { request, finish } = self;
        let span = tracing::info_span!("eventstore.append", stream_id = ?crate::text::shorten(&request.stream_id, 255));
        let append = async move {
            finish(request.run().await?).ok_or_else(|| Error::Storage("the append gave no event".to_owned()))
        };
        Box::pin(append.instrument(span))
    }
}

impl Request<'_> {
    async fn run(mut self) -> Result<Vec<Appended>> {
        let Some(mut caller) = self.conn.take() else { return self.run_on(None).await };
        let (conn, helper) = caller.split();
        helper.beside(self.run_on(Some(conn))).await
    }

    async fn run_on(self, conn: Option<&mut Conn>) -> Result<Vec<Appended>> {
        let Self { core, stream_id, events, options, idempotency, .. } = self;
        let events = events?;
        check(core, &stream_id, &events, &options).map_err(Error::InvalidInput)?;
        let Some(first) = events.first() else { return Ok(Vec::new()) };
        let stream = StreamKey::new(first.stream_type, stream_id);
        let mut lease;
        let conn = match conn {
            Some(conn) => conn,
            None => {
                lease = core.db.acquire().await?;
                &mut *lease
            }
        };
        let Some(keyed) = Keyed::of(core, &stream, &idempotency, &options)? else {
            return write(core, conn, &stream, events, options).await;
        };
        if conn.has_transaction() {
            return write_once(core, conn, (&stream, keyed), events, options).await;
        }
        let waiting = core.signals.wait_to_write();
        let mut tx = conn.begin(Purpose::Request).await?;
        drop(waiting);
        let appended = write_once(core, &mut *tx, (&stream, keyed), events, options).await?;
        tx.commit().await?;
        Ok(appended)
    }
}

impl<T> fmt::Debug for Append<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Append").field("stream_id", &self.request.stream_id).finish_non_exhaustive()
    }
}
