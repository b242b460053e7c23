//! Which migrations a database has, and applying the others.

use sqlx::Result;

use crate::db::sql::{args, sql};
use crate::db::{Conn, Dialect};

/// The newest format that this library reads and writes.
pub(crate) const FORMAT: u32 = 3;

/// The oldest format of a database that is being copied into, so that no program of any release opens it.
pub(crate) const UNFINISHED: u32 = 1_000_000;

/// Each file, and a table that it creates. The table shows that the file was applied. A row in a list
/// would not survive the test suites and data-only restores that empty tables which they do not know.
const FILES: [(&str, &str); 3] = [
    ("0001_initial.sql", "eventstore_migrations"),
    ("0002_operations.sql", "eventstore_service"),
    ("0003_repeats_and_limits.sql", "eventstore_follow_ups"),
];

pub(crate) struct Migration {
    /// From the root of the repository.
    pub(crate) path: String,
    pub(crate) sql: &'static str,
}

/// Where the store is, as far as the database has schemas.
pub(crate) struct Location {
    /// The first schema on the search path that holds a store.
    pub(crate) store: Option<String>,
    /// The schema in which a new store would be created.
    pub(crate) first: Option<String>,
}

pub(crate) async fn locate(conn: &mut Conn) -> Result<Location> {
    // Not to_regclass(), whose cache can miss a table that was created while this waited for the lock.
    let locate = sql!(
        postgres: "select (select n.nspname::text from pg_class c join pg_namespace n on n.oid = c.relnamespace
                           where c.relname = 'eventstore_migrations' and n.nspname = any (current_schemas(false))
                           order by array_position(current_schemas(false), n.nspname) limit 1),
                          current_schema()::text",
        sqlite: "select (select 'main' from main.sqlite_master where name = 'eventstore_migrations'), 'main'",
    );
    let (store, first) = conn.one(locate, &[]).await?;
    Ok(Location { store, first })
}

/// Those that the store in `schema` lacks, in order. With `None`, all.
pub(crate) async fn missing(conn: &mut Conn, schema: Option<&str>) -> Result<Vec<Migration>> {
    let present = sql!(
        postgres: "select c.relname::text from pg_class c join pg_namespace n on n.oid = c.relnamespace
                   where c.relname = any ($1::text[]::name[]) and n.nspname = $2::text::name",
        sqlite: "select name from main.sqlite_master where name {in $1} and $2 is not null",
    );
    let tables: Vec<String> = FILES.iter().map(|(_, table)| (*table).to_owned()).collect();
    let present: Vec<String> = conn.all(present, args![&tables, schema]).await?;
    let (folder, texts) = match conn.dialect() {
        Dialect::Postgres => ("postgres", eventstore_migrations::POSTGRES),
        Dialect::Sqlite => ("sqlite", eventstore_migrations::SQLITE),
    };
    let missing = FILES.iter().zip(texts).filter(|((_, table), _)| !present.iter().any(|name| name == table));
    Ok(missing
        .map(|((file, _), sql)| Migration { path: format!("migrations/{folder}/{file}"), sql })
        .collect())
}

/// The oldest format that may run on this database.
pub(crate) async fn oldest_format(conn: &mut Conn) -> Result<u32> {
    conn.one(sql!("select coalesce(max(version), 1) from eventstore_migrations"), &[]).await
}

/// Admits one starting process at a time, until the transaction ends.
pub(crate) async fn lock(conn: &mut Conn) -> Result<()> {
    let Location { store, first } = locate(conn).await?;
    let lock = sql!(
        postgres: "select pg_advisory_xact_lock(1702259571, hashtext(coalesce($1, '')))",
        sqlite: "select $1",
    );
    let mut schemas: Vec<Option<String>> = vec![store.or(first.clone()), first];
    schemas.sort();
    schemas.dedup();
    for schema in &schemas {
        conn.execute(lock, args![schema.as_deref()]).await?;
    }
    Ok(())
}
