//! Between services: the relay, the inbox, and catching up on what the broker loses.

#![cfg_attr(not(feature = "rabbitmq"), allow(dead_code, reason = "the command needs only the wire format"))]

#[cfg(feature = "rabbitmq")]
mod catch_up;
#[cfg(feature = "rabbitmq")]
mod connection;
#[cfg(feature = "rabbitmq")]
mod error;
#[cfg(feature = "rabbitmq")]
mod inbox;
#[cfg(feature = "rabbitmq")]
mod monitor;
#[cfg(feature = "rabbitmq")]
mod privacy;
#[cfg(feature = "rabbitmq")]
mod queries;
#[cfg(feature = "rabbitmq")]
mod rabbitmq;
#[cfg(feature = "rabbitmq")]
mod relay;
#[cfg(feature = "rabbitmq")]
mod routing;
#[cfg(feature = "rabbitmq")]
mod session;
#[cfg(feature = "rabbitmq")]
mod settings;
mod transport;
mod wire;

#[cfg(feature = "rabbitmq")]
pub use rabbitmq::RabbitMq;
#[cfg(feature = "rabbitmq")]
pub(crate) use session::Session;
#[cfg(feature = "rabbitmq")]
pub(crate) use settings::Settings;
#[cfg(feature = "cli")]
pub(crate) use wire::lines;
#[cfg(feature = "rabbitmq")]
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
