//! What comes from other services.

pub(crate) mod bindings;
pub(crate) mod branches;
#[cfg(feature = "rabbitmq")]
pub(crate) mod catch_up;
#[cfg(feature = "rabbitmq")]
pub(crate) mod confirmations;
pub(crate) mod held;
pub(crate) mod holes;
pub(crate) mod imports;
pub(crate) mod quarantine;
pub(crate) mod repeats;
