//! Between services: the relay, the inbox, and catching up on what the broker loses.

#![cfg_attr(not(feature = "rabbitmq"), allow(dead_code, reason = "the command needs only the wire format"))]

#[cfg(feature = "rabbitmq")]
mod catch_up;
#[cfg(feature = "rabbitmq")]
mod caught_up;
mod connection;
#[cfg(feature = "rabbitmq")]
mod error;
#[cfg(feature = "_fuzz")]
pub(crate) mod fuzzing;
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
