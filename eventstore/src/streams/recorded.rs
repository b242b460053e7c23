//! A stored event.

use std::any::type_name;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use super::EventId;
use super::metadata::HISTORY;
use super::trace_context::{CAUSATION_ID, CORRELATION_ID};
use super::wrapped::{self, Wrapped};
use crate::db::events::EventRow;
use crate::db::keys::{Lock, Subject};
use crate::db::{Conn, Schema, StreamKey};
use crate::personal::{envelope, watch};
use crate::registry::{Erased, Event, EventSet, Family, Kind, Members, StoredEvent, TypeEntry};
use crate::runtime::{Core, clock};
use crate::vault::{Keyring, subjects_in};
use crate::{Error, Normalizer, Result};

/// An event as it was stored. Cloning is cheap.
#[derive(Clone)]
pub struct Recorded(Arc<Inner>);

struct Inner {
    row: EventRow,
    /// For a payload with personal values: the same with those decrypted, or why they cannot be.
    opened: Option<Result<String, String>>,
    /// For one whose upcasters make personal values.
    wrapped: Option<Arc<Wrapped>>,
    normalizer: Normalizer,
    /// Set when decoding met a newer version or variant, whatever the handler then did with the error.
    too_new: AtomicBool,
    /// The stored event that it was split from, and its index among the parts.
    part_of: Option<(Recorded, u32)>,
}

/// An event for a group to pick its variant by. Without a family, only the present name is known.
pub(crate) struct Named<'a> {
    event: &'a Recorded,
    pub(crate) family: Option<&'static Family>,
}

impl StoredEvent for Named<'_> {
    #[inline]
    fn is<E: Event>(&self) -> bool {
        self.event.name() == E::NAME
            || self.family.is_some_and(|family| family.names.len() > 1 && family.names.contains(E::NAME))
    }

    #[inline]
    fn read<E: Event>(&self) -> Result<E> {
        let Self { event, .. } = self;
        event.decoding(|payload| event.0.normalizer.read_event(event.name(), event.version(), payload))
    }
}

impl Recorded {
    /// For an event that has nothing encrypted.
    pub(crate) fn new(row: EventRow, normalizer: &Normalizer) -> Self {
        Self::with(row, (None, None), normalizer, None)
    }

    fn with(
        row: EventRow,
        (opened, wrapped): (Option<Result<String, String>>, Option<Arc<Wrapped>>),
        normalizer: &Normalizer,
        part_of: Option<(Self, u32)>,
    ) -> Self {
        Self(Arc::new(Inner {
            row,
            opened,
            wrapped,
            normalizer: normalizer.clone(),
            too_new: AtomicBool::new(false),
            part_of,
        }))
    }

    /// Decrypts the personal values of stored events, with one query if there are any.
    /// With `holds`, an erasure of one of their subjects waits for this transaction.
    pub(crate) async fn open_all(
        core: &Core,
        conn: &mut Conn,
        schema: Option<&Schema>,
        rows: Vec<EventRow>,
        holds: bool,
    ) -> sqlx::Result<Vec<Self>> {
        let (mut subjects, mut marked) = (BTreeSet::new(), Vec::with_capacity(rows.len()));
        for row in &rows {
            let own = subjects_in(&row.payload);
            marked.push(!own.is_empty());
            subjects.extend(own.into_iter().map(|id| Subject { source: row.stream.source.clone(), id }));
        }
        let lock = if holds { Lock::Queued } else { Lock::None };
        let keyring = Keyring::fetch(core, conn, schema, &Vec::from_iter(subjects), lock).await?;
        let open = |(row, is_marked): (EventRow, bool)| {
            let opened = is_marked.then(|| keyring.open(&row.stream.source, &row.payload));
            Self::with(row, (opened, None), &core.normalizer, None)
        };
        let mut events = Vec::from_iter(rows.into_iter().zip(marked).map(open));
        wrapped::look_up(core, conn, schema, &mut events, (keyring, lock)).await.map(|()| events)
    }

    pub(super) fn with_wrapped(&self, wrapped: Wrapped) -> Self {
        Self::with(
            self.row().clone(),
            (self.0.opened.clone(), Some(Arc::new(wrapped))),
            &self.0.normalizer,
            None,
        )
    }

    pub(crate) fn wrapped(&self) -> Option<&Wrapped> {
        self.0.wrapped.as_deref()
    }

    /// What its parts would read as with another decrypted payload, and with only these wrapped subjects erased.
    pub(crate) fn upcast_to_json(
        &self,
        payload: &str,
        erased: &Arc<BTreeSet<String>>,
    ) -> Option<Vec<String>> {
        let (Inner { row, normalizer, .. }, erased) = (&*self.0, Arc::clone(erased));
        let row = EventRow::unstored(row.stream.clone(), &row.name, row.version, payload.to_owned());
        let other = Self::with(
            row,
            (None, Some(Arc::new(Wrapped { erased, ..Wrapped::default() }))),
            normalizer,
            None,
        );
        let write = |part: &Self| {
            let current = part.family()?.current;
            normalizer.write_erased(current, &part.decode_as(current).ok()?)
        };
        other.parts().ok()?.iter().map(write).collect()
    }

    /// The payload that is decoded.
    #[inline]
    pub(crate) fn clear_payload(&self) -> Result<&str> {
        match &self.0.opened {
            None => Ok(self.payload()),
            Some(Ok(opened)) => Ok(opened),
            Some(Err(reason)) => Err(self.cannot_open(reason)),
        }
    }

    #[cold]
    fn cannot_open(&self, reason: &str) -> Error {
        Error::Storage(format!("cannot read sequence {} of {}: {reason}", self.sequence(), self.stream()))
    }

    /// The payload, with no more of each personal value than whether it is erased.
    #[cfg(feature = "cli")]
    pub(crate) fn without_personal_data(&self) -> String {
        envelope::hidden(self.clear_payload().unwrap_or(self.payload()))
    }

    pub(crate) fn has_personal_data(&self) -> bool {
        self.0.opened.is_some() || self.0.wrapped.is_some()
    }

    /// Those whose values it shows.
    pub(crate) fn subjects(&self) -> Vec<Subject> {
        let opened = self.0.opened.iter().flatten().flat_map(|opened| subjects_in(opened));
        let wrapped = self.wrapped().into_iter().flat_map(|wrapped| wrapped.shown.iter().cloned());
        let all = BTreeSet::from_iter(opened.chain(wrapped));
        all.into_iter().map(|id| Subject { source: self.stream().source.clone(), id }).collect()
    }

    pub(super) fn registry(&self) -> &'static crate::registry::Registry {
        self.0.normalizer.registry
    }

    pub(crate) fn row(&self) -> &EventRow {
        &self.0.row
    }

    /// Roughly the memory that it takes.
    pub(crate) fn bytes(&self) -> usize {
        let metadata: usize = self.metadata().iter().map(|(key, value)| 64 + key.len() + value.len()).sum();
        400 + self.stream_id().len()
            + self.payload().len() * (1 + usize::from(self.has_personal_data()))
            + metadata
    }

    /// Its id, which is the idempotency key for effects outside the database.
    /// The parts of a split event have ids of their own, which are the same at each reading.
    pub fn id(&self) -> EventId {
        EventId(self.0.row.event_id.clone()).of_part(self.0.part_of.as_ref().map_or(0, |(_, index)| *index))
    }

    /// Its stream.
    pub fn stream(&self) -> &StreamKey {
        &self.0.row.stream
    }

    /// Its stream's id, such as `order-42`.
    pub fn stream_id(&self) -> &str {
        self.stream().stream_id()
    }

    /// Its place in its stream, from 1.
    pub fn sequence(&self) -> i64 {
        self.0.row.sequence
    }

    /// Its place in this service's log. Handlers and [`read_all`](crate::EventStore::read_all) always see
    /// one; on PostgreSQL an event that was only just committed has none yet.
    pub fn position(&self) -> Option<i64> {
        self.0.row.position
    }

    /// The name that it was stored under, such as `order.completed`.
    pub fn name(&self) -> &str {
        &self.0.row.name
    }

    /// The version that it was stored as.
    pub fn version(&self) -> u32 {
        self.0.row.version
    }

    /// When it was appended, to the microsecond.
    pub fn recorded_at(&self) -> SystemTime {
        clock::from_micros(self.0.row.recorded_at)
    }

    /// Its metadata.
    pub fn metadata(&self) -> &BTreeMap<String, String> {
        &self.0.row.metadata.0
    }

    /// The id that a whole chain of follow-up events shares.
    pub fn correlation_id(&self) -> Option<&str> {
        self.metadata().get(CORRELATION_ID).map(String::as_str)
    }

    /// The id of the event whose handler appended this one.
    pub fn causation_id(&self) -> Option<&str> {
        self.metadata().get(CAUSATION_ID).map(String::as_str)
    }

    /// The JSON text, exactly as it is stored. Personal values are encrypted in it.
    pub fn payload(&self) -> &str {
        &self.0.row.payload
    }

    /// Whether it was brought along from another system, and is [passed over by reactors](crate::Append::as_history).
    pub fn is_history(&self) -> bool {
        self.metadata().contains_key(HISTORY)
    }

    /// Whether it is some version of the event `E`, or of a member of the group `E`, under its present name or an alias.
    pub fn is<E: EventSet>(&self) -> bool {
        let (members, family) = (Members::of::<E>().list(), self.family());
        members.iter().any(|member| family.is_some_and(|family| family.names.contains(member.name)))
    }

    /// The event as an `E`, upcast if it is older. One that an upcaster splits must have exactly one part that is an `E`.
    #[inline]
    pub fn decode<E: EventSet>(&self) -> Result<E> {
        match E::read_member(&Named { event: self, family: None }) {
            Some(Ok(event)) => Ok(event),
            first => self.decode_slowly(first),
        }
    }

    #[cold]
    fn decode_slowly<E: EventSet>(&self, first: Option<Result<E>>) -> Result<E> {
        let read = first.or_else(|| E::read_member(&self.named()));
        let is_split = self.family().is_some_and(|family| family.splitter_for(self.version()).is_some());
        match (read, &Members::of::<E>().list()[..]) {
            (Some(Ok(event)), _) => Ok(event),
            _ if is_split => <[E; 1]>::try_from(self.decode_all()?).map(|[only]| only).map_err(|found| {
                Error::InvalidInput(format!(
                    "`{}` version {} is split, and {} of its parts are a `{}`; read it with `decode_all`",
                    self.name(),
                    self.version(),
                    found.len(),
                    type_name::<E>()
                ))
            }),
            (Some(Err(error)), _) => Err(error),
            (None, [only]) => Err(self.decode_as(only).err().unwrap_or_else(|| self.not_in::<E>())),
            (None, _) => Err(self.not_in::<E>()),
        }
    }

    fn not_in<E>(&self) -> Error {
        Error::InvalidInput(format!(
            "{:?} is not in the group `{}`; ask `is` first, or use `decode_all`",
            self.name(),
            type_name::<E>()
        ))
    }

    /// Those of its [parts](Self::parts) that are an `E`. That is none for an event of another kind.
    pub fn decode_all<E: EventSet>(&self) -> Result<Vec<E>> {
        self.parts()?.iter().filter_map(|part| E::read_member(&part.named())).collect()
    }

    /// The events that it reads as: itself, what an upcaster splits it into, or none if it is retired.
    ///
    /// Handlers and aggregates get these. Each part has the place, the time and the metadata of the whole.
    pub fn parts(&self) -> Result<Vec<Self>> {
        Ok(self.split()?.unwrap_or_else(|| vec![self.clone()]))
    }

    /// If it is a part of a split event, the parts after it.
    pub(crate) fn later_parts(&self) -> Result<Vec<Self>> {
        let Some((whole, index)) = &self.0.part_of else { return Ok(Vec::new()) };
        Ok(whole.parts()?.into_iter().skip(*index as usize + 1).collect())
    }

    /// Whether some version of it is split or retired.
    pub(crate) fn may_split(&self) -> bool {
        self.0.normalizer.registry.has_splits
            && self.0.part_of.is_none()
            && self.family().is_some_and(Family::has_parts)
    }

    /// `None` if it reads as itself.
    pub(crate) fn split(&self) -> Result<Option<Vec<Self>>> {
        let Some(family) = self.may_split().then(|| self.family()).flatten() else { return Ok(None) };
        let parts =
            self.decoding(|payload| self.0.normalizer.split_event(family, self.version(), payload))?;
        let part = |(index, (entry, payload)): (u32, (&TypeEntry, String))| {
            let (payload, opened) = match envelope::has_clear_value(&payload) {
                true => (envelope::hidden(&payload), Some(Ok(payload))),
                false => (payload, None),
            };
            let EventRow { position, stream, sequence, event_id, recorded_at, metadata, .. } = self.row();
            let row = EventRow {
                position: *position,
                stream: stream.clone(),
                sequence: *sequence,
                event_id: event_id.clone(),
                name: entry.name.to_owned(),
                version: entry.version,
                recorded_at: *recorded_at,
                metadata: metadata.clone(),
                payload,
                previous_id: Default::default(),
            };
            Self::with(row, (opened, self.0.wrapped.clone()), &self.0.normalizer, Some((self.clone(), index)))
        };
        Ok(parts.map(|parts| (0..).zip(parts).map(part).collect()))
    }

    pub(crate) fn named(&self) -> Named<'_> {
        Named { event: self, family: self.family() }
    }

    /// Fails if a handler could not read it or one of its parts.
    pub(crate) fn read_as_current(&self) -> Result<()> {
        self.parts()?.iter().try_for_each(|part| match part.family() {
            Some(family) => part.decode_as(family.current).map(drop),
            None => Err(part.unknown()),
        })
    }

    /// The error for an event that no linked type has the name of.
    pub(super) fn unknown(&self) -> Error {
        Error::UnknownEvent {
            stream_type: self.stream().stream_type().to_owned(),
            stream_id: self.stream_id().to_owned(),
            sequence: self.sequence(),
            name: self.name().to_owned(),
        }
    }

    /// The type of its own version, with its payload as stored and as that type writes what it has read.
    #[cfg(feature = "cli")]
    pub(crate) fn written_again(&self) -> Option<(&'static TypeEntry, [serde_json::Value; 2])> {
        let entry = *self.family().filter(|family| !family.current.is_retired)?.types.get(&self.version())?;
        let (stored, again) = (
            self.clear_payload().ok()?,
            self.0.normalizer.write_erased(entry, &self.decode_as(entry).ok()?)?,
        );
        let parse = |text: &str| crate::normalize::json_text::parse_exact(text).ok();
        (stored != again).then(|| Some((entry, [parse(stored)?, parse(&again)?])))?
    }

    pub(crate) fn decode_as(&self, target: &'static TypeEntry) -> Result<Erased> {
        self.decoding(|payload| self.0.normalizer.read_erased(target, self.name(), self.version(), payload))
    }

    /// Every decoding goes through here, so that none shows a wrapped value of an erased subject.
    #[inline]
    fn decoding<T>(&self, decode: impl FnOnce(&str) -> Result<T>) -> Result<T> {
        let payload = self.clear_payload()?;
        let decoded = match self.wrapped() {
            None => decode(payload),
            Some(wrapped) => watch::with_erased(&wrapped.erased, || decode(payload)),
        };
        let is_too_new = match &decoded {
            Err(Error::FutureVersion { .. }) => true,
            Err(Error::Normalize(error)) => error.is_unknown_variant(),
            _ => false,
        };
        if is_too_new {
            self.0.part_of.as_ref().map_or(self, |(whole, _)| whole).0.too_new.store(true, Ordering::Relaxed);
        }
        decoded
    }

    pub(crate) fn family(&self) -> Option<&'static Family> {
        self.0.normalizer.registry.family(Kind::Event, self.name())
    }

    /// After a decoding that was the library's own.
    pub(super) fn forget_too_new(&self) {
        self.0.too_new.store(false, Ordering::Relaxed);
    }

    pub(crate) fn was_too_new(&self) -> bool {
        self.0.too_new.load(Ordering::Relaxed)
    }
}

impl fmt::Debug for Recorded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recorded")
            .field("id", &self.0.row.event_id)
            .field("stream", &format_args!("{}", self.stream()))
            .field("sequence", &self.sequence())
            .field("name", &self.name())
            .field("version", &self.version())
            .field("payload", &self.payload())
            .finish_non_exhaustive()
    }
}
