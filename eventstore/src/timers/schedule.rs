//! Setting and cancelling timers in the caller's transaction.

use std::fmt;
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;

use crate::db::row::Json;
use crate::db::timers::{self, TimerRow, Unless};
use crate::db::{Caller, Conn, Schema, StreamKey};
use crate::registry::{EventSet, Members};
use crate::runtime::{Core, clock};
use crate::streams::append::{Encoded, Sealed};
use crate::streams::write::refuse_erasure;
use crate::streams::{Metadata, Recorded, limits};
use crate::vault::seal_all;
use crate::{Error, Result};

/// A timer that is part of the caller's transaction.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Scheduled {
    /// The id by which [`Admin::cancel_timer`](crate::admin::Admin::cancel_timer) knows it. Its event gets another.
    pub id: String,
    /// When it is due, by the store's clock.
    pub due_at: SystemTime,
}

/// A timer that has not been set yet. Give it a time with [`after`](Self::after) or [`at`](Self::at), and await it.
#[must_use = "nothing is scheduled until this is awaited"]
pub struct Schedule<'a> {
    core: &'a Core,
    /// Taken when it runs.
    conn: Option<Caller<'a>>,
    schema: Option<&'a Schema>,
    stream_id: String,
    event: Result<Encoded>,
    due_at: Option<i64>,
    key: Option<String>,
    /// Stream types and names.
    unless: Vec<(&'static str, &'static str)>,
    metadata: Metadata,
    /// The events that led to it. For each stream, `unless` counts from the last of them.
    causes: Vec<Recorded>,
}

impl<'a> Schedule<'a> {
    pub(crate) fn new<E: EventSet>(
        core: &'a Core,
        conn: impl Into<Caller<'a>>,
        stream_id: &str,
        event: &E,
    ) -> Self {
        Self {
            core,
            conn: Some(conn.into()),
            schema: None,
            stream_id: stream_id.to_owned(),
            event: event.encode(&core.normalizer),
            due_at: None,
            key: None,
            unless: Vec::new(),
            metadata: Metadata::default(),
            causes: Vec::new(),
        }
    }

    /// A handler may have set a search path of its own, and may be behind the stream that it handles.
    pub(crate) fn for_handler(self, events: &[Recorded]) -> Self {
        let causes = events.iter().filter(|event| event.stream_id() == self.stream_id).cloned().collect();
        Self { schema: self.core.found_in.get(), causes, ..self }
    }

    /// Fires this long from now, by the store's clock.
    pub fn after(self, delay: Duration) -> Self {
        let due_at = self.core.now().saturating_add(clock::micros(delay));
        self.at(clock::from_micros(due_at))
    }

    /// Fires at `time`, or at once if that has passed.
    pub fn at(self, time: SystemTime) -> Self {
        Self { due_at: Some(clock::to_micros(time)), ..self }
    }

    /// Names the timer within its stream, so that it can be cancelled. It replaces one with the same key.
    pub fn key(self, key: impl Into<String>) -> Self {
        Self { key: Some(key.into()), ..self }
    }

    /// Drops the timer if, when its time comes, an `E` has been appended to the stream since it was scheduled.
    /// One that was imported under the same stream type and id counts too. It may be given several times, or for a group.
    /// It goes by the stored names, and does not look into events that an upcaster splits.
    ///
    /// In a handler of that very stream, "since" means after the event that is being handled.
    pub fn unless<E: EventSet>(mut self) -> Self {
        let registry = self.core.normalizer.registry;
        for member in Members::of::<E>().list() {
            let names = registry.family_of(member).into_iter().flat_map(|family| &family.names);
            self.unless.extend(names.map(|name| (member.stream.unwrap_or_default(), *name)));
        }
        self
    }

    /// Adds a metadata entry to the event, replacing one with the same key.
    pub fn metadata(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.metadata.insert(key, value);
        self
    }

    /// Sets the event's causation and correlation ids from the event that led to it.
    /// If that is in the same stream, [`unless`](Self::unless) counts from there. A bulk handler needs this.
    pub fn caused_by(mut self, cause: &Recorded) -> Self {
        self.metadata.set_cause(cause);
        self.causes.push(cause.clone());
        self
    }

    fn check(&self, event: &Encoded) -> Result<i64, String> {
        limits::check_id("stream id", &self.stream_id)?;
        self.key.iter().try_for_each(|key| limits::check_id("timer's key", key))?;
        refuse_erasure(event)?;
        limits::check_payload(event.name, event.payload.len(), self.core.max_payload_bytes)?;
        if let Some((_, name)) = self.unless.iter().find(|(stream_type, _)| *stream_type != event.stream_type)
        {
            return Err(format!(
                "`unless` looks in the timer's own stream, and `{name}` is not of the stream type `{}`; \
                 call `cancel_scheduled` in a handler of that event",
                event.stream_type
            ));
        }
        self.due_at.ok_or_else(|| {
            format!("the timer for `{}` has no time; add `.after(..)` or `.at(..)`", event.name)
        })
    }

    async fn run(mut self) -> Result<Scheduled> {
        self.core.require_writable()?;
        let mut caller = self.conn.take().ok_or(sqlx::Error::PoolClosed)?;
        let (conn, helper) = caller.split();
        helper.beside(self.run_on(conn)).await
    }

    async fn run_on(self, conn: &mut Conn) -> Result<Scheduled> {
        let due_at =
            self.event.as_ref().map_or(Ok(0), |event| self.check(event)).map_err(Error::InvalidInput)?;
        let Self { core, schema, stream_id, event, key, unless, metadata, causes, .. } = self;
        let Encoded { stream_type, name, version, mut payload } = event?;
        seal_all(core, conn, schema, vec![("", &mut payload)]).await?;
        let stream = StreamKey::new(stream_type, stream_id);

        let mut unless = Unless {
            names: unless.into_iter().map(|(_, name)| name.to_owned()).collect(),
            ..Unless::default()
        };
        if !unless.names.is_empty() {
            let heads = timers::namesakes(conn, schema, &[&stream]).await?;
            let handled = causes.iter().map(|event| (event.stream().clone(), event.sequence()));
            let is_namesake = |other: &StreamKey| {
                other.stream_type == stream.stream_type && other.stream_id == stream.stream_id
            };
            let places = heads.into_iter().chain(handled).filter(|(other, _)| is_namesake(other));
            unless.after.extend(places.map(|(other, sequence)| (other.source, sequence)));
        }
        let timer = TimerRow {
            // These rise within a process, so timers with one time fire in the order of their scheduling.
            id: uuid::Uuid::now_v7().to_string(),
            stream,
            key,
            due_at,
            name: name.to_owned(),
            version,
            unless: Json(unless),
            metadata: metadata.into_text()?,
            payload,
        };
        timers::put(conn, schema, &timer, core.signals.may_notify()).await?;
        core.signals.poke();
        Ok(Scheduled { id: timer.id, due_at: clock::from_micros(due_at) })
    }
}

impl<'a> IntoFuture for Schedule<'a> {
    type Output = Result<Scheduled>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}

impl fmt::Debug for Schedule<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Schedule")
            .field("stream_id", &self.stream_id)
            .field("key", &self.key)
            .finish_non_exhaustive()
    }
}

/// Gives whether there was such a timer.
pub(crate) async fn cancel(
    conn: &mut Conn,
    schema: Option<&Schema>,
    stream: StreamKey,
    key: &str,
) -> Result<bool> {
    for (what, id) in
        [("stream type", stream.stream_type()), ("stream id", stream.stream_id()), ("timer's key", key)]
    {
        limits::check_id(what, id).map_err(Error::InvalidInput)?;
    }
    Ok(timers::cancel(conn, schema, &stream, key).await?)
}
