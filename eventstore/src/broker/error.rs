//! What interrupts work that needs both the broker and the database.

use super::transport::Fault;
use crate::{Error, Result};

#[derive(Debug, thiserror::Error)]
pub(super) enum Interruption {
    #[error(transparent)]
    Broker(#[from] Fault),
    #[error(transparent)]
    Store(#[from] Error),
}

impl From<Interruption> for Error {
    fn from(interruption: Interruption) -> Self {
        match interruption {
            Interruption::Broker(fault) => Self::Broker(fault.to_string()),
            Interruption::Store(error) => error,
        }
    }
}

/// For work that is repeated anyway, where a transient fault only costs time. The monitor notices a lost connection.
pub(super) fn log_if_transient(interruption: Interruption) -> Result<()> {
    match interruption {
        Interruption::Store(error) if !error.is_transient() => return Err(error),
        Interruption::Broker(Fault::Unavailable(reason)) => {
            tracing::debug!(reason, "catching up has to wait")
        }
        error => tracing::warn!(%error, "catching up has to wait"),
    }
    Ok(())
}
