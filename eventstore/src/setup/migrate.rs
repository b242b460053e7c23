//! Bringing the library's tables up to date.

use std::time::{Duration, Instant};

use crate::db::faults::Fault;
use crate::db::migrations::{self, FORMAT, Location, Migration};
use crate::db::{Conn, Purpose};
use crate::runtime::Core;
use crate::{Error, Result};

/// How long a migration keeps trying for its locks.
const LOCK_DEADLINE: Duration = Duration::from_secs(120);

/// Applies the missing migrations, and gives their number.
pub(crate) async fn migrate(core: &Core) -> Result<usize> {
    let (db, schema) = (&core.db, core.schema.as_deref());
    let (mut applied, started) = (0, Instant::now());
    loop {
        let mut conn = db.acquire().await?;
        let Some(next) = missing(&mut *conn, schema).await?.into_iter().next() else { return Ok(applied) };
        match apply_next(&mut *conn, schema).await {
            Ok(was_missing) => applied += usize::from(was_missing),
            Err(error) if error.is_retryable() && started.elapsed() < LOCK_DEADLINE => {
                tracing::warn!(migration = next.path, "a migration waits for a lock, and will try again");
                drop(conn);
                // Whoever queued behind the attempt gets a turn.
                tokio::time::sleep(Duration::from_millis(fastrand::u64(250..750))).await;
            }
            Err(error) if error.is_retryable() => {
                return Err(Error::Storage(format!(
                    "{} got no lock within {LOCK_DEADLINE:?} ({error}); a long transaction, such as a dump, \
                     uses the eventstore tables, so try again when it has ended",
                    next.path
                )));
            }
            Err(error) if error.fault() == Some(Fault::ReadOnly) => {
                return Err(Error::Storage(format!(
                    "the database lacks {}, and takes no writes, as on a replica ({error}); \
                     run `eventstore migrate` or open this release on the primary first",
                    next.path
                )));
            }
            Err(error) => return Err(error),
        }
    }
}

/// Gives `false` if another process was quicker.
async fn apply_next(conn: &mut Conn, schema: Option<&str>) -> Result<bool> {
    let mut tx = conn.begin(Purpose::Maintenance).await?;
    migrations::lock(&mut *tx).await?;
    let next = missing(&mut *tx, schema).await?.into_iter().next();
    if let Some(migration) = &next {
        tx.script(migration.sql.to_owned()).await?;
    }
    tx.commit().await?;
    Ok(next.is_some())
}

pub(crate) async fn require_migrated(core: &Core) -> Result<()> {
    let missing = missing(&mut *core.db.acquire().await?, core.schema.as_deref()).await?;
    let problem = match missing.len() {
        0 => return Ok(()),
        count if count == FORMAT as usize => {
            "this database has no eventstore tables; check the URL and the search path,"
        }
        _ => "the eventstore tables are older than this library;",
    };
    let paths: Vec<String> = missing.into_iter().map(|migration| migration.path).collect();
    Err(Error::Storage(format!("{problem} run `eventstore migrate`, or apply {}", paths.join(" and then "))))
}

async fn missing(conn: &mut Conn, wanted: Option<&str>) -> Result<Vec<Migration>> {
    let Location { store, first } = migrations::locate(conn).await?;
    let schema = match wanted {
        None => store,
        Some(wanted) if store.as_deref() == Some(wanted) => store,
        // A store that is further down the search path is someone else's.
        Some(wanted) if first.as_deref() == Some(wanted) => None,
        Some(wanted) => {
            return Err(Error::Configuration(format!(
                "the store should be in the schema {wanted:?}, but this connection would use {:?}; \
                 create the schema, and put it first on the `search_path`",
                store.or(first).unwrap_or_default()
            )));
        }
    };
    if schema.is_some() {
        let oldest = migrations::oldest_format(conn).await?;
        if oldest == migrations::UNFINISHED {
            return Err(Error::Storage(
                "a copy into this database is not finished; run `eventstore copy` again".to_owned(),
            ));
        } else if oldest > FORMAT {
            return Err(Error::Storage(format!(
                "the eventstore tables are at version {oldest}, newer than the {FORMAT} that this library knows; upgrade eventstore"
            )));
        }
    }
    Ok(migrations::missing(conn, schema.as_deref()).await?)
}
