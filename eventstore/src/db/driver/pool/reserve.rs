//! One connection outside the application's pool, for work that must not wait for the application.

use std::sync::Arc;

use sqlx::Result;

use super::{Lease, Pool};
use crate::db::driver::Fence;
use crate::db::sql::Dialect;

/// It has the settings and hooks of the application's pool, and closes when it is dropped.
pub(crate) struct Reserve(pub(super) Arc<dyn Pool>);

impl Reserve {
    /// The connection is reused only after [`Lease::release`]. On SQLite it does not wait for the write lock, so
    /// the caller must ask again. `None` for a database in memory, which a second connection may not share.
    pub(crate) async fn acquire(&self) -> Result<Option<Lease>> {
        let mut lease = Lease { pooled: self.0.lease().await?, risk: Some(Fence::default()) };
        match lease.dialect() {
            Dialect::Postgres => return Ok(Some(lease)),
            Dialect::Sqlite => {}
        }
        // SQLite's own waiting asks only ten times a second, and so loses against busy writers for many seconds.
        let script =
            "pragma busy_timeout = 1; select file <> '' from pragma_database_list where name = 'main'";
        let is_file: bool =
            lease.script(script.to_owned()).await?.pop().ok_or(sqlx::Error::RowNotFound)?.take()?;
        Ok(is_file.then_some(lease))
    }
}
