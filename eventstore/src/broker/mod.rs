//! Between services: the relay, the inbox, and catching up on what the broker loses.

mod asker;
mod cloud_event;
mod config;
mod control;
mod inbox;
mod rabbitmq;
mod relay;
mod responder;
mod session;
mod transport;
mod until_idle;

pub use config::RabbitMq;
pub(crate) use config::Settings;
pub(crate) use session::Broker;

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
    cloud_event::parse(&message, crate::store::limits::DEFAULT_PAYLOAD_BYTES, 0).is_ok()
}
