//! Finding a CloudEvent's attributes and data in a message, in structured or in binary mode.

use std::borrow::Cow;
use std::collections::BTreeMap;

use base64::Engine;
use serde_json::value::RawValue;

use super::{OTHER_METADATA, data};
use crate::broker::transport::Message;
use crate::normalize::json_text::without_bom;
use crate::runtime::clock;
use crate::streams::limits;
use crate::text::shorten;

const HEADER_PREFIXES: [&str; 4] = ["ce-", "ce_", "cloudevents:", "cloudevents_"];
const MAX_ATTRIBUTES: usize = 128;
const CONTENT_TYPE: &str = "datacontenttype";

/// By lower-case name, as text.
pub(super) struct Attributes(pub(super) BTreeMap<String, String>);

/// The data is valid JSON.
pub(super) type Split<'a> = Result<(Attributes, Cow<'a, str>), String>;

pub(super) fn content_type(message: &Message) -> &str {
    let header = || message.headers.iter().find(|(name, _)| name.eq_ignore_ascii_case("content-type"));
    Some(message.content_type.trim())
        .filter(|own| !own.is_empty())
        .or_else(|| Some(header()?.1.trim()))
        .unwrap_or_default()
}

pub(super) fn is_structured(message: &Message) -> bool {
    content_type(message).to_ascii_lowercase().starts_with("application/cloudevents")
}

/// Empty unless the message is in binary mode.
pub(super) fn in_headers(message: &Message) -> BTreeMap<String, String> {
    let headers = || message.headers.iter().map(|(name, value)| (name.to_ascii_lowercase(), value));
    let prefixed = |(name, value): (String, &String)| {
        Some((HEADER_PREFIXES.iter().find_map(|prefix| name.strip_prefix(prefix))?.to_owned(), value.clone()))
    };
    // Knative uses no prefix. An attribute's name has only letters and digits.
    let has_no_prefix = headers().any(|(name, _)| name == "specversion");
    let bare =
        headers().filter(|(name, _)| has_no_prefix && name.bytes().all(|byte| byte.is_ascii_alphanumeric()));
    bare.map(|(name, value)| (name, value.clone())).chain(headers().filter_map(prefixed)).collect()
}

pub(super) fn split(message: &Message) -> Split<'_> {
    let mut attributes = Attributes(in_headers(message));
    if attributes.0.is_empty() {
        return structured(&message.body);
    } else if is_structured(message) {
        // The content type may also be that of the data, when an event carries another.
        match structured(&message.body) {
            Ok(whole)
                if !attributes.0.contains_key("id") || whole.0.0.get("id") == attributes.0.get("id") =>
            {
                return Ok(whole);
            }
            _ => {}
        }
    }
    if !attributes.0.contains_key(CONTENT_TYPE) {
        attributes.0.insert(CONTENT_TYPE.to_owned(), content_type(message).to_owned());
    }
    let data = attributes.read_data(&message.body)?;
    Ok((attributes, data))
}

fn structured(body: &[u8]) -> Split<'_> {
    let body = std::str::from_utf8(body)
        .map_err(|error| format!("the body is binary, and not UTF-8 JSON: {error}"))?;
    let members: BTreeMap<String, &RawValue> = serde_json::from_str(without_bom(body)).map_err(|error| {
        format!("the body is not JSON in the form of a CloudEvent, and there are no `ce-` headers: {error}. For other messages, see `plain_json`")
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
    let mut attributes = Attributes(attributes);
    if let Some(encoded) = attributes.0.remove("data_base64") {
        if data != "null" {
            return Err("the event has both `data` and `data_base64`; send one".to_owned());
        }
        let bytes = base64::engine::general_purpose::STANDARD_NO_PAD.decode(encoded.trim_end_matches('='));
        let bytes = bytes.map_err(|_| "`data_base64` is meant for binary data, and is not Base64")?;
        data = attributes.read_data(&bytes)?.into_owned().into();
    } else {
        attributes.0.retain(|name, value| name != CONTENT_TYPE || !data::is_json(value));
    }
    Ok((attributes, data))
}

pub(super) fn parse_time(text: &str) -> Result<i64, String> {
    // The AMQP binding counts milliseconds. With fewer digits it could be seconds, and nobody can tell.
    let time = match text.trim().parse::<i64>() {
        Ok(milliseconds @ 100_000_000_000..) => jiff::Timestamp::from_millisecond(milliseconds),
        // Go prints a time with its zone after the offset.
        _ => text.trim().trim_end_matches(" UTC").replacen(" +", "+", 1).parse(),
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
    /// The content type is kept only for data that is not JSON.
    fn read_data<'a>(&mut self, bytes: &'a [u8]) -> Result<Cow<'a, str>, String> {
        let content_type = self.0.remove(CONTENT_TYPE).unwrap_or_default();
        let (data, is_text) = data::from_bytes(bytes, &content_type)?;
        if is_text {
            let content_type = if content_type.is_empty() { "text/plain".to_owned() } else { content_type };
            self.0.insert(CONTENT_TYPE.to_owned(), content_type);
        }
        Ok(data)
    }

    /// An empty one counts as absent.
    pub(super) fn optional(&mut self, name: &str) -> Option<String> {
        self.0.remove(name).filter(|text| !text.is_empty())
    }

    pub(super) fn required(&mut self, name: &str) -> Result<String, String> {
        let text = self.0.remove(name).ok_or_else(|| format!("the attribute `{name}` is missing"))?;
        limits::check_id(name, &text).map(|()| text)
    }

    /// Some encoders write every number as a float, so `3.0` is read too.
    pub(super) fn number(&mut self, name: &str, max: i64) -> Result<Option<i64>, String> {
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
    pub(super) fn into_metadata(mut self) -> Result<BTreeMap<String, String>, String> {
        if let Some(packed) = self.0.remove(OTHER_METADATA) {
            let other: BTreeMap<String, String> = serde_json::from_str(&packed)
                .map_err(|error| format!("`{OTHER_METADATA}` is not a JSON object of strings: {error}"))?;
            self.0.extend(other);
        }
        limits::check_metadata(&self.0).map(|()| self.0)
    }
}
