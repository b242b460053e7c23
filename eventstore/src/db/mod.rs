//! The databases behind one private interface. All SQL is in this folder.
//!
//! The rest of the library is not generic over the database, so it is compiled once, here.

mod driver;
#[cfg(all(test, feature = "postgres", feature = "sqlite"))]
mod statements;
mod stream_key;
mod tables;

pub use driver::Backend;
pub(crate) use driver::connection::{Conn, Purpose, Tx};
pub(crate) use driver::foreign::Caller;
pub(crate) use driver::handover::Fence;
pub(crate) use driver::pool::{Db, Lease, Reserve};
#[cfg(feature = "postgres")]
pub(crate) use driver::scratch;
#[cfg(feature = "sea-orm")]
pub(crate) use driver::sea_orm::Bridge;
use driver::sql;
use driver::sql::Dialect;
pub(crate) use driver::sql::Schema;
#[cfg(feature = "sqlite")]
pub(crate) use driver::sqlite;
#[cfg(feature = "cli")]
pub(crate) use driver::url;
pub(crate) use driver::{faults, handover, row};
pub(crate) use stream_key::SLOTS;
pub use stream_key::StreamKey;
pub(crate) use tables::history::*;
pub(crate) use tables::inbox::*;
pub(crate) use tables::privacy::*;
pub(crate) use tables::progress::*;
pub(crate) use tables::setup::*;

/// How long the loop waits for the database to answer one of its own statements.
pub(crate) const DATABASE_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(30);
