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
mod session;
mod settings;
mod transport;
mod wire;

pub use rabbitmq::RabbitMq;
pub(crate) use session::Session;
pub(crate) use settings::Settings;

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
    wire::cloud_event::parse(&message, crate::runtime::DEFAULT_PAYLOAD_BYTES, 0).is_ok()
}
