//! The store as a whole.

#[cfg(feature = "cli")]
pub(crate) mod copy;
pub(crate) mod event_names;
pub(crate) mod incidents;
pub(crate) mod marks;
pub(crate) mod mend;
pub(crate) mod migrations;
pub(crate) mod replication;
pub(crate) mod schemas;
pub(crate) mod service;
