//! Giving a repeated append, command or timer the result of the first, and refusing a key for another request.

use std::collections::BTreeSet;

use super::append::Encoded;
use super::write::Options;
use super::{Appended, limits};
use crate::db::idempotency::{FirstUse, Key, Request};
use crate::db::{Conn, Schema, StreamKey, events};
use crate::registry::{Family, Kind};
use crate::runtime::{Core, clock};
use crate::text::stable_hash;
use crate::{Error, Result};

/// Between the caller's key and what the library adds to it.
const SEPARATOR: char = '\u{1f}';

/// What the caller has said about a request.
#[derive(Clone, Default)]
pub(crate) struct Idempotency {
    pub(crate) key: Option<String>,
    pub(crate) fingerprint: Option<u64>,
}

impl Idempotency {
    pub(crate) fn set_fingerprint(&mut self, request: &[u8]) {
        self.fingerprint = Some(stable_hash([request]));
    }
}

/// A request that has a key.
pub(crate) struct Keyed<'a> {
    core: &'a Core,
    schema: Option<&'a Schema>,
    stream: &'a StreamKey,
    /// As the caller gave it.
    given: &'a str,
    /// As it is stored.
    stored: String,
    /// Where a handler stores its event's id when another has taken that. The first stores it as it is, since
    /// format 2 looks for it there.
    handlers_own: Option<String>,
    pub(crate) request: Request,
}

impl<'a> Keyed<'a> {
    /// `None` if there is no key.
    pub(crate) fn of(
        core: &'a Core,
        stream: &'a StreamKey,
        idempotency: &'a Idempotency,
        options: &Options<'a>,
    ) -> Result<Option<Self>> {
        let Some(given) = idempotency.key.as_deref() else { return Ok(None) };
        limits::check_id("idempotency key", given).map_err(Error::InvalidInput)?;
        let handling = options.handling.filter(|handling| handling.handles_id(given));
        let handler: Option<&str> = handling.map(|handling| handling.subscriber);
        let reactors_event =
            handling.filter(|handling| handling.call.is_none()).and_then(|handling| handling.events.last());
        let event = reactors_event.map(|event| {
            let StreamKey { stream_type, stream_id, source } = event.stream().clone();
            (stream_type, stream_id, source, event.sequence())
        });
        Ok(Some(Self {
            core,
            schema: options.schema,
            stream,
            given,
            stored: given.to_owned(),
            handlers_own: handler.map(|handler| format!("{given}{SEPARATOR}{handler}")),
            request: Request {
                handler: handler.map(str::to_owned),
                event,
                fingerprint: idempotency.fingerprint,
                ..Request::default()
            },
        }))
    }

    /// A request may use one key for its append and for each of its timers.
    pub(crate) fn for_timer(mut self, timer_key: Option<&str>) -> Self {
        for stored in self.handlers_own.iter_mut().chain([&mut self.stored]) {
            *stored = format!("{stored}{SEPARATOR}{SEPARATOR}{}", timer_key.unwrap_or_default());
        }
        self
    }

    fn key(&self) -> Key<'_> {
        Key { schema: self.schema, stream: self.stream, key: &self.stored }
    }

    /// Gives the key's first use, if it has had one. Otherwise it is this transaction's, until [`Self::settle`].
    pub(crate) async fn claim(&mut self, conn: &mut Conn) -> Result<Option<FirstUse>> {
        // The stream first, since a transaction that has it may go on to claim this key.
        events::lock(conn, self.schema, self.stream).await?;
        let expires_at: i64 = self.core.now().saturating_add(clock::micros(self.core.idempotency_window));
        // A reactor's key is kept past its time while its event waits, so it counts for as long as it is there.
        let now: i64 = if self.request.event.is_some() { i64::MIN } else { self.core.now() };
        if let Some(key) = &self.handlers_own
            && (Key { key, ..self.key() }).is_used(conn, now).await?
        {
            self.step_aside();
        }
        loop {
            let Some(first) = self.key().claim(conn, now, expires_at).await? else { return Ok(None) };
            let Some(earlier) = &first.request.0 else { return Ok(Some(first)) };
            if earlier.handler != self.request.handler && self.step_aside() {
                continue;
            }
            return match earlier.fingerprint.zip(self.request.fingerprint) {
                Some((earlier, ours)) if earlier != ours => {
                    Err(self.reused("a request with another fingerprint"))
                }
                _ => Ok(Some(first)),
            };
        }
    }

    /// Gives `false` if there is no key of the handler's own to go on to.
    fn step_aside(&mut self) -> bool {
        self.handlers_own.take().map(|own| self.stored = own).is_some()
    }

    /// Whether a command is the first use's repeat, whatever it would decide.
    pub(crate) fn is_commands_repeat(&self, first: &FirstUse) -> bool {
        match &first.request.0 {
            Some(earlier) => {
                earlier.is_command || earlier.fingerprint.and(self.request.fingerprint).is_some()
            }
            None => self.handlers_own.is_none() || first.ids.0.is_empty(),
        }
    }

    /// Whether a request for `events` repeats the first use. If not, the key was another handler's: claim it again.
    pub(crate) async fn is_repeat(
        &mut self,
        conn: &mut Conn,
        first: &FirstUse,
        events: &[Encoded],
    ) -> Result<bool> {
        let earlier: Vec<String> = match &first.request.0 {
            Some(request) => request.names.clone(),
            None => events::names(conn, self.schema, self.stream, first.sequences()).await?,
        };
        let ours: Vec<String> = names_of(events);
        if !first.ids.0.is_empty() && self.are_same_kinds(&earlier, &ours) {
            return Ok(true);
        }
        // Format 2 did not store whose key it is.
        if first.request.0.is_none() && self.step_aside() {
            return Ok(false);
        }
        Err(self.reused(&match (earlier.join("`, `"), ours.join("`, `")) {
            (earlier, _) if earlier.is_empty() => "a command that appended nothing".to_owned(),
            (earlier, ours) if ours.is_empty() => format!("`{earlier}`, which this command does not append"),
            (earlier, ours) => format!("`{earlier}`, and now for `{ours}`"),
        }))
    }

    /// Where that cannot be told, they are: the first events may be pruned, unknown to this release, or split since.
    fn are_same_kinds(&self, earlier: &[String], ours: &[String]) -> bool {
        let families = |names: &[String]| -> Option<Vec<&Family>> {
            names.iter().map(|name| self.core.normalizer.registry.family(Kind::Event, name)).collect()
        };
        let names = |families: &[&Family]| -> BTreeSet<&str> {
            families.iter().map(|family| family.current.name).collect()
        };
        let (Some(earlier), Some(ours)) = (families(earlier), families(ours)) else { return true };
        earlier.is_empty()
            || earlier.iter().any(|family| family.has_parts())
            || names(&earlier) == names(&ours)
    }

    fn reused(&self, first_use: &str) -> Error {
        Error::InvalidInput(format!(
            "in stream {}, the idempotency key {:?} was used for {first_use}; give each request a key of its own",
            self.stream, self.given
        ))
    }

    /// Before the events or the timer are written, so that a caller which is cancelled then can tell whether they were.
    pub(crate) async fn prepare(&self, conn: &mut Conn, ids: &[&str]) -> Result<()> {
        Ok(self.key().prepare(conn, &self.request, ids).await?)
    }

    pub(crate) async fn complete(&self, conn: &mut Conn, last_sequence: i64, ids: &[&str]) -> Result<()> {
        Ok(self.key().complete(conn, &self.request, last_sequence, ids).await?)
    }

    /// Keeps the result for repeats. Without one, nothing was appended, and a repeat starts afresh.
    pub(crate) async fn settle(&self, conn: &mut Conn, result: Option<&[Appended]>) -> Result<()> {
        // What a replay has recalled may lie in another stream, or apart.
        let Some(appended) = result.filter(|appended| !appended.iter().any(Appended::is_repeat)) else {
            return Ok(self.key().release(conn).await?);
        };
        let ids: Vec<&str> = appended.iter().map(|event| event.id.as_str()).collect();
        self.complete(conn, appended.last().map_or(0, |last| last.sequence), &ids).await
    }

    pub(crate) fn first_result(&self, first: FirstUse) -> Vec<Appended> {
        Appended::repeats(first.last_sequence, self.stream, first.ids.0)
    }
}

pub(crate) fn names_of(events: &[Encoded]) -> Vec<String> {
    let names: BTreeSet<&str> = events.iter().map(|event| event.name).collect();
    names.into_iter().map(str::to_owned).collect()
}
