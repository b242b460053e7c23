//! How a handler fails.

use std::fmt;
use std::time::Duration;

use super::failure::Kind;
use crate::BoxError;
use crate::text::with_causes;

/// What a handler returns. `?` works on any error, on `anyhow::Error` and on text.
pub type HandlerResult<T = ()> = Result<T, HandlerError>;

/// A handler's error. Its event's writes are undone, and the event is tried again later.
pub struct HandlerError {
    pub(crate) cause: BoxError,
    pub(super) kind: Kind,
}

impl HandlerError {
    /// An error that trying again will not mend. The stream is parked at once.
    pub fn permanent(cause: impl Into<BoxError>) -> Self {
        Self { cause: cause.into(), kind: Kind::Permanent }
    }

    /// Asks for the event again after `delay`, as HTTP's `Retry-After` does. It uses up no attempt.
    pub fn retry_after(delay: Duration, cause: impl Into<BoxError>) -> Self {
        Self { cause: cause.into(), kind: Kind::PutOff(delay) }
    }
}

impl<E: Into<BoxError>> From<E> for HandlerError {
    fn from(cause: E) -> Self {
        Self { cause: cause.into(), kind: Kind::Handler }
    }
}

impl fmt::Display for HandlerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&with_causes(&*self.cause))
    }
}

impl fmt::Debug for HandlerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.cause, f)
    }
}
