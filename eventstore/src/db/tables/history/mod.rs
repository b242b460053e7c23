//! The events and the log.

#[cfg(feature = "cli")]
pub(crate) mod audit;
#[cfg(feature = "cli")]
pub(crate) mod event_ids;
pub(crate) mod events;
pub(crate) mod follow_ups;
pub(crate) mod idempotency;
pub(crate) mod log;
pub(crate) mod prune;
pub(crate) mod pruned_records;
#[cfg(feature = "web")]
pub(crate) mod search;
pub(crate) mod snapshots;
pub(crate) mod timers;
