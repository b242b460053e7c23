//! Which database errors pass by themselves.

use std::error::Error as StdError;
use std::time::{Duration, Instant};

use sqlx::error::DatabaseError;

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
    Lasting,
}

pub(crate) fn classify(error: &sqlx::Error) -> Fault {
    use sqlx::Error::{BeginFailed, Database, Io, PoolTimedOut, Protocol, Tls, WorkerCrashed};
    match error {
        Database(error) => of_database(&**error),
        PoolTimedOut => Fault::Contention,
        Io(_) | Tls(_) | Protocol(_) | WorkerCrashed | BeginFailed => Fault::Outage,
        _ => Fault::Lasting,
    }
}

fn of_database(error: &dyn DatabaseError) -> Fault {
    let code = error.code().unwrap_or_default();
    // SQLSTATEs have five characters; SQLite's extended codes are shorter numbers.
    match (code.len(), &*code) {
        (5, "40001" | "40P01" | "55P03") => Fault::Contention,
        (5, "57014") => Fault::Cancelled,
        (5, "25P02") => Fault::AlreadyAborted,
        // 25006: a former primary after a failover. 25P03, 25P04: this process stalled in a transaction.
        (5, "25006" | "25P03" | "25P04") => Fault::Outage,
        (5, state) if ["08", "53", "57", "58"].iter().any(|class| state.starts_with(class)) => Fault::Outage,
        (5, _) => Fault::Lasting,
        (_, number) => match number.parse::<u32>().map(|code| code & 0xff) {
            // BUSY, LOCKED, PROTOCOL
            Ok(5 | 6 | 15) => Fault::Contention,
            // NOMEM, IOERR, FULL, CANTOPEN
            Ok(7 | 10 | 13 | 14) => Fault::Outage,
            Ok(9) => Fault::Cancelled,
            _ => Fault::Lasting,
        },
    }
}

/// The database fault somewhere among the causes of a handler's error.
pub(crate) fn find(error: &(dyn StdError + 'static)) -> Option<Fault> {
    std::iter::successors(Some(error), |error| (*error).source()).take(32).find_map(|error| {
        if let Some(error) = error.downcast_ref::<sqlx::Error>() {
            return Some(classify(error));
        }
        // anyhow hides the error that it wraps, but not that error's source.
        #[cfg(feature = "postgres")]
        if let Some(error) = error.downcast_ref::<sqlx::postgres::PgDatabaseError>() {
            return Some(of_database(error));
        }
        #[cfg(feature = "sqlite")]
        if let Some(error) = error.downcast_ref::<sqlx::sqlite::SqliteError>() {
            return Some(of_database(error));
        }
        error.downcast_ref::<Box<dyn DatabaseError>>().map(|error| of_database(&**error))
    })
}

impl Error {
    /// Whether the transaction lost against another one, so that running it again may succeed:
    /// a serialization failure, a deadlock, a lock time-out or a busy database.
    pub fn is_retryable(&self) -> bool {
        matches!(self, Self::Database(error) if classify(error) == Fault::Contention)
    }

    /// Whether the loop should wait and go on.
    pub(crate) fn passes(&self) -> bool {
        match self {
            Self::Database(error) => {
                matches!(classify(error), Fault::Contention | Fault::Outage | Fault::Cancelled)
            }
            _ => false,
        }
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
