//! The metadata that a caller gives an event.

use std::collections::BTreeMap;

use super::trace_context::{self, CAUSATION_ID, CORRELATION_ID, TRACEPARENT, TRACESTATE};
use super::{Recorded, limits};
use crate::db::events::EventRow;
use crate::{Error, Result};

/// Marks an event that reactors pass over.
pub(crate) const HISTORY: &str = "eventstore.history";

/// Marks an imported event that its stream already holds under another sequence, as when a timer has fired again
/// after its producer was restored. It is stored since the next event names it, and everything passes over it.
pub(crate) const REPEAT: &str = "eventstore.repeat";

pub(crate) fn is_repeat(event: &EventRow) -> bool {
    event.stream.source().is_some() && event.metadata.0.contains_key(REPEAT)
}

#[derive(Clone, Default)]
pub(crate) struct Metadata {
    entries: BTreeMap<String, String>,
    /// The trace context of the event that caused this one, for when there is no span to take it from.
    inherited: Vec<(String, String)>,
}

impl Metadata {
    pub(crate) fn insert(&mut self, key: impl Into<String>, value: impl Into<String>) {
        self.entries.insert(key.into(), value.into());
    }

    pub(crate) fn set_cause(&mut self, cause: &Recorded) {
        let is_trace = |(key, _): &(&String, &String)| [TRACEPARENT, TRACESTATE].contains(&key.as_str());
        let trace = cause.metadata().iter().filter(is_trace);
        self.inherited = trace.map(|(key, value)| (key.clone(), value.clone())).collect();
        let id = &cause.row().event_id;
        self.insert(CAUSATION_ID, id);
        self.insert(CORRELATION_ID, cause.correlation_id().unwrap_or(id));
    }

    /// As it is stored, with the current span's trace context.
    pub(crate) fn into_text(self) -> Result<Option<String>> {
        let Self { mut entries, inherited } = self;
        if !trace_context::inject(&mut entries) && !entries.contains_key(TRACEPARENT) {
            entries.extend(inherited);
        }
        limits::check_metadata(&entries).map_err(Error::InvalidInput)?;
        Ok((!entries.is_empty()).then(|| serde_json::json!(entries).to_string()))
    }
}
