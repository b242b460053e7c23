//! The events and the log.

#[cfg(feature = "cli")]
pub(crate) mod audit;
pub(crate) mod events;
pub(crate) mod idempotency;
pub(crate) mod log;
pub(crate) mod prune;
#[cfg(feature = "web")]
pub(crate) mod search;
pub(crate) mod snapshots;
pub(crate) mod timers;
