//! The statements, by what they are about. Each is written once for all databases, or chosen by an exhaustive `match`.

pub(super) mod history;
pub(super) mod inbox;
pub(super) mod privacy;
pub(super) mod progress;
pub(super) mod setup;
