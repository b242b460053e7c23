//! The store as a whole.

pub(crate) mod incidents;
pub(crate) mod mend;
pub(crate) mod migrations;
pub(crate) mod schemas;
pub(crate) mod service;
