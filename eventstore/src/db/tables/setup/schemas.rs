//! Recorded schemas.

use serde_json::Value;
use sqlx::Result;

use crate::db::Conn;
use crate::db::row::{Json, json_text, row_struct};
use crate::db::sql::{args, sql};
use crate::schema::guard::Record;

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
             or exists (select 1 from eventstore_held where name {in $1} and version = $2)
             or exists (select 1 from eventstore_timers where name {in $1} and version = $2)"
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
