//! Which database errors pass by themselves.

use std::error::Error as StdError;
use std::time::{Duration, Instant};

use sqlx::error::DatabaseError;

use crate::error::Retryable;
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    /// The transaction lost against another one.
    Contention,
    /// The server or the way to it is down, full or restarting.
    Outage,
    /// The statement ran into a time limit or was cancelled.
    Cancelled,
    /// An earlier statement of the transaction failed, and its error was ignored.
    AlreadyAborted,
    /// The server takes no writes: a replica, or a former primary after a failover.
    ReadOnly,
    /// The role, or the way that the file was opened, does not allow it.
    Denied,
    /// The database cannot store or compute a value.
    BadData,
    /// The transaction that a statement belongs in is gone.
    TransactionEnded,
    Lasting,
}

pub(crate) fn classify(error: &sqlx::Error) -> Fault {
    use sqlx::Error::{BeginFailed, Database, Io, PoolTimedOut, Protocol, Tls, WorkerCrashed};
    match error {
        Database(error) => of_driver(error.as_error()).unwrap_or(Fault::Lasting),
        PoolTimedOut => Fault::Contention,
        Io(_) | Tls(_) | Protocol(_) | WorkerCrashed | BeginFailed => Fault::Outage,
        _ => Fault::Lasting,
    }
}

/// `None` if it is no driver's error.
fn of_driver(error: &(dyn StdError + 'static)) -> Option<Fault> {
    #[cfg(feature = "postgres")]
    if let Some(error) = error.downcast_ref() {
        return Some(super::postgres::classify(error));
    }
    #[cfg(feature = "sqlite")]
    if let Some(error) = error.downcast_ref() {
        return Some(super::sqlite::classify(error));
    }
    error.downcast_ref::<Box<dyn DatabaseError>>().and_then(|error| of_driver(error.as_error()))
}

/// The database fault somewhere among the causes of a handler's error.
pub(crate) fn find(error: &(dyn StdError + 'static)) -> Option<Fault> {
    // anyhow hides the error that it wraps, but not that error's source.
    let mut causes = std::iter::successors(Some(error), |error| (*error).source()).take(32);
    causes.find_map(|error| {
        let own = error
            .downcast_ref::<Error>()
            .and_then(Error::fault)
            .or(error.is::<Retryable>().then_some(Fault::Contention));
        own.or_else(|| error.downcast_ref().map(classify)).or_else(|| of_driver(error))
    })
}

impl Error {
    /// Whether the transaction lost against another one, so that running it again may succeed:
    /// a serialization failure, a deadlock, a lock time-out or a busy database.
    pub fn is_retryable(&self) -> bool {
        self.fault() == Some(Fault::Contention)
    }

    /// Whether the loop should wait and go on.
    pub(crate) fn is_transient(&self) -> bool {
        matches!(self.fault(), Some(Fault::Contention | Fault::Outage | Fault::ReadOnly | Fault::Cancelled))
    }

    pub(crate) fn fault(&self) -> Option<Fault> {
        if let Self::Database(error) = self { Some(classify(error)) } else { None }
    }
}

pub(crate) async fn retry_when_busy<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    let deadline = Instant::now() + Duration::from_secs(30);
    loop {
        match attempt().await {
            Err(error) if error.is_retryable() && Instant::now() < deadline => {
                tokio::time::sleep(Duration::from_millis(fastrand::u64(2..40))).await;
            }
            outcome => return outcome,
        }
    }
}

/// Bounds work on a connection whose peer may have gone silent.
pub(crate) async fn within<T>(limit: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(limit, work).await.unwrap_or_else(|_| {
        let silent = std::io::Error::new(std::io::ErrorKind::TimedOut, format!("no answer within {limit:?}"));
        Err(sqlx::Error::Io(silent).into())
    })
}
