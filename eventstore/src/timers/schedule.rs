//! Setting and cancelling timers in the caller's transaction.

use std::fmt;
use std::time::{Duration, SystemTime};

use futures_util::future::BoxFuture;

use crate::db::follow_ups::Action;
use crate::db::row::Json;
use crate::db::timers::{self, Setter, TimerRow, Unless};
use crate::db::{Caller, Conn, Purpose, StreamKey};
use crate::registry::{EventSet, Members};
use crate::runtime::{Core, clock};
use crate::streams::append::{Encoded, Sealed};
use crate::streams::handling::Handling;
use crate::streams::idempotency::{Idempotency, Keyed};
use crate::streams::write::{Options, refuse_erasure};
use crate::streams::{Recorded, limits};
use crate::vault::seal_all;
use crate::{Error, Result};

/// A timer that is part of the caller's transaction.
#[derive(Clone, Debug, Eq)]
#[non_exhaustive]
pub struct Scheduled {
    /// The id by which [`Admin::cancel_timer`](crate::admin::Admin::cancel_timer) knows it. Its event gets the same.
    pub id: String,
    /// When it is due, by the store's clock.
    pub due_at: SystemTime,
    is_repeat: bool,
}

impl Scheduled {
    /// Whether this call set no timer, since an earlier one has: its [idempotency key](Schedule::idempotency_key)
    /// had been used, or its handler is being replayed. That timer may have fired since.
    pub fn is_repeat(&self) -> bool {
        self.is_repeat
    }

    fn repeat(id: String, due_at: i64) -> Self {
        Self { id, due_at: clock::from_micros(due_at), is_repeat: true }
    }
}

/// A repeat's result equals the first.
impl PartialEq for Scheduled {
    fn eq(&self, other: &Self) -> bool {
        (&self.id, self.due_at) == (&other.id, other.due_at)
    }
}

/// A timer that has not been set yet. Give it a time with [`after`](Self::after) or [`at`](Self::at), and await it.
#[must_use = "nothing is scheduled until this is awaited"]
pub struct Schedule<'a> {
    core: &'a Core,
    /// Taken when it runs.
    conn: Option<Caller<'a>>,
    options: Options<'a>,
    idempotency: Idempotency,
    stream_id: String,
    event: Result<Encoded>,
    due_at: Option<i64>,
    key: Option<String>,
    /// Stream types and names.
    unless: Vec<(&'static str, &'static str)>,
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
            options: Options::default(),
            idempotency: Idempotency::default(),
            stream_id: stream_id.to_owned(),
            event: event.encode(&core.normalizer),
            due_at: None,
            key: None,
            unless: Vec::new(),
            causes: Vec::new(),
        }
    }

    /// A handler may be behind the stream that it handles.
    pub(crate) fn for_handler(mut self, handling: Handling<'a>) -> Self {
        self.options.set_handler(self.core, handling);
        Self { causes: handling.last_events_of(&self.stream_id).to_vec(), ..self }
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

    /// Makes a repeat harmless: if this stream has had a timer with this idempotency key and the same [`key`](Self::key),
    /// none is set, even if that one has fired or was cancelled. It may be the key of the request's append.
    pub fn idempotency_key(mut self, key: impl Into<String>) -> Self {
        self.idempotency.key = Some(key.into());
        self
    }

    /// Drops the timer if, when its time comes, an `E` has been appended to the stream since it was scheduled.
    /// One that was imported under the same stream type and id counts too. It may be given several times, or for a group.
    /// It may also be a part of an event that an upcaster splits.
    ///
    /// If the service imports that stream type, the timer first waits for the inbox to catch up.
    /// See [`Builder::inbox_wait`](crate::Builder::inbox_wait).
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
        self.options.metadata.insert(key, value);
        self
    }

    /// Sets the event's causation and correlation ids from the event that led to it.
    /// If that is in the same stream, [`unless`](Self::unless) counts from there. A bulk handler needs this.
    pub fn caused_by(mut self, cause: &Recorded) -> Self {
        self.options.set_cause(cause);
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
        let Self { core, stream_id, event, key, unless, options, idempotency, causes, .. } = self;
        let event: Encoded = event?;
        let timer = NewTimer {
            core,
            // These rise within a process, so timers with one time fire in the order of their scheduling.
            id: uuid::Uuid::now_v7().to_string(),
            stream: StreamKey::new(event.stream_type, stream_id),
            unless: unless.into_iter().map(|(_, name)| name.to_owned()).collect(),
            event,
            key,
            due_at,
            causes,
            options,
        };
        if idempotency.key.is_none() || conn.has_transaction() {
            return timer.set(conn, &idempotency).await;
        }
        let mut tx = conn.begin(Purpose::Request).await?;
        let scheduled: Scheduled = timer.set(&mut *tx, &idempotency).await?;
        tx.commit().await?;
        Ok(scheduled)
    }
}

/// A timer that has passed its checks.
struct NewTimer<'a> {
    core: &'a Core,
    id: String,
    stream: StreamKey,
    event: Encoded,
    key: Option<String>,
    due_at: i64,
    unless: Vec<String>,
    causes: Vec<Recorded>,
    options: Options<'a>,
}

impl NewTimer<'_> {
    /// Unless a replayed handler has set it before.
    async fn set(&self, conn: &mut Conn, idempotency: &Idempotency) -> Result<Scheduled> {
        let Some(handling) = self.options.handling else {
            return self.set_once(conn, idempotency, Setter::default()).await;
        };
        let mut setter = Setter { position: handling.latest_cause(), replaces_before: None };
        if let Some(replay) = handling.replay(self.core, conn).await? {
            let unlisted = || replay.is_unlisted().then(|| (self.id.clone(), self.due_at));
            if let Some((id, due_at)) = replay.timer(&self.stream, self.event.name).or_else(unlisted) {
                return Ok(Scheduled::repeat(id, due_at));
            }
            setter.replaces_before =
                self.key.as_ref().and_then(|key| replay.timers_set_before(&self.stream, key));
        }
        let scheduled: Scheduled = self.set_once(conn, idempotency, setter).await?;
        let (name, id, due_at) =
            (self.event.name.to_owned(), scheduled.id.clone(), clock::to_micros(scheduled.due_at));
        handling.note(&self.stream, Action::Scheduled { name, version: self.event.version, id, due_at });
        if let Some(key) = self.key.as_ref().filter(|_| !scheduled.is_repeat) {
            handling.note_timer_key(&self.stream, key);
        }
        Ok(scheduled)
    }

    /// Unless its idempotency key has been used.
    async fn set_once(
        &self,
        conn: &mut Conn,
        idempotency: &Idempotency,
        setter: Setter,
    ) -> Result<Scheduled> {
        let Some(keyed) = Keyed::of(self.core, &self.stream, idempotency, &self.options)? else {
            return self.store(conn, setter).await;
        };
        let mut keyed: Keyed<'_> = keyed.for_timer(self.key.as_deref());
        while let Some(mut first) = keyed.claim(conn).await? {
            if keyed.is_repeat(conn, &first, std::slice::from_ref(&self.event)).await? {
                let due_at: i64 = first.request.0.and_then(|request| request.due_at).unwrap_or(self.due_at);
                return Ok(Scheduled::repeat(first.ids.0.pop().unwrap_or_default(), due_at));
            }
        }
        (keyed.request.names, keyed.request.due_at) = (vec![self.event.name.to_owned()], Some(self.due_at));
        keyed.prepare(conn, &[&self.id]).await?;
        let scheduled: Scheduled = self.store(conn, setter).await?;
        keyed.complete(conn, 0, &[&self.id]).await?;
        Ok(scheduled)
    }

    async fn store(&self, conn: &mut Conn, setter: Setter) -> Result<Scheduled> {
        let (core, schema, stream) = (self.core, self.options.schema, &self.stream);
        let mut payload: String = self.event.payload.clone();
        seal_all(core, conn, schema, vec![("", &mut payload)]).await?;

        let mut unless = Unless { names: self.unless.clone(), ..Unless::default() };
        if !unless.names.is_empty() {
            let heads = timers::namesakes(conn, schema, &[stream]).await?;
            let mut handled: Vec<(StreamKey, i64)> = Vec::new();
            for cause in &self.causes {
                // The parts of a split event share a sequence.
                let is_prevented: bool = cause
                    .later_parts()?
                    .iter()
                    .any(|part| self.unless.iter().any(|name| name == part.name()));
                handled.push((cause.stream().clone(), cause.sequence() - i64::from(is_prevented)));
            }
            let is_namesake = |other: &StreamKey| {
                other.stream_type == stream.stream_type && other.stream_id == stream.stream_id
            };
            let places = heads.into_iter().chain(handled).filter(|(other, _)| is_namesake(other));
            unless.after.extend(places.map(|(other, sequence)| (other.source, sequence)));
        }
        let timer = TimerRow {
            id: self.id.clone(),
            stream: stream.clone(),
            key: self.key.clone(),
            due_at: self.due_at,
            name: self.event.name.to_owned(),
            version: self.event.version,
            unless: Json(unless),
            metadata: self.options.metadata.clone().into_text()?,
            payload,
        };
        let is_set: bool = timers::put(conn, schema, (&timer, setter), core.signals.may_notify()).await?;
        core.signals.poke();
        Ok(Scheduled { id: timer.id, due_at: clock::from_micros(self.due_at), is_repeat: !is_set })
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
