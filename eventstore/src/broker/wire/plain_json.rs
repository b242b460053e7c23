//! Messages from a producer that knows nothing of CloudEvents.

use std::collections::BTreeMap;

use serde_json::Value;
use serde_json::value::RawValue;

use super::attributes::{Attributes, Split};
use super::data;
use crate::broker::transport::{EXCHANGE, Message};
use crate::normalize::json_text::parse_exact;
use crate::normalize::marked::{MARKER, Marker};
use crate::registry::{Kind, Registry};
use crate::streams::limits::check_id;
use crate::streams::trace_context::CORRELATION_ID;

const PROPERTIES: [&str; 6] = ["app_id", "correlation_id", "message_id", "reply_to", "type", "user_id"];

/// Where in a message something is found.
#[derive(Clone, Debug)]
pub struct Locator(Place);

#[derive(Clone, Debug)]
enum Place {
    RoutingKey,
    Property(String),
    Header(String),
    Json(String),
    Fixed(String),
}

impl Locator {
    /// The whole routing key.
    pub fn routing_key() -> Self {
        Self(Place::RoutingKey)
    }

    /// An AMQP property: `type`, `message_id`, `correlation_id`, `app_id`, `user_id` or `reply_to`.
    pub fn property(name: impl Into<String>) -> Self {
        Self(Place::Property(name.into()))
    }

    /// An AMQP header.
    pub fn header(name: impl Into<String>) -> Self {
        Self(Place::Header(name.into()))
    }

    /// A text or a whole number in the body, by a JSON pointer such as `/order/id`.
    pub fn json(pointer: impl Into<String>) -> Self {
        Self(Place::Json(pointer.into()))
    }

    /// This text, for every message.
    pub fn fixed(text: impl Into<String>) -> Self {
        Self(Place::Fixed(text.into()))
    }

    fn find(&self, what: &str, message: &Message, body: &Value) -> Result<String, String> {
        let (found, place) = match &self.0 {
            Place::RoutingKey => (Some(message.routing_key.clone()), "the routing key".to_owned()),
            Place::Property(name) => {
                (message.properties.get(name).cloned(), format!("the property `{name}`"))
            }
            Place::Header(name) => (message.headers.get(name).cloned(), format!("the header {name:?}")),
            Place::Fixed(text) => (Some(text.clone()), "the mapping".to_owned()),
            Place::Json(pointer) => {
                let text = |value: &Value| {
                    value
                        .as_str()
                        .map(str::to_owned)
                        .or((value.is_i64() || value.is_u64()).then(|| value.to_string()))
                };
                (body.pointer(pointer).and_then(text), format!("{pointer:?} in the body"))
            }
        };
        found
            .filter(|text| !text.is_empty())
            .ok_or_else(|| format!("{place} gives no {what}; correct the `plain_json` mapping, then retry"))
    }

    fn check(&self) -> Result<(), String> {
        match &self.0 {
            Place::Property(name) if !PROPERTIES.contains(&name.as_str()) => {
                Err(format!("{name:?} is none of the AMQP properties {}", PROPERTIES.join(", ")))
            }
            Place::Json(pointer) if !pointer.starts_with('/') => {
                Err(format!("{pointer:?} is no JSON pointer; write it as in /order/id"))
            }
            _ => Ok(()),
        }
    }
}

/// How one producer's plain JSON messages become events. Give it to [`RabbitMq::plain_json`](crate::RabbitMq::plain_json).
#[derive(Clone, Debug)]
#[must_use]
pub struct PlainJson {
    pub(super) source: String,
    pub(in crate::broker) exchange: String,
    pub(in crate::broker) routing_keys: Vec<String>,
    /// Whether `exchange` is the one that the services share.
    pub(in crate::broker) is_shared_exchange: bool,
    name: Locator,
    stream_id: Option<Locator>,
    message_id: Option<Locator>,
}

impl PlainJson {
    /// Takes the messages that `exchange`, which must exist, routes by these keys. Their streams are imported from `source`.
    pub fn new<S: Into<String>>(
        source: impl Into<String>,
        exchange: impl Into<String>,
        routing_keys: impl IntoIterator<Item = S>,
    ) -> Self {
        Self {
            source: source.into(),
            exchange: exchange.into(),
            routing_keys: routing_keys.into_iter().map(Into::into).collect(),
            is_shared_exchange: false,
            name: Locator::routing_key(),
            stream_id: None,
            message_id: None,
        }
    }

    /// Where the event's name or `wire_type` is; in the routing key by default.
    pub fn name(self, locator: Locator) -> Self {
        Self { name: locator, ..self }
    }

    /// Where the stream id is. By default each stream type has one stream, named after the source.
    pub fn stream_id(self, locator: Locator) -> Self {
        Self { stream_id: Some(locator), ..self }
    }

    /// Where the id is by which a repeat is known; in the property `message_id` by default.
    /// If that default finds none, a message that comes twice takes effect twice.
    pub fn message_id(self, locator: Locator) -> Self {
        Self { message_id: Some(locator), ..self }
    }

    pub(in crate::broker) fn check(&self, service: &str) -> Result<(), String> {
        check_id("source", &self.source)?;
        check_id("exchange", &self.exchange)?;
        if self.source == service {
            return Err(format!("the source {service:?} is this service's own name; name the producer"));
        } else if self.routing_keys.is_empty() || self.routing_keys.iter().any(|key| key.len() > 255) {
            return Err("give at least one routing key, of up to 255 bytes; `#` takes everything".to_owned());
        }
        [&self.name].into_iter().chain(&self.stream_id).chain(&self.message_id).try_for_each(Locator::check)
    }

    pub(super) fn takes(&self, message: &Message) -> bool {
        let matches = |pattern: &String| {
            matches_topic(
                &Vec::from_iter(pattern.split('.')),
                &Vec::from_iter(message.routing_key.split('.')),
            )
        };
        message
            .properties
            .get(EXCHANGE)
            .map_or(self.is_shared_exchange, |exchange| *exchange == self.exchange)
            && self.routing_keys.iter().any(matches)
    }

    pub(super) fn split<'a>(&self, message: &'a Message, registry: &Registry) -> Split<'a> {
        let (mut data, is_text) = data::from_bytes(&message.body, "")?;
        if is_text {
            return Err("the body is not JSON".to_owned());
        }
        data::check_depth(&data)?;
        let mut body = parse_exact(&data).map_err(|error| format!("the body is not JSON: {error}"))?;
        let id = match &self.message_id {
            Some(locator) => locator.find("message id", message, &body)?,
            None => message
                .properties
                .get("message_id")
                .filter(|id| !id.is_empty())
                .cloned()
                .unwrap_or_else(|| uuid::Uuid::now_v7().to_string()),
        };
        let mut attributes = vec![
            ("specversion", "1.0".to_owned()),
            ("id", id),
            ("source", self.source.clone()),
            ("type", self.name.find("name", message, &body)?),
        ];
        if let Some(locator) = &self.stream_id {
            attributes.push(("subject", locator.find("stream id", message, &body)?));
        }
        attributes.extend(message.properties.get("correlation_id").map(|id| (CORRELATION_ID, id.clone())));
        let marker =
            Marker::take(&mut body).map_err(|error| format!("its `{MARKER}` is malformed: {error}"))?;
        // The event may be a wrapper around a normalized value, whose marker this is.
        if let Some(Marker { version, .. }) =
            marker.filter(|marker| registry.family(Kind::Value, &marker.name).is_none())
        {
            attributes.push(("dataversion", version.to_string()));
            data = without_marker(&data).map_err(|error| format!("the body is not JSON: {error}"))?.into();
        }
        Ok((Attributes(attributes.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()), data))
    }
}

/// Raw values keep the numbers exact.
fn without_marker(object: &str) -> serde_json::Result<String> {
    let mut members: BTreeMap<String, &RawValue> = serde_json::from_str(object)?;
    members.remove(MARKER);
    serde_json::to_string(&members)
}

/// AMQP's rule: `*` stands for one word, and `#` for any number.
fn matches_topic(pattern: &[&str], words: &[&str]) -> bool {
    // For each number of words, whether the pattern so far covers exactly those.
    let mut covers = Vec::from_iter((0..=words.len()).map(|count| count == 0));
    for part in pattern {
        let step = |count: usize| match *part {
            "#" => covers[..=count].contains(&true),
            _ => count > 0 && covers[count - 1] && (*part == "*" || *part == words[count - 1]),
        };
        covers = (0..=words.len()).map(step).collect();
    }
    covers[words.len()]
}

#[cfg(test)]
mod tests {
    #[test]
    fn routing_keys_match_as_in_a_topic_exchange() {
        let matches = |pattern: &str, key: &str| {
            super::matches_topic(&Vec::from_iter(pattern.split('.')), &Vec::from_iter(key.split('.')))
        };
        assert!(
            matches("#", "") && matches("a.#", "a") && matches("a.#.d", "a.b.c.d") && matches("*.b", "a.b")
        );
        assert!(
            !matches("a.*", "a") && !matches("a.*", "a.b.c") && !matches("a", "ab") && !matches("#.b", "b.a")
        );
    }
}
