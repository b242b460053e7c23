//! What opening a store does to its database.

pub(crate) mod guard;
pub(crate) mod identity;
pub(crate) mod mend;
pub(crate) mod migrate;
pub(crate) mod replica;
