//! The databases behind one private interface. All SQL is in this folder.
//!
//! The rest of the library is not generic over the database, so it is compiled once, here.

#[cfg(feature = "rabbitmq")]
pub(crate) mod catch_up;
mod connection;
pub(crate) mod events;
pub(crate) mod faults;
pub(crate) mod holes;
pub(crate) mod imports;
pub(crate) mod lanes;
pub(crate) mod log;
mod pool;
#[cfg(feature = "postgres")]
mod postgres;
pub(crate) mod prune;
pub(crate) mod quarantine;
pub(crate) mod reader;
pub(crate) mod row;
#[cfg(feature = "postgres")]
pub(crate) mod scratch;
pub(crate) mod setup;
mod sql;
#[cfg(feature = "sqlite")]
pub(crate) mod sqlite;
pub(crate) mod stalls;
mod stream_key;
pub(crate) mod subscribers;

use std::sync::Arc;

pub(crate) use connection::{Conn, Connection, Fence, Purpose, Tx};
pub(crate) use pool::{Db, Lease};
pub(crate) use sql::Dialect;
pub(crate) use stream_key::SLOTS;
pub use stream_key::StreamKey;

/// A database that a store can use: `sqlx::Sqlite` or `sqlx::Postgres`.
#[diagnostic::on_unimplemented(
    message = "eventstore cannot use the database `{Self}`",
    note = "it supports `sqlx::Sqlite` and `sqlx::Postgres`; turn on its feature `sqlite` or `postgres`"
)]
pub trait Backend: sqlx::Database + Sealed {}

pub trait Sealed: sqlx::Database {
    #[doc(hidden)]
    const DIALECT: Dialect;

    #[doc(hidden)]
    fn erase(connection: &mut Self::Connection) -> &mut Conn;

    #[doc(hidden)]
    fn erase_ref(connection: &Self::Connection) -> &Conn;

    /// A pool for the command line. Unless `creates`, a database that does not exist is an error.
    #[doc(hidden)]
    fn pool_for_command(
        url: &str,
        creates: bool,
    ) -> futures_util::future::BoxFuture<'_, crate::Result<sqlx::Pool<Self>>>;

    /// Calls `wake` on each notification from an appender, until the connection is lost.
    #[doc(hidden)]
    fn listen(
        pool: &sqlx::Pool<Self>,
        wake: Arc<dyn Fn() + Send + Sync>,
    ) -> futures_util::future::BoxFuture<'_, sqlx::Result<()>>;
}
