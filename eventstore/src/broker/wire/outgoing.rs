//! Writing CloudEvents 1.0, in structured mode.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::Serialize;
use serde_json::value::RawValue;

use super::control::{self, Control};
use super::{NAME, OTHER_METADATA, PREVIOUS_ID, STREAM_ID, TRACE_HEADERS, WIRE_TYPE};
use crate::broker::transport::{Outgoing, Route};
use crate::runtime::clock;
use crate::streams::clear_text::payload_to_send;
use crate::streams::trace_context::{CAUSATION_ID, CORRELATION_ID, TRACEPARENT, TRACESTATE};
use crate::streams::{EventId, Recorded};

/// The metadata that has attributes of its own. The rest is one attribute, since names are restricted.
const STANDARD_METADATA: [&str; 4] = [TRACEPARENT, TRACESTATE, CORRELATION_ID, CAUSATION_ID];

#[derive(Serialize)]
struct Envelope<'a, D> {
    specversion: &'static str,
    id: &'a str,
    source: &'a str,
    r#type: &'a str,
    time: String,
    datacontenttype: &'static str,
    #[serde(flatten)]
    event: Option<EventAttributes<'a>>,
    data: D,
}

#[derive(Serialize)]
struct EventAttributes<'a> {
    subject: &'a str,
    /// A string, because an integer attribute has 32 bits.
    streamsequence: String,
    dataversion: u32,
    #[serde(flatten)]
    metadata: BTreeMap<&'a str, Cow<'a, str>>,
}

fn envelope<'a, D>(
    id: &'a str,
    source: &'a str,
    name: &'a str,
    time: SystemTime,
    data: D,
) -> Envelope<'a, D> {
    let time = clock::rfc3339(time).to_string();
    Envelope {
        specversion: "1.0",
        id,
        source,
        r#type: name,
        time,
        datacontenttype: "application/json",
        event: None,
        data,
    }
}

/// What CloudEvents allows in no attribute.
fn is_forbidden(character: char) -> bool {
    character.is_control()
        || matches!(u32::from(character), 0xfdd0..=0xfdef)
        || u32::from(character) & 0xfffe == 0xfffe
}

fn escape(text: &str, spell: fn(char) -> String) -> Cow<'_, str> {
    match text.contains(is_forbidden) {
        true => text.chars().map(|one| if is_forbidden(one) { spell(one) } else { one.into() }).collect(),
        false => text.into(),
    }
}

/// For all who take it, or `to` one service that has asked for it.
pub(in crate::broker) fn write_event(
    service: &str,
    event: &Recorded,
    to: Option<&Route>,
) -> Result<Outgoing, String> {
    let (row, not_json) = (event.row(), |error| format!("the stored payload is not JSON: {error}"));
    let payload = payload_to_send(event).map_err(|error| error.to_string())?;
    let data: &RawValue = serde_json::from_str(&payload).map_err(not_json)?;
    let mut headers = Vec::from_iter(row.previous_id.0.clone().map(|id| (PREVIOUS_ID, id)));
    // One that asks may be of format 1, which takes the stream type from `type`.
    let (name, other_name) = match event.family().and_then(|family| family.wire_type(row.version)) {
        Some(wire_type) if to.is_some() => (event.name(), Some((WIRE_TYPE, wire_type))),
        Some(wire_type) => (wire_type, Some((NAME, event.name()))),
        None => (event.name(), None),
    };
    headers.extend(other_name.map(|(header, name)| (header, name.to_owned())));

    let entries = row.metadata.0.iter().map(|(key, value)| (key.as_str(), Cow::Borrowed(value.as_str())));
    let (mut metadata, other): (BTreeMap<_, _>, BTreeMap<_, _>) =
        entries.partition(|(key, value)| STANDARD_METADATA.contains(key) && !value.contains(is_forbidden));
    headers.extend(TRACE_HEADERS.into_iter().filter_map(|key| Some((key, metadata.get(key)?.to_string()))));
    if !other.is_empty() {
        let in_json =
            |one: char| one.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")).collect();
        metadata.insert(
            OTHER_METADATA,
            escape(&serde_json::to_string(&other).map_err(not_json)?, in_json).into_owned().into(),
        );
    }
    let subject =
        escape(event.stream_id(), |one| one.to_string().bytes().map(|byte| format!("%{byte:02X}")).collect());
    headers.extend((subject != event.stream_id()).then(|| (STREAM_ID, event.stream_id().to_owned())));

    let attributes = EventAttributes {
        subject: &subject,
        streamsequence: row.sequence.to_string(),
        dataversion: row.version,
        metadata,
    };
    let plain = envelope(&row.event_id, service, name, event.recorded_at(), data);
    let mut body = Vec::with_capacity(data.get().len() + 400);
    serde_json::to_writer(&mut body, &Envelope { event: Some(attributes), ..plain }).map_err(not_json)?;
    let route = to.cloned().unwrap_or_else(|| Route::Event(name.to_owned()));
    Ok(Outgoing { route, id: row.event_id.clone(), headers, body, is_announcement: false })
}

pub(in crate::broker) fn write_control(
    service: &str,
    control: &Control,
    route: Route,
) -> serde_json::Result<Outgoing> {
    let now = SystemTime::now();
    let id = EventId::generate(clock::to_micros(now)).0;
    let body = serde_json::to_vec(&envelope(&id, service, control::TYPE, now, control))?;
    Ok(Outgoing { route, id, headers: Vec::new(), body, is_announcement: control.is_announcement() })
}
