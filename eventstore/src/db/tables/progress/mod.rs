//! How far each subscriber has come.

pub(crate) mod awaited;
pub(crate) mod lanes;
pub(crate) mod leases;
pub(crate) mod loops;
pub(crate) mod names;
pub(crate) mod overview;
pub(crate) mod parts;
pub(crate) mod rates;
pub(crate) mod reader;
pub(crate) mod replays;
pub(crate) mod signs;
pub(crate) mod subscribers;
pub(crate) mod suspects;
pub(crate) mod waiting;
