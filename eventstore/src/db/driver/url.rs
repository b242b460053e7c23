//! Connecting to the database that a command line names.

use sqlx::Pool;

use super::pool::Db;
use super::{Backend, Dialect};
use crate::{Error, Result};

/// The URL is never quoted, since it may hold a password.
fn dialect_of(url: &str) -> Result<Dialect> {
    if url.starts_with("postgres://") || url.starts_with("postgresql://") {
        Ok(Dialect::Postgres)
    } else if url.starts_with("sqlite:") || !(url.contains("://") || url.contains(['@', '='])) {
        Ok(Dialect::Sqlite)
    } else {
        Err(Error::InvalidInput(
            "the database URL must start with `postgres://` or `sqlite:`, or be a SQLite file".to_owned(),
        ))
    }
}

pub(crate) async fn connect<DB: Backend>(url: &str, creates: bool) -> Result<Pool<DB>> {
    let named = match dialect_of(url)? {
        Dialect::Postgres => "PostgreSQL",
        Dialect::Sqlite => "SQLite",
    };
    if named != DB::NAME {
        return Err(Error::InvalidInput(format!(
            "this program is written for {}, and the URL names another database",
            DB::NAME
        )));
    }
    DB::pool_for_command(url, creates).await
}

#[cfg_attr(not(any(feature = "postgres", feature = "sqlite")), expect(unused_variables))]
pub(crate) async fn connect_any(url: &str, creates: bool) -> Result<Db> {
    match dialect_of(url)? {
        #[cfg(feature = "postgres")]
        Dialect::Postgres => connect::<sqlx::Postgres>(url, creates).await.map(Db::new),
        #[cfg(feature = "sqlite")]
        Dialect::Sqlite => connect::<sqlx::Sqlite>(url, creates).await.map(Db::new),
        #[cfg(not(all(feature = "postgres", feature = "sqlite")))]
        missing => Err(Error::Configuration(format!(
            "this command was built without {missing:?}; install it with `--features cli,sqlite,postgres`"
        ))),
    }
}
