//! The library's error type.

use std::error::Error as StdError;
use std::fmt;

use crate::normalize::NormalizeError;
use crate::text::{LINK_HINT, bullets, unquoted_cause};

/// Any error, boxed. What conversions and upcasters may fail with.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The result of a call into this library.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
///
/// The message quotes the error that a variant holds, so `source` gives only causes beyond that.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The stream is not at the expected sequence. The transaction is still usable.
    #[non_exhaustive]
    Conflict {
        /// The stream's type.
        stream_type: String,
        /// The stream's id.
        stream_id: String,
        /// The sequence that the caller expected.
        expected: i64,
        /// The stream's last sequence.
        actual: i64,
    },

    /// The data was written by newer code than this program.
    #[non_exhaustive]
    FutureVersion {
        /// The event's or value's name.
        name: String,
        /// The stored version.
        version: u32,
        /// The highest linked version.
        newest: u32,
        /// Where in the document the value stands.
        path: String,
    },

    /// A stream holds an event that this program does not declare, as after a rollback. The stream exists.
    #[non_exhaustive]
    UnknownEvent {
        /// The stream's type.
        stream_type: String,
        /// The stream's id.
        stream_id: String,
        /// The event's place in the stream.
        sequence: i64,
        /// The name that the event was stored under.
        name: String,
    },

    /// A value could not be written as JSON, or read from it.
    Normalize(NormalizeError),

    /// The annotated items contradict each other.
    #[non_exhaustive]
    Registry {
        /// Each problem, with its source locations.
        problems: Vec<String>,
    },

    /// Stored data may no longer be readable by this program.
    #[non_exhaustive]
    SchemaChanged {
        /// Each change, with its remedy.
        problems: Vec<String>,
    },

    /// The schema lock file is missing, unreadable or lacks a version.
    LockFile(String),

    /// An argument is malformed or past a limit. Nothing was written.
    InvalidInput(String),

    /// The store is set up in a way that cannot work.
    Configuration(String),

    /// The named subscriber, stream or message does not exist.
    NotFound(String),

    /// The events asked for were pruned.
    Pruned(String),

    /// A failover or a restore has lost events that a reader of the log had seen, so its position means nothing now.
    LogDiverged(String),

    /// A subscriber did not handle an event in time, or has parked its stream.
    NotHandled(String),

    /// The library's tables are missing, newer than this library or damaged.
    Storage(String),

    /// The broker is unreachable or refused the service.
    Broker(String),

    /// A hook given by the caller failed. Its transaction was rolled back.
    Hook(BoxError),

    /// The database failed. See [`Error::is_retryable`].
    #[cfg(feature = "_store")]
    Database(sqlx::Error),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Conflict { stream_type, stream_id, expected, actual } => {
                write!(
                    f,
                    "stream {stream_type}/{stream_id:?} is at sequence {actual}, not {expected}; load it again and retry"
                )
            }
            Self::FutureVersion { name, version, newest, .. } => {
                write!(
                    f,
                    "`{name}` version {version} is newer than this program, which knows up to version {newest}; upgrade it"
                )
            }
            Self::UnknownEvent { stream_type, stream_id, sequence, name } => write!(
                f,
                "stream {stream_type}/{stream_id:?} holds {name:?} at sequence {sequence}, and no linked event has that name. \
                 If a newer release wrote it, upgrade this program. If it was renamed, add the old name to `aliases`; \
                 if nobody needs it, declare it `retired`. {LINK_HINT}"
            ),
            Self::Normalize(error) => error.fmt(f),
            Self::Registry { problems } => {
                write!(f, "the annotated items contradict each other:{}", bullets(problems))
            }
            Self::SchemaChanged { problems } => {
                write!(f, "stored data may no longer be readable:{}", bullets(problems))
            }
            Self::LockFile(message)
            | Self::InvalidInput(message)
            | Self::Configuration(message)
            | Self::NotFound(message)
            | Self::Pruned(message)
            | Self::LogDiverged(message)
            | Self::NotHandled(message)
            | Self::Storage(message)
            | Self::Broker(message) => f.write_str(message),
            Self::Hook(cause) => write!(f, "the hook failed, so nothing was changed: {cause}"),
            #[cfg(feature = "_store")]
            Self::Database(cause) => cause.fmt(f),
        }
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        match self {
            Self::Normalize(error) => {
                error.source().and_then(|cause| unquoted_cause(&error.to_string(), cause))
            }
            Self::Hook(cause) => unquoted_cause(&cause.to_string(), &**cause),
            #[cfg(feature = "_store")]
            Self::Database(_) if self.is_retryable() => Some(&Retryable),
            #[cfg(feature = "_store")]
            Self::Database(cause) => unquoted_cause(&cause.to_string(), cause),
            _ => None,
        }
    }
}

/// Marks lost contention where a wrapper such as anyhow's shows only an error's source.
#[cfg(feature = "_store")]
#[derive(Debug, thiserror::Error)]
#[error("running the transaction again may succeed")]
pub(crate) struct Retryable;

impl From<NormalizeError> for Error {
    fn from(error: NormalizeError) -> Self {
        Self::Normalize(error)
    }
}

#[cfg(feature = "_store")]
impl From<sqlx::Error> for Error {
    fn from(error: sqlx::Error) -> Self {
        Self::Database(error)
    }
}
