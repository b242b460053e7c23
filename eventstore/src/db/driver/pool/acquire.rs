//! Getting a connection from a pool that is larger than the server allows.
//!
//! Once sqlx has begun to open a connection, it keeps trying until its time-out, even when others have become idle.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use sqlx::pool::PoolConnection;
use sqlx::{ConnectOptions, Connection, Pool, Result};

use crate::db::Backend;

/// How often a caller that waits looks for an idle connection.
const LOOK_INTERVAL: Duration = Duration::from_millis(50);
/// A wait of this length is worth asking the server for the reason.
const LONG_WAIT: Duration = Duration::from_secs(2);
const PROBE_INTERVAL: Duration = Duration::from_secs(10);
/// PostgreSQL's `too_many_connections`, for the server, a database or a role.
const TOO_MANY_CONNECTIONS: &str = "53300";

/// What is known about the server's limit on connections.
#[derive(Default)]
pub(super) struct ServerLimit {
    probed_at: Mutex<Option<Instant>>,
    met_at: Mutex<Option<Instant>>,
}

impl ServerLimit {
    /// Whether the server has refused a connection of late.
    pub(super) fn is_reached(&self) -> bool {
        let met_at = self.met_at.lock().unwrap_or_else(PoisonError::into_inner);
        met_at.is_some_and(|at| at.elapsed() < 2 * PROBE_INTERVAL)
    }

    /// The pool hides why it cannot connect, so this opens a connection without it.
    fn probe<DB: Backend>(self: &Arc<Self>, pool: &Pool<DB>) {
        let mut probed_at = self.probed_at.lock().unwrap_or_else(PoisonError::into_inner);
        if DB::PROFILE.has_one_writer || probed_at.is_some_and(|at| at.elapsed() < PROBE_INTERVAL) {
            return;
        }
        *probed_at = Some(Instant::now());
        let (limit, options) = (Arc::clone(self), pool.connect_options());
        let max_connections = pool.options().get_max_connections();
        tokio::spawn(tokio::time::timeout(PROBE_INTERVAL, async move {
            match async { options.connect().await?.close().await }.await {
                Err(sqlx::Error::Database(error))
                    if error.code().as_deref() == Some(TOO_MANY_CONNECTIONS) =>
                {
                    *limit.met_at.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
                    tracing::warn!(
                        %error,
                        max_connections,
                        "the server allows no more connections, so the store shares those that the pool has; \
                         raise the server's limit, or lower the pool's `max_connections`"
                    );
                }
                Err(error) => tracing::debug!(%error, "the pool cannot open a connection"),
                Ok(()) => {}
            }
        }));
    }
}

pub(super) async fn acquire<DB: Backend>(
    pool: &Pool<DB>,
    limit: &Arc<ServerLimit>,
) -> Result<PoolConnection<DB>> {
    let (mut attempts, started) = (FuturesUnordered::from_iter([pool.acquire()]), Instant::now());
    let outcome = loop {
        if let Ok(Some(outcome)) = tokio::time::timeout(LOOK_INTERVAL, attempts.next()).await {
            break outcome;
        }
        let has_idle = pool.num_idle() > 0;
        if has_idle {
            // Not `try_acquire`, which skips the pool's checks and the application's hooks.
            attempts.push(pool.acquire());
        }
        if has_idle || started.elapsed() > LONG_WAIT {
            limit.probe(pool);
        }
    };
    if !attempts.is_empty() {
        // An attempt that is dropped while it checks a connection closes that connection.
        let mut closed = pool.close_event();
        tokio::spawn(async move { closed.do_until(attempts.for_each(async |_| ())).await });
    }
    outcome
}
