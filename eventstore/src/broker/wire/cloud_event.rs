//! CloudEvents 1.0: written in structured mode, read in that and in binary mode.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::SystemTime;

use base64::Engine;
use serde::Serialize;
use serde_json::value::RawValue;

use super::control::{self, Control};
use crate::broker::transport::{Message, Outgoing, PREVIOUS_ID, Route};
use crate::db::StreamKey;
use crate::db::events::EventRow;
use crate::db::row::{Json, Unselected};
use crate::db::subscribers::stream_type_of;
use crate::import::Arrival;
use crate::normalize::json_text::{MAX_DEPTH, outside_strings, without_bom};
use crate::runtime::clock;
use crate::streams::trace_context::{CAUSATION_ID, CORRELATION_ID, TRACEPARENT, TRACESTATE};
use crate::streams::{EventId, Recorded, limits};
use crate::text::{is_service_name, shorten};
use crate::vault::subjects_to_seal;
use crate::{SubjectErased, Versioned};

/// The metadata that has attributes of its own. The rest is one attribute, since names are restricted.
const STANDARD_METADATA: [&str; 4] = [TRACEPARENT, TRACESTATE, CORRELATION_ID, CAUSATION_ID];
const OTHER_METADATA: &str = "eventmetadata";
const HEADER_PREFIXES: [&str; 4] = ["ce-", "ce_", "cloudevents:", "cloudevents_"];
/// Room for the attributes, and for the largest control message.
const ENVELOPE_BYTES: usize = 4 << 20;
const MAX_ATTRIBUTES: usize = 128;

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

pub(in crate::broker) fn write_event(
    service: &str,
    event: &Recorded,
    route: Route,
) -> Result<Outgoing, String> {
    let payload = event.clear_payload().map_err(|error| error.to_string())?;
    write_row(service, event.row(), payload, route)
        .map_err(|error| format!("the stored payload is not JSON: {error}"))
}

fn write_row(service: &str, event: &EventRow, payload: &str, route: Route) -> serde_json::Result<Outgoing> {
    let entries = event.metadata.0.iter().map(|(key, value)| (key.as_str(), Cow::Borrowed(value.as_str())));
    let (mut metadata, other): (BTreeMap<_, _>, BTreeMap<_, _>) =
        entries.partition(|(key, _)| STANDARD_METADATA.contains(key));
    if !other.is_empty() {
        metadata.insert(OTHER_METADATA, serde_json::to_string(&other)?.into());
    }
    let attributes = EventAttributes {
        subject: event.stream.stream_id(),
        streamsequence: event.sequence.to_string(),
        dataversion: event.version,
        metadata,
    };
    let data: &RawValue = serde_json::from_str(payload)?;
    let plain = envelope(&event.event_id, service, &event.name, clock::from_micros(event.recorded_at), data);
    let mut body = Vec::with_capacity(payload.len() + 400);
    serde_json::to_writer(&mut body, &Envelope { event: Some(attributes), ..plain })?;
    Ok(Outgoing {
        route,
        id: event.event_id.clone(),
        previous_id: event.previous_id.0.clone(),
        body,
        is_announcement: false,
    })
}

pub(in crate::broker) fn write_control(
    service: &str,
    control: &Control,
    route: Route,
) -> serde_json::Result<Outgoing> {
    let now = SystemTime::now();
    let id = EventId::generate(clock::to_micros(now)).0;
    let body = serde_json::to_vec(&envelope(&id, service, control::TYPE, now, control))?;
    Ok(Outgoing { route, id, previous_id: None, body, is_announcement: control.is_announcement() })
}

pub(in crate::broker) enum Incoming {
    Event(Arrival),
    Control { sender: String, control: Control },
}

/// The error is the reason for the quarantine.
pub(in crate::broker) fn parse(
    message: &Message,
    max_payload_bytes: usize,
    now: i64,
) -> Result<Incoming, String> {
    // Base64 takes a third more.
    if message.body.len() > max_payload_bytes.saturating_mul(2).saturating_add(ENVELOPE_BYTES) {
        return Err(format!(
            "the message has {} bytes, too large for the payload limit of {max_payload_bytes}; raise `max_payload_bytes`, then retry",
            message.body.len()
        ));
    }
    let body =
        std::str::from_utf8(&message.body).map_err(|error| format!("the body is not UTF-8 JSON: {error}"))?;
    let (mut attributes, data) = split(message, without_bom(body))?;

    let version = attributes.required("specversion")?;
    if version.split('.').next() != Some("1") {
        return Err(format!("`specversion` is {:?}; only CloudEvents 1.x is read", shorten(&version, 40)));
    }
    let (event_id, source, name) =
        (attributes.required("id")?, attributes.required("source")?, attributes.required("type")?);
    if name == control::TYPE {
        let control =
            Control::parse(&data).map_err(|reason| format!("the control message is malformed: {reason}"))?;
        return match is_service_name(&source) {
            true => Ok(Incoming::Control { sender: source, control }),
            false => Err(format!("the control message's `source`, {source:?}, is no service name")),
        };
    }
    let stream = StreamKey::new(stream_type_of(&name), attributes.required("subject")?).imported_from(source);
    limits::check_id("stream type, which is `type` up to its first dot,", stream.stream_type())?;
    limits::check_payload(&name, data.len(), max_payload_bytes)?;
    check_depth(&data)?;
    subjects_to_seal(&data)?;
    // Its `subject` says it all, so another language need not repeat that in the data.
    let data = if name == SubjectErased::NAME {
        serde_json::json!({ "subject": stream.stream_id() }).to_string().into()
    } else {
        data
    };

    let time = attributes.0.remove("time").map(|time| parse_time(&time)).transpose()?;
    let sequence = attributes.number("streamsequence", 1 << 62)?.unwrap_or(0);
    let version = attributes.number("dataversion", i32::MAX.into())?.unwrap_or(1) as u32;
    let metadata = Json(attributes.into_metadata()?);
    let previous_id = message
        .headers
        .get(PREVIOUS_ID)
        .filter(|id| sequence > 1 && limits::check_id(PREVIOUS_ID, id).is_ok());
    let recorded_at = time.unwrap_or(now);
    let event = EventRow {
        position: None,
        stream,
        sequence,
        event_id,
        name,
        version,
        recorded_at,
        metadata,
        payload: data.into_owned(),
        previous_id: Unselected(previous_id.cloned()),
    };
    Ok(Incoming::Event(Arrival { event, has_time: time.is_some() }))
}

/// Who sent a message, as far as that can be told however broken the rest of it is.
pub(in crate::broker) fn source_of(message: &Message, body: &str) -> Option<String> {
    split(message, without_bom(body)).ok()?.0.required("source").ok()
}

/// By lower-case name, as text.
struct Attributes(BTreeMap<String, String>);

/// The attributes, and the data as valid JSON.
fn split<'a>(message: &Message, body: &'a str) -> Result<(Attributes, Cow<'a, str>), String> {
    let mut content_type = message.content_type.trim().to_ascii_lowercase();
    let mut in_headers = BTreeMap::new();
    for (name, value) in &message.headers {
        let name = name.to_ascii_lowercase();
        if let Some(attribute) = HEADER_PREFIXES.iter().find_map(|prefix| name.strip_prefix(prefix)) {
            in_headers.insert(attribute.to_owned(), value.clone());
        } else if name == "content-type" && content_type.is_empty() {
            content_type = value.trim().to_ascii_lowercase();
        }
    }
    if content_type.starts_with("application/cloudevents-batch") {
        return Err("batches of CloudEvents are not read; send one event in each message".to_owned());
    }
    if in_headers.is_empty() || content_type.starts_with("application/cloudevents") {
        return structured(body);
    }
    // Tracing libraries put these beside the attributes, not among them.
    for name in [TRACEPARENT, TRACESTATE] {
        if let Some(value) = message.headers.get(name) {
            in_headers.entry(name.to_owned()).or_insert_with(|| value.clone());
        }
    }
    Ok((Attributes(in_headers), valid_json(body)?.into()))
}

fn structured(body: &str) -> Result<(Attributes, Cow<'_, str>), String> {
    let members: BTreeMap<String, &RawValue> = serde_json::from_str(body).map_err(|error| {
        format!("the body is not JSON in the form of a CloudEvent, and there are no `ce-` headers: {error}")
    })?;
    if members.len() > MAX_ATTRIBUTES {
        return Err(format!("the event has {} attributes; the limit is {MAX_ATTRIBUTES}", members.len()));
    }
    let (mut attributes, mut data) = (BTreeMap::new(), Cow::Borrowed("null"));
    for (mut name, value) in members {
        name.make_ascii_lowercase();
        match value.get() {
            "null" => {}
            raw if name == "data" => data = raw.into(),
            raw if raw.starts_with('"') => {
                let text = serde_json::from_str(raw)
                    .map_err(|error| format!("the attribute {name:?} is not valid text: {error}"))?;
                attributes.insert(name, text);
            }
            raw => drop(attributes.insert(name, raw.to_owned())),
        }
    }
    if let Some(encoded) = attributes.remove("data_base64") {
        let bytes = base64::engine::general_purpose::STANDARD_NO_PAD.decode(encoded.trim_end_matches('='));
        let text = bytes
            .ok()
            .and_then(|bytes| String::from_utf8(bytes).ok())
            .ok_or("`data_base64` is not UTF-8 in Base64")?;
        if data != "null" {
            return Err("the event has both `data` and `data_base64`; send one".to_owned());
        }
        data = valid_json(without_bom(&text))?.to_owned().into();
    }
    Ok((Attributes(attributes), data))
}

fn valid_json(text: &str) -> Result<&str, String> {
    if text.trim().is_empty() {
        return Ok("null");
    }
    serde_json::from_str::<&RawValue>(text)
        .map(RawValue::get)
        .map_err(|error| format!("the data is not JSON: {error}"))
}

fn check_depth(data: &str) -> Result<(), String> {
    let mut depth = 0_usize;
    for (_, byte) in outside_strings(data) {
        match byte {
            b'[' | b'{' if depth == MAX_DEPTH => {
                return Err(format!("the data nests deeper than {MAX_DEPTH} levels"));
            }
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    Ok(())
}

fn parse_time(text: &str) -> Result<i64, String> {
    // The AMQP binding counts milliseconds. With fewer digits it could be seconds, and nobody can tell.
    let time = match text.trim().parse::<i64>() {
        Ok(milliseconds @ 100_000_000_000..) => jiff::Timestamp::from_millisecond(milliseconds),
        _ => text.trim().parse(),
    };
    let time = time.map_err(|_| {
        format!(
            "`time` is {:?}; write it as RFC 3339 with an offset, such as 2026-01-31T12:00:00Z",
            shorten(text, 60)
        )
    })?;
    Ok(clock::to_micros(clock::from_micros(time.as_microsecond())))
}

impl Attributes {
    fn required(&mut self, name: &str) -> Result<String, String> {
        let text = self.0.remove(name).ok_or_else(|| format!("the attribute `{name}` is missing"))?;
        limits::check_id(name, &text).map(|()| text)
    }

    /// Some encoders write every number as a float, so `3.0` is read too.
    fn number(&mut self, name: &str, max: i64) -> Result<Option<i64>, String> {
        let Some(text) = self.0.remove(name) else { return Ok(None) };
        let trimmed = text.trim();
        let number = trimmed
            .strip_suffix(".0")
            .unwrap_or(trimmed)
            .parse()
            .ok()
            .filter(|number| (1..=max).contains(number));
        number.map(Some).ok_or_else(|| {
            format!("`{name}` is {:?}; it must be a whole number from 1 to {max}", shorten(&text, 40))
        })
    }

    /// Attributes that this library has no use for are kept for the handlers.
    fn into_metadata(mut self) -> Result<BTreeMap<String, String>, String> {
        self.0.remove("datacontenttype");
        if let Some(packed) = self.0.remove(OTHER_METADATA) {
            let other: BTreeMap<String, String> = serde_json::from_str(&packed)
                .map_err(|error| format!("`{OTHER_METADATA}` is not a JSON object of strings: {error}"))?;
            self.0.extend(other);
        }
        limits::check_metadata(&self.0).map(|()| self.0)
    }
}
