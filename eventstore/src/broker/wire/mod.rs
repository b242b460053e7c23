//! The messages, as bytes and back. It knows no configuration and no connection.

pub(super) mod cloud_event;
pub(super) mod control;
