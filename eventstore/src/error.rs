//! The library's error type.

use crate::normalize::NormalizeError;
use crate::text::bullets;

/// Any error, boxed. What conversions and upcasters may fail with.
pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// The result of a call into this library.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The stream is not at the expected sequence. The transaction is still usable.
    #[error(
        "stream {stream_type}/{stream_id:?} is at sequence {actual}, not {expected}; load it again and retry"
    )]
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
    #[error(
        "`{name}` version {version} is newer than this program, which knows up to version {newest}; upgrade it"
    )]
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

    /// A value could not be written as JSON, or read from it.
    #[error(transparent)]
    Normalize(#[from] NormalizeError),

    /// The annotated items contradict each other.
    #[error("the annotated items contradict each other:{}", bullets(problems))]
    #[non_exhaustive]
    Registry {
        /// Each problem, with its source locations.
        problems: Vec<String>,
    },

    /// Stored data may no longer be readable by this program.
    #[error("stored data may no longer be readable:{}", bullets(problems))]
    #[non_exhaustive]
    SchemaChanged {
        /// Each change, with its remedy.
        problems: Vec<String>,
    },

    /// The schema lock file is missing, unreadable or lacks a version.
    #[error("{0}")]
    LockFile(String),

    /// An argument is malformed or past a limit. Nothing was written.
    #[error("{0}")]
    InvalidInput(String),

    /// The store is set up in a way that cannot work.
    #[error("{0}")]
    Configuration(String),

    /// The named subscriber, stream or message does not exist.
    #[error("{0}")]
    NotFound(String),

    /// The events asked for were pruned.
    #[error("{0}")]
    Pruned(String),

    /// A subscriber did not handle an event in time, or has parked its stream.
    #[error("{0}")]
    NotHandled(String),

    /// The library's tables are missing, newer than this library or damaged.
    #[error("{0}")]
    Storage(String),

    /// The broker is unreachable or refused the service.
    #[error("{0}")]
    Broker(String),

    /// A hook given by the caller failed. Its transaction was rolled back.
    #[error("the hook failed, so nothing was changed: {0}")]
    Hook(#[source] BoxError),

    /// The database failed. See [`Error::is_retryable`].
    #[cfg(feature = "_store")]
    #[error("{0}")]
    Database(#[from] sqlx::Error),
}
