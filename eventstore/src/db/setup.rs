//! Migrations and recorded schemas.

use serde_json::Value;
use sqlx::Result;

use super::row::{Json, json_text, row_struct};
use super::sql::{args, sql};
use super::{Conn, Dialect};
use crate::schema::guard::Record;

pub(crate) fn migrations(dialect: Dialect) -> &'static [&'static str] {
    match dialect {
        Dialect::Postgres => eventstore_migrations::POSTGRES,
        Dialect::Sqlite => eventstore_migrations::SQLITE,
    }
}

/// How many migrations have been applied.
pub(crate) async fn applied(conn: &mut Conn) -> Result<usize> {
    // Not to_regclass(), whose cache can miss a table that was created while this waited for the lock.
    let exists = sql!(
        postgres: "select exists (
                       select from pg_class c join pg_namespace n on n.oid = c.relnamespace
                       where c.relname = 'eventstore_migrations' and n.nspname = any (current_schemas(false)))",
        sqlite: "select exists (select 1 from sqlite_master where name = 'eventstore_migrations')",
    );
    if !conn.one::<bool>(exists, &[]).await? {
        return Ok(0);
    }
    let version: u32 =
        conn.one(sql!("select coalesce(max(version), 0) from eventstore_migrations"), &[]).await?;
    Ok(version as usize)
}

/// Admits one starting process at a time, until the transaction ends.
pub(crate) async fn lock(conn: &mut Conn) -> Result<()> {
    let lock = sql!(
        postgres: "select pg_advisory_xact_lock(1702259571, hashtext(coalesce(current_schema(), '')))",
        sqlite: "select 1",
    );
    conn.execute(lock, &[]).await.map(drop)
}

row_struct! {
    struct SchemaRow {
        id: i64,
        kind: String,
        name: String,
        version: u32,
        shape: Json<Value>,
        state: String,
    }
}

pub(crate) async fn schemas(conn: &mut Conn) -> Result<Vec<SchemaRow>> {
    conn.all(sql!("select id, kind, name, version, shape, state from eventstore_schemas order by id"), &[])
        .await
}

pub(crate) async fn add_schema(conn: &mut Conn, record: &Record) -> Result<()> {
    let add = sql!(
        "insert into eventstore_schemas (kind, name, version, shape, state) values ($1, $2, $3, $4, 'active')"
    );
    conn.execute(add, args![record.kind.as_str(), &record.name, record.version, &json_text(&record.shape)?])
        .await
        .map(drop)
}

pub(crate) async fn set_schema_state(conn: &mut Conn, id: i64, state: &str) -> Result<()> {
    conn.execute(sql!("update eventstore_schemas set state = $2 where id = $1"), args![id, state])
        .await
        .map(drop)
}

pub(crate) async fn forget_schema(conn: &mut Conn, id: i64) -> Result<()> {
    conn.execute(sql!("delete from eventstore_schemas where id = $1"), args![id]).await.map(drop)
}

/// Scans the events, which is why it is asked only about a change that would otherwise be refused.
pub(crate) async fn has_events(conn: &mut Conn, names: &[String], version: u32) -> Result<bool> {
    let exists = sql!(
        "select exists (select 1 from eventstore_events where name {in $1} and version = $2)
             or exists (select 1 from eventstore_held where name {in $1} and version = $2)"
    );
    conn.one(exists, args![names, version]).await
}

/// Empties one of the user's tables. The name may have a schema before a dot.
#[cfg(feature = "cli")]
pub(crate) async fn clear_table(conn: &mut Conn, name: &str) -> Result<()> {
    let quoted: Vec<String> =
        name.split('.').map(|part| format!("\"{}\"", part.replace('"', "\"\""))).collect();
    conn.script(format!("delete from {}", quoted.join("."))).await.map(drop)
}
