//! Appending in the caller's transaction.

use std::fmt;

use futures_util::future::BoxFuture;
use tracing::Instrument;

use super::{EventId, Metadata, Recorded, limits};
use crate::db::events::{self, Appending, NewEvent};
use crate::db::{Conn, Schema, StreamKey};
use crate::registry::{Event, EventSet, MemberVisitor};
use crate::runtime::Core;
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
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Appended {
    /// Its id.
    pub id: EventId,
    /// Its place in its stream, from 1.
    pub sequence: i64,
    /// Its stream.
    pub stream: StreamKey,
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
    conn: Option<&'a mut Conn>,
    stream_id: String,
    events: Result<Vec<Encoded>>,
    expected: Option<i64>,
    metadata: Metadata,
    schema: Option<&'a Schema>,
}

impl<'a> Request<'a> {
    fn new(
        core: &'a Core,
        conn: Option<&'a mut Conn>,
        stream_id: &str,
        events: Result<Vec<Encoded>>,
    ) -> Self {
        Self {
            core,
            conn,
            stream_id: stream_id.to_owned(),
            events,
            expected: None,
            metadata: Metadata::default(),
            schema: None,
        }
    }
}

impl<'a> Append<'a, Appended> {
    pub(crate) fn one<E: EventSet>(
        core: &'a Core,
        conn: impl Into<Option<&'a mut Conn>>,
        stream_id: &str,
        event: &E,
    ) -> Self {
        let events = event.encode(&core.normalizer).map(|event| vec![event]);
        Self {
            request: Request::new(core, conn.into(), stream_id, events),
            finish: |mut appended| appended.pop(),
        }
    }
}

impl<'a> Append<'a, Vec<Appended>> {
    pub(crate) fn many(
        core: &'a Core,
        conn: &'a mut Conn,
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
        conn: &'a mut Conn,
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

    pub(crate) fn encoded(
        core: &'a Core,
        conn: &'a mut Conn,
        stream_id: &str,
        events: Result<Vec<Encoded>>,
    ) -> Self {
        Self { request: Request::new(core, Some(conn), stream_id, events), finish: Some }
    }
}

impl<T> Append<'_, T> {
    /// For a handler, which may have set a search path of its own.
    pub(crate) fn on_any_search_path(mut self) -> Self {
        self.request.schema = self.request.core.found_in.get();
        self
    }

    /// Appends only if the stream's last sequence is `sequence`; 0 stands for a new stream.
    /// Otherwise the result is [`Error::Conflict`], and the transaction stays usable.
    pub fn expect_sequence(mut self, sequence: i64) -> Self {
        self.request.expected = Some(sequence);
        self
    }

    /// Adds a metadata entry, replacing one with the same key.
    pub fn metadata(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.request.metadata.insert(key, value);
        self
    }

    /// Sets the causation and correlation ids from the event that led to this one.
    pub fn caused_by(mut self, cause: &Recorded) -> Self {
        self.request.metadata.set_cause(cause);
        self
    }
}

impl<'a, T: 'a> IntoFuture for Append<'a, T> {
    type Output = Result<T>;
    type IntoFuture = BoxFuture<'a, Result<T>>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { request, finish } = self;
        let span = tracing::info_span!("eventstore.append", stream_id = ?crate::text::shorten(&request.stream_id, 255));
        let append = async move { finish(request.run().await?).ok_or(sqlx::Error::RowNotFound.into()) };
        Box::pin(append.instrument(span))
    }
}

impl Request<'_> {
    async fn run(self) -> Result<Vec<Appended>> {
        let Self { core, conn, stream_id, events, expected, metadata, schema } = self;
        let events = events?;
        check(core, &stream_id, &events, expected).map_err(Error::InvalidInput)?;
        let Some(stream_type) = events.first().map(|event| event.stream_type) else { return Ok(Vec::new()) };
        let metadata = metadata.into_text()?;

        let mut lease;
        let conn = match conn {
            Some(conn) => conn,
            None => {
                lease = core.db.acquire().await?;
                &mut *lease
            }
        };
        let (stream, recorded_at) = (StreamKey::new(stream_type, stream_id), core.now());
        let new = |Encoded { name, version, payload, .. }| NewEvent {
            id: EventId::generate(recorded_at).0,
            name: name.into(),
            version,
            payload,
        };
        let events: Vec<NewEvent> = events.into_iter().map(new).collect();
        let notify = core.signals.may_notify();
        let appending = Appending {
            stream: &stream,
            events: &events,
            expected,
            recorded_at,
            metadata: metadata.as_deref(),
            notify,
            schema,
        };
        let Some(last) = events::append(conn, appending).await? else {
            let actual = events::head(conn, schema, &stream).await?.last_sequence;
            metrics::counter!("eventstore_conflicts_total", "stream_type" => stream_type).increment(1);
            let StreamKey { stream_type, stream_id, .. } = stream;
            return Err(Error::Conflict {
                stream_type,
                stream_id,
                expected: expected.unwrap_or_default(),
                actual,
            });
        };
        core.signals.poke();
        metrics::counter!("eventstore_appended_total", "stream_type" => stream_type)
            .increment(events.len() as u64);
        let sequences = last - events.len() as i64 + 1..;
        let appended = |(event, sequence): (NewEvent, i64)| Appended {
            id: EventId(event.id),
            sequence,
            stream: stream.clone(),
        };
        Ok(events.into_iter().zip(sequences).map(appended).collect())
    }
}

fn check(core: &Core, stream_id: &str, events: &[Encoded], expected: Option<i64>) -> Result<(), String> {
    const STATEMENT_BYTES: usize = 256 << 20;
    limits::check_id("stream id", stream_id)?;
    for event in events {
        limits::check_payload(event.name, event.payload.len(), core.max_payload_bytes)?;
    }
    if let Some([first, other]) = events.windows(2).find(|pair| pair[0].stream_type != pair[1].stream_type) {
        return Err(format!(
            "`{}` and `{}` belong to different stream types; `append_all` writes to one stream, so call it for each",
            first.name, other.name
        ));
    }
    if events.iter().map(|event| event.payload.len()).sum::<usize>() > STATEMENT_BYTES {
        return Err(format!(
            "the events have more than {STATEMENT_BYTES} bytes together; append them in several calls"
        ));
    }
    match expected {
        Some(sequence) if sequence < 0 => {
            Err(format!("the expected sequence is {sequence}; use 0 for a new stream"))
        }
        _ => Ok(()),
    }
}

impl<T> fmt::Debug for Append<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Append").field("stream_id", &self.request.stream_id).finish_non_exhaustive()
    }
}
