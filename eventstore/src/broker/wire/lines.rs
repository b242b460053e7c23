//! Events as lines of a file: CloudEvents with two more attributes, for what a message has in its headers or its route.

use std::collections::BTreeMap;

use serde_json::value::{RawValue, to_raw_value};

use super::STREAM_ID;
use super::cloud_event::{Incoming, Reader};
use super::outgoing::write_event;
use crate::broker::transport::{Message, Route, STRUCTURED};
use crate::db::events::EventRow;
use crate::registry::Registry;
use crate::streams::Recorded;

/// `true` for an event that came from the service in `source`. Any other is the store's own.
const IMPORTED: &str = "eventstoreimported";
/// The stream id in JSON, if `subject` could not hold it as it is.
const EXACT_ID: &str = "eventstorestreamid";

/// The event goes by its stored name, which a reader without its code can use.
pub(crate) fn write(service: &str, event: &Recorded) -> Result<Box<RawValue>, String> {
    let message = write_event(event.stream().source().unwrap_or(service), event, Some(&Route::AllServices))?;
    let mut line = String::from_utf8_lossy(&message.body).into_owned();
    line.pop();
    if event.stream().source().is_some() {
        line.push_str(&format!(",\"{IMPORTED}\":true"));
    }
    if message.headers.iter().any(|(name, _)| *name == STREAM_ID) {
        line.push_str(&format!(
            ",\"{EXACT_ID}\":{}",
            serde_json::json!(serde_json::json!(event.stream_id()).to_string())
        ));
    }
    RawValue::from_string(line + "}").map_err(|error| error.to_string())
}

#[cfg_attr(not(feature = "cli"), expect(dead_code, reason = "the fuzzer reads only the event"))]
pub(crate) struct Line {
    /// Its sequence is 0 if the line has none.
    pub(crate) event: EventRow,
    /// The `source` of an event that becomes the store's own.
    pub(crate) dropped_source: Option<String>,
    pub(crate) has_time: bool,
}

pub(crate) fn read(
    line: &[u8],
    registry: &'static Registry,
    max_payload_bytes: usize,
    now: i64,
) -> Result<Line, String> {
    let not_json = |error: serde_json::Error| format!("it is not a CloudEvent in UTF-8 JSON: {error}");
    let mut members: BTreeMap<String, &RawValue> = serde_json::from_slice(line).map_err(not_json)?;
    let is_imported = members.remove(IMPORTED).is_some_and(|flag| flag.get() == "true");
    let exact_id = members
        .remove(EXACT_ID)
        .map(|id| serde_json::from_str::<String>(&serde_json::from_str::<String>(id.get())?));
    let message = Message {
        content_type: STRUCTURED.to_owned(),
        headers: exact_id
            .transpose()
            .map_err(not_json)?
            .map(|id| (STREAM_ID.to_owned(), id))
            .into_iter()
            .collect(),
        body: to_raw_value(&members).map_err(not_json)?.get().into(),
        ..Message::default()
    };
    match (Reader { registry, max_payload_bytes, mappings: Vec::new() }).parse(&message, now)? {
        Incoming::Event(arrival) => {
            let mut event = arrival.event;
            let dropped_source = (!is_imported).then(|| std::mem::take(&mut event.stream.source));
            Ok(Line { event, dropped_source, has_time: arrival.has_time })
        }
        Incoming::Control { .. } => Err("it is a control message, and no event".to_owned()),
    }
}
