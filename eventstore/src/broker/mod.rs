//! Between services: the relay, the inbox, and catching up on what the broker loses.

mod catch_up;
mod connection;
mod error;
mod inbox;
mod monitor;
mod privacy;
mod queries;
mod rabbitmq;
mod relay;
mod routing;
mod session;
mod settings;
mod transport;
mod wire;

pub use rabbitmq::RabbitMq;
pub(crate) use session::Session;
pub(crate) use settings::Settings;
pub use wire::plain_json::{Locator, PlainJson};

/// Feeds bytes to the parsers of the wire format, as a fuzzer needs to. Gives whether they were read.
#[cfg(feature = "_fuzz")]
pub fn parse_message(
    content_type: &str,
    headers: std::collections::BTreeMap<String, String>,
    body: &[u8],
) -> bool {
    let message = crate::db::quarantine::Message {
        content_type: content_type.to_owned(),
        headers,
        body: body.to_vec(),
        ..Default::default()
    };
    let mapping =
        PlainJson::new("other", "other", ["#"]).name(Locator::json("/name")).stream_id(Locator::json("/id"));
    let plain = crate::db::quarantine::Message {
        properties: [(transport::EXCHANGE.to_owned(), "other".to_owned())].into(),
        ..message.clone()
    };
    crate::Registry::linked().is_ok_and(|registry| {
        let reader = wire::cloud_event::Reader {
            registry,
            max_payload_bytes: crate::runtime::DEFAULT_PAYLOAD_BYTES,
            mappings: vec![mapping],
        };
        let all = reader.unpack(&message).unwrap_or(vec![message]).into_iter().chain([plain]);
        all.filter(|message| reader.parse(message, 0).is_ok()).count() > 0
    })
}
