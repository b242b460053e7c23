//! A stored event.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use super::EventId;
use super::trace_context::{CAUSATION_ID, CORRELATION_ID};
use crate::db::StreamKey;
use crate::db::events::EventRow;
use crate::registry::{Erased, Event, Family, Kind, TypeEntry};
use crate::runtime::clock;
use crate::{Error, Normalizer, Result};

/// An event as it was stored. Cloning is cheap.
#[derive(Clone)]
pub struct Recorded(Arc<Inner>);

struct Inner {
    row: EventRow,
    normalizer: Normalizer,
    /// Set when decoding met a newer version or variant, whatever the handler then did with the error.
    too_new: AtomicBool,
}

impl Recorded {
    pub(crate) fn new(row: EventRow, normalizer: &Normalizer) -> Self {
        Self(Arc::new(Inner { row, normalizer: normalizer.clone(), too_new: AtomicBool::new(false) }))
    }

    pub(crate) fn row(&self) -> &EventRow {
        &self.0.row
    }

    /// Roughly the memory that it takes.
    pub(crate) fn bytes(&self) -> usize {
        let metadata: usize = self.metadata().iter().map(|(key, value)| 64 + key.len() + value.len()).sum();
        400 + self.stream_id().len() + self.payload().len() + metadata
    }

    /// Its id, which is the idempotency key for effects outside the database.
    pub fn id(&self) -> EventId {
        EventId(self.0.row.event_id.clone())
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

    /// The JSON text, exactly as it was written.
    pub fn payload(&self) -> &str {
        &self.0.row.payload
    }

    /// Whether it is some version of the event `E`, under its present name or an alias.
    pub fn is<E: Event>(&self) -> bool {
        self.name() == E::NAME || self.family().is_some_and(|family| family.names.contains(E::NAME))
    }

    /// The event as an `E`, upcast if it is older.
    #[inline]
    pub fn decode<E: Event>(&self) -> Result<E> {
        let EventRow { name, version, payload, .. } = &self.0.row;
        self.noting(self.0.normalizer.read_event(name, *version, payload))
    }

    pub(crate) fn decode_as(&self, target: &'static TypeEntry) -> Result<Erased> {
        self.noting(self.0.normalizer.read_erased(target, self.name(), self.version(), self.payload()))
    }

    #[inline]
    fn noting<T>(&self, decoded: Result<T>) -> Result<T> {
        match &decoded {
            Err(Error::FutureVersion { .. }) => self.0.too_new.store(true, Ordering::Relaxed),
            Err(Error::Normalize(error)) if error.is_unknown_variant() => {
                self.0.too_new.store(true, Ordering::Relaxed)
            }
            _ => {}
        }
        decoded
    }

    pub(crate) fn family(&self) -> Option<&'static Family> {
        self.0.normalizer.registry.family(Kind::Event, self.name())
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
