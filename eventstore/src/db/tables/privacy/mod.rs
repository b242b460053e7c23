//! Personal data.

pub(crate) mod keys;
pub(crate) mod remains;
