//! Encrypting personal values with their subjects' keys. No key is kept beyond the page or the append that needs it.

mod cipher;
#[cfg(feature = "_fuzz")]
pub(crate) mod fuzzing;
pub(crate) mod joint;
mod keyring;
pub(crate) mod messages;
pub(crate) mod reasons;
mod sealing;
pub(crate) mod shared;
pub(crate) mod wrapping;

#[cfg(any(feature = "rabbitmq", feature = "cli"))]
pub(crate) use keyring::subjects_to_seal;
pub(crate) use keyring::{Keyring, is_subject, subjects_in};
pub(crate) use sealing::seal_all;
#[cfg(any(feature = "rabbitmq", feature = "cli"))]
pub(crate) use sealing::seal_imported;
