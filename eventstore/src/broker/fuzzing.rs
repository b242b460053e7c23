//! The parsers of messages and of imported lines, for fuzzers.

use std::collections::BTreeMap;

use super::transport::{EXCHANGE, Message};
use super::wire::cloud_event::Reader;
use super::wire::lines;
use super::{Locator, PlainJson};
use crate::runtime::DEFAULT_PAYLOAD_BYTES;
use crate::streams::Recorded;
use crate::{Normalizer, Registry};

/// Feeds bytes to the parsers of the wire format, as a fuzzer needs to. Gives whether they were read.
pub fn parse_message(content_type: &str, headers: BTreeMap<String, String>, body: &[u8]) -> bool {
    let message =
        Message { content_type: content_type.to_owned(), headers, body: body.to_vec(), ..Default::default() };
    let mapping =
        PlainJson::new("other", "other", ["#"]).name(Locator::json("/name")).stream_id(Locator::json("/id"));
    let plain = Message { properties: [(EXCHANGE.to_owned(), "other".to_owned())].into(), ..message.clone() };
    Registry::linked().is_ok_and(|registry| {
        let reader = Reader { registry, max_payload_bytes: DEFAULT_PAYLOAD_BYTES, mappings: vec![mapping] };
        let all = reader.unpack(&message).unwrap_or(vec![message]).into_iter().chain([plain]);
        all.filter(|message| reader.parse(message, 0).is_ok()).count() > 0
    })
}

/// Reads a line as `import` does, and gives it as `export` would write it.
pub fn rewrite_line(line: &[u8]) -> Result<String, String> {
    let normalizer = Normalizer::new().map_err(|error| error.to_string())?;
    let event = lines::read(line, normalizer.registry, DEFAULT_PAYLOAD_BYTES, 0)?.event;
    let event =
        Recorded::new(crate::db::events::EventRow { sequence: event.sequence.max(1), ..event }, &normalizer);
    Ok(lines::write("service", &event)?.get().to_owned())
}
