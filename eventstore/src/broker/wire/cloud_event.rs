//! Reading a message as an event of some stream.

use serde_json::value::RawValue;

use super::attributes::{self, Attributes, Split, parse_time};
use super::control::{self, Control};
use super::plain_json::PlainJson;
use super::{NAME, PREVIOUS_ID, STREAM_ID, TRACE_HEADERS, WIRE_TYPE, data};
use crate::broker::transport::{Message, STRUCTURED};
use crate::db::StreamKey;
use crate::db::events::EventRow;
use crate::db::row::{Json, Unselected};
use crate::db::subscribers::stream_type_of;
use crate::import::Arrival;
use crate::normalize::json_text::without_bom;
use crate::registry::{Kind, Registry};
use crate::streams::limits;
use crate::text::{is_service_name, shorten, stable_hash};
use crate::vault::subjects_to_seal;
use crate::{SubjectErased, Versioned};

/// Room for the attributes, and for the largest control message.
const ENVELOPE_BYTES: usize = 4 << 20;
const MOST_IN_A_BATCH: usize = 10_000;

pub(in crate::broker) enum Incoming {
    Event(Arrival),
    Control { sender: String, control: Control },
}

/// All that decides how a message reads.
#[derive(Clone)]
pub(in crate::broker) struct Reader {
    pub(in crate::broker) registry: &'static Registry,
    pub(in crate::broker) max_payload_bytes: usize,
    pub(in crate::broker) mappings: Vec<PlainJson>,
}

impl Reader {
    /// Base64 takes a third more.
    fn is_too_large(&self, message: &Message) -> bool {
        message.body.len() > self.max_payload_bytes.saturating_mul(2).saturating_add(ENVELOPE_BYTES)
    }

    fn mapping_for(&self, message: &Message) -> Option<&PlainJson> {
        let mapping = self.mappings.iter().find(|mapping| mapping.takes(message));
        mapping.filter(|_| !attributes::is_structured(message) && attributes::in_headers(message).is_empty())
    }

    /// A message for each event of a batch, so that a bad one goes to the quarantine alone. `None` if it is no batch.
    pub(in crate::broker) fn unpack(&self, message: &Message) -> Option<Vec<Message>> {
        let start =
            message.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&message.body).trim_ascii_start();
        if !start.starts_with(b"[")
            || self.is_too_large(message)
            || self.mapping_for(message).is_some()
            || !attributes::in_headers(message).is_empty()
        {
            return None;
        }
        let events: Vec<&RawValue> =
            serde_json::from_str(without_bom(std::str::from_utf8(&message.body).ok()?)).ok()?;
        let is_batch = attributes::content_type(message).contains("cloudevents-batch")
            || (!events.is_empty() && events.iter().all(|event| event.get().starts_with('{')));
        let headers = message.headers.iter().filter(|(name, _)| TRACE_HEADERS.contains(&name.as_str()));
        let single = |event: &&RawValue| Message {
            routing_key: message.routing_key.clone(),
            content_type: STRUCTURED.to_owned(),
            headers: headers
                .clone()
                .filter(|(_, value)| value.len() <= 512)
                .map(|(name, value)| (name.clone(), value.clone()))
                .collect(),
            properties: message.properties.clone(),
            body: event.get().into(),
        };
        (is_batch && events.len() <= MOST_IN_A_BATCH).then(|| events.iter().map(single).collect())
    }

    fn split<'a>(&self, message: &'a Message) -> Split<'a> {
        match self.mapping_for(message) {
            Some(mapping) => mapping.split(message, self.registry),
            None if attributes::content_type(message).contains("cloudevents-batch") => {
                Err(format!("a batch must be a JSON list of at most {MOST_IN_A_BATCH} events"))
            }
            None => attributes::split(message),
        }
    }

    /// Who sent a message, as far as that can be told however broken the rest of it is.
    pub(in crate::broker) fn source_of(&self, message: &Message) -> Option<String> {
        match self.mapping_for(message) {
            Some(mapping) => Some(mapping.source.clone()),
            None => attributes::split(message).ok()?.0.required("source").ok(),
        }
    }

    /// The error is the reason for the quarantine.
    pub(in crate::broker) fn parse(&self, message: &Message, now: i64) -> Result<Incoming, String> {
        if self.is_too_large(message) {
            return Err(format!(
                "the message has {} bytes, too large for the payload limit of {}; raise `max_payload_bytes`, then retry",
                message.body.len(),
                self.max_payload_bytes
            ));
        }
        let (mut attributes, data) = self.split(message)?;
        let version = attributes.required("specversion")?;
        if version.split('.').next() != Some("1") {
            return Err(format!(
                "`specversion` is {:?}; only CloudEvents 1.x is read",
                shorten(&version, 40)
            ));
        }
        let (event_id, source, kind) =
            (attributes.required("id")?, attributes.required("source")?, attributes.required("type")?);
        if kind == control::TYPE {
            let control = Control::parse(&data)
                .map_err(|reason| format!("the control message is malformed: {reason}"))?;
            return match is_service_name(&source) {
                true => Ok(Incoming::Control { sender: source, control }),
                false => Err(format!("the control message's `source`, {source:?}, is no service name")),
            };
        }
        let Naming { name, version, keeps_sequence } = self.name(message, kind);
        // No other attribute may stand in, since somebody else would be erased.
        if name == SubjectErased::NAME && attributes.0.get("subject").is_none_or(String::is_empty) {
            return Err("an erasure needs a `subject`".to_owned());
        }
        let stream = StreamKey::new(stream_type_of(&name), stream_id(message, &mut attributes, &source)?)
            .imported_from(source);
        limits::check_id("stream type, which is `type` up to its first dot,", stream.stream_type())?;
        limits::check_payload(&name, data.len(), self.max_payload_bytes)?;
        data::check_depth(&data)?;
        subjects_to_seal(&data)?;
        let payload = match name == SubjectErased::NAME {
            // Its `subject` says it all, so another language need not repeat that in the data.
            true => serde_json::json!({ "subject": stream.stream_id() }).to_string(),
            false => data.into_owned(),
        };

        // The year 1 is how Go says that there is no time.
        let time = attributes
            .optional("time")
            .filter(|time| !time.starts_with("0001-"))
            .map(|time| parse_time(&time))
            .transpose()?;
        let sequence = attributes.number("streamsequence", 1 << 62)?.filter(|_| keeps_sequence).unwrap_or(0);
        let version =
            attributes.number("dataversion", i32::MAX.into())?.map_or(version, |version| version as u32);
        for (name, value) in TRACE_HEADERS.into_iter().filter_map(|name| message.headers.get_key_value(name))
        {
            attributes.0.entry(name.clone()).or_insert_with(|| value.clone());
        }
        let previous_id = message
            .headers
            .get(PREVIOUS_ID)
            .filter(|id| sequence > 1 && limits::check_id(PREVIOUS_ID, id).is_ok());
        let event = EventRow {
            position: None,
            stream,
            sequence,
            event_id,
            name,
            version,
            recorded_at: time.unwrap_or(now),
            metadata: Json(attributes.into_metadata()?),
            payload,
            previous_id: Unselected(previous_id.cloned()),
        };
        Ok(Incoming::Event(Arrival { event, has_time: time.is_some() }))
    }

    fn name(&self, message: &Message, kind: String) -> Naming {
        let header =
            |name: &str| message.headers.get(name).filter(|text| limits::check_id(name, text).is_ok());
        let (wire_type, own_name) =
            (header(WIRE_TYPE).unwrap_or(&kind), header(NAME).or(header(WIRE_TYPE).and(Some(&kind))));
        let family = self
            .registry
            .family(Kind::Event, wire_type)
            .filter(|family| family.wire_types().contains(wire_type.as_str()));
        let is_same_stream =
            |stream_type: Option<&str>| own_name.is_none_or(|name| stream_type == Some(stream_type_of(name)));
        // What was asked for must go into the stream that lacked it.
        match family.filter(|family| header(WIRE_TYPE).is_none() || is_same_stream(family.current.stream)) {
            Some(family) => Naming {
                name: family.current.name.to_owned(),
                version: family.version_of(wire_type),
                keeps_sequence: is_same_stream(family.current.stream),
            },
            None => Naming { name: own_name.unwrap_or(&kind).clone(), version: 1, keeps_sequence: true },
        }
    }
}

/// What an event is stored as.
struct Naming {
    name: String,
    /// Unless the message says otherwise.
    version: u32,
    /// A sequence means nothing in a stream type other than the producer's.
    keeps_sequence: bool,
}

fn stream_id(message: &Message, attributes: &mut Attributes, source: &str) -> Result<String, String> {
    let subject = message.headers.get(STREAM_ID).cloned().or(attributes.optional("subject"));
    let id = subject.or_else(|| attributes.0.get("partitionkey").cloned()).filter(|id| !id.is_empty());
    match id.unwrap_or_else(|| source.to_owned()) {
        id if id.contains('\0') => {
            Err("the `subject` holds a NUL character, which databases cannot store".to_owned())
        }
        id if id.len() <= limits::IMPORTED_STREAM_ID_BYTES => Ok(id),
        id => {
            let short =
                format!("{}~{:016x}", &id[..id.floor_char_boundary(200)], stable_hash([id.as_bytes()]));
            attributes.0.insert("subject".to_owned(), id);
            Ok(short)
        }
    }
}
