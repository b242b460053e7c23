//! What the tests share: databases, servers, a proxy, and waiting.

pub mod browser;
mod database;
mod logical;
#[cfg(doctest)]
mod manual;
mod proxy;
mod servers;

use std::time::{Duration, Instant};

pub use database::{Database, TestBackend};
use eventstore::{Backend, EventStore};
pub use logical::LogicalMove;
pub use proxy::Proxy;
pub use servers::{Server, amqp_url, format_1_program, format_2_program, postgres_url, shared_broker_folder};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// Waits until `condition` holds.
pub async fn until(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition().await {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Asserts that the result is an error whose message has all of `parts`.
#[track_caller]
pub fn assert_error<T, E: std::fmt::Display>(result: Result<T, E>, parts: &[&str]) -> E {
    let Err(error) = result else { panic!("expected an error with {parts:?}") };
    let message = error.to_string();
    for part in parts {
        assert!(message.contains(part), "{part:?} is not in: {message}");
    }
    error
}

/// A store's loop, running in the background. Dropping it cuts the loop off.
pub struct Running {
    stop: Option<oneshot::Sender<()>>,
    task: JoinHandle<eventstore::Result<()>>,
}

impl Running {
    pub fn start<DB: Backend>(store: &EventStore<DB>) -> Self {
        let ((stop, stopped), store) = (oneshot::channel(), store.clone());
        Self { stop: Some(stop), task: tokio::spawn(async move { store.run(stopped).await }) }
    }

    /// Shuts the loop down, and asserts that it met no lasting fault.
    pub async fn stop(mut self) {
        self.stop.take();
        self.ended().await.unwrap();
    }

    /// Waits for the loop to end.
    pub async fn ended(&mut self) -> eventstore::Result<()> {
        tokio::time::timeout(PATIENCE, &mut self.task).await.expect("the loop did not end").unwrap()
    }

    /// Drops the loop's future wherever it is.
    pub async fn abort(mut self) {
        self.task.abort();
        let ended = (&mut self.task).await;
        assert!(
            ended.as_ref().is_err_and(|error| error.is_cancelled()),
            "the loop had ended by itself: {ended:?}"
        );
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Compiles the given modules once for each database, with `super::Db` naming it.
///
/// In them, `super::tests![a, b]` makes tests of async functions: plain ones on SQLite, and
/// [`server_tests`] on PostgreSQL.
#[macro_export]
macro_rules! on_both_databases {
    ($($module:ident),* $(,)?) => {
        $crate::on_both_databases!(@one sqlite, sqlx::Sqlite, local_tests, $($module)*);
        $crate::on_both_databases!(@one postgres, sqlx::Postgres, server_tests, $($module)*);
    };
    (@one $name:ident, $db:ty, $tests:ident, $($module:ident)*) => {
        #[path = "."]
        #[allow(clippy::duplicate_mod)]
        mod $name {
            #[allow(unused_imports)]
            use $crate::$tests as tests;

            type Db = $db;

            $(pub mod $module;)*
        }
    };
}

/// Makes tests of async functions that need no server.
#[macro_export]
macro_rules! local_tests {
    ($($test:ident),* $(,)?) => { $crate::declare_tests!(local, cfg(test), $($test)*); };
}

/// Makes tests of async functions that need a server. Plain `cargo test` shows them as ignored.
#[macro_export]
macro_rules! server_tests {
    ($($test:ident),* $(,)?) => { $crate::declare_tests!(server, ignore = "needs a server: run scripts/test", $($test)*); };
}

/// Makes tests that run a program of an earlier release. Without the git history, `scripts/test` leaves them out.
#[macro_export]
macro_rules! old_release_tests {
    ($($test:ident),* $(,)?) => {
        $crate::declare_tests!(needs_history, ignore = "needs an earlier release: run scripts/test", $($test)*);
    };
}

/// Makes tests that start [`Server::postgres_17`]. If it finds no such server, `scripts/test` leaves them out.
#[macro_export]
macro_rules! postgres_17_tests {
    ($($test:ident),* $(,)?) => {
        $crate::declare_tests!(needs_postgres_17, ignore = "needs PostgreSQL 17: run scripts/test", $($test)*);
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! declare_tests {
    ($module:ident, $mark:meta, $($test:ident)*) => {
        mod $module {$(
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            #[$mark]
            async fn $test() {
                super::$test().await;
            }
        )*}
    };
}
