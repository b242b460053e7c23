//! How a command fails.

use std::error::Error as StdError;
use std::fmt;

use crate::Error;

/// Why a command appended nothing. There will be no third kind, so a `match` needs only these two.
#[derive(Debug)]
pub enum CommandError<E> {
    /// The command's own error.
    Refused(E),
    /// The store's. After a lost connection the commit may have happened; an idempotency key makes it safe to try again.
    Store(Error),
}

impl<E> CommandError<E> {
    /// The command's own error, if it was refused.
    pub fn refusal(&self) -> Option<&E> {
        match self {
            Self::Refused(refusal) => Some(refusal),
            Self::Store(_) => None,
        }
    }
}

impl<E> From<Error> for CommandError<E> {
    fn from(error: Error) -> Self {
        Self::Store(error)
    }
}

impl<E> From<sqlx::Error> for CommandError<E> {
    fn from(error: sqlx::Error) -> Self {
        Self::Store(error.into())
    }
}

impl<E: fmt::Display> fmt::Display for CommandError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(refusal) => refusal.fmt(f),
            Self::Store(error) => error.fmt(f),
        }
    }
}

impl<E: fmt::Debug + fmt::Display> StdError for CommandError<E> {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        match self {
            Self::Refused(_) => None,
            Self::Store(error) => error.source(),
        }
    }
}
