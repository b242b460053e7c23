//! What differs between the databases. It knows none of the library's tables.

pub(super) mod connection;
pub(crate) mod faults;
pub(super) mod foreign;
pub(crate) mod handover;
mod json_rows;
pub(super) mod pool;
#[cfg(feature = "postgres")]
mod postgres;
pub(crate) mod row;
#[cfg(feature = "postgres")]
pub(crate) mod scratch;
#[cfg(feature = "sea-orm")]
pub(crate) mod sea_orm;
pub(super) mod sql;
#[cfg(feature = "sqlite")]
pub(crate) mod sqlite;
#[cfg(feature = "cli")]
pub(crate) mod url;

use std::sync::Arc;
use std::time::Duration;

use connection::{Conn, Connection, Purpose, Tx};
use handover::Fence;
use sql::Dialect;

/// How the rest of the library has to treat a database.
#[derive(Clone, Copy, Debug)]
pub struct Profile {
    /// Whether one transaction that writes keeps all others from writing.
    pub(crate) has_one_writer: bool,
    /// Whether one message can commit a batch and begin the next.
    pub(crate) chains_batches: bool,
    /// How long a batch may go on calling handlers.
    pub(crate) batch_time: Duration,
    /// The longest that an idle loop goes without looking for work, by default.
    pub(crate) poll_interval: Duration,
    /// What begins a transaction of the application's, if a plain `BEGIN` will not do.
    pub(crate) begin: Option<&'static str>,
}

/// A database that a store can use: `sqlx::Sqlite` or `sqlx::Postgres`.
#[diagnostic::on_unimplemented(
    message = "eventstore cannot use the database `{Self}`",
    note = "it supports `sqlx::Sqlite` and `sqlx::Postgres`; turn on its feature `sqlite` or `postgres`"
)]
pub trait Backend: sqlx::Database + Sealed {}

pub trait Sealed: sqlx::Database {
    #[doc(hidden)]
    const PROFILE: Profile;

    #[doc(hidden)]
    fn erase(connection: &mut Self::Connection) -> &mut Conn;

    #[doc(hidden)]
    fn erase_ref(connection: &Self::Connection) -> &Conn;

    /// Deals with a connection whose work was cut off, and which may be in any state.
    #[doc(hidden)]
    fn discard(connection: sqlx::pool::PoolConnection<Self>, fence: Fence);

    /// A pool for the command line. Unless `creates`, a database that does not exist is an error.
    #[doc(hidden)]
    fn pool_for_command(
        url: &str,
        creates: bool,
    ) -> futures_util::future::BoxFuture<'_, crate::Result<sqlx::Pool<Self>>>;

    /// Gives back disk space that the database would keep for nothing. It takes no connection of the pool.
    #[doc(hidden)]
    fn shrink_files(pool: &sqlx::Pool<Self>) -> futures_util::future::BoxFuture<'_, sqlx::Result<()>>;

    /// Calls `wake` on each notification from an appender, until the connection is lost.
    #[doc(hidden)]
    fn listen(
        pool: &sqlx::Pool<Self>,
        wake: Arc<dyn Fn() + Send + Sync>,
    ) -> futures_util::future::BoxFuture<'_, sqlx::Result<()>>;
}
