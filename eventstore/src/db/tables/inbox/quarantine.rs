//! Messages that could not be imported.

use std::collections::BTreeMap;

use sqlx::Result;

use crate::db::Conn;
use crate::db::row::{Json, row_struct};
use crate::db::sql::{args, sql};

/// A message as the broker carried it.
#[cfg(any(feature = "rabbitmq", feature = "cli"))]
#[cfg_attr(not(feature = "rabbitmq"), allow(dead_code, reason = "a line of a file has only a body"))]
#[derive(Clone, Debug, Default)]
pub(crate) struct Message {
    pub(crate) routing_key: String,
    pub(crate) content_type: String,
    pub(crate) headers: BTreeMap<String, String>,
    /// The broker's other properties, such as `message_id`.
    pub(crate) properties: BTreeMap<String, String>,
    pub(crate) body: Vec<u8>,
}

/// Keeps the message, unless the very same one is there already. An encrypted body is never
/// the same twice, so it comes with an `outline` that is.
#[cfg(feature = "rabbitmq")]
pub(crate) async fn add(
    conn: &mut Conn,
    message: &Message,
    outline: Option<&str>,
    reason: &str,
    now: i64,
) -> Result<()> {
    let headers = crate::db::row::json_text(&message.headers)?;
    let properties = crate::db::row::json_text(&message.properties)?;
    let fingerprint = crate::text::stable_hash([
        headers.as_bytes(),
        properties.as_bytes(),
        outline.map_or(&message.body[..], str::as_bytes),
    ])
    .cast_signed();
    let add = sql!(
        "insert into eventstore_quarantine (received_at, fingerprint, retry, reason, routing_key, content_type, headers, body, properties)
         select $1, $2, false, $3, $4, $5, $6, $7, $8
         where not exists (
             select 1 from eventstore_quarantine
             where fingerprint = $2 and routing_key = $4 and content_type = $5 and headers = $6 and (body = $7 or $9) and properties = $8)"
    );
    let [reason, routing_key, content_type] =
        [reason, &message.routing_key, &message.content_type].map(crate::text::storable);
    conn.execute(
        add,
        args![
            now,
            fingerprint,
            &reason,
            &routing_key,
            &content_type,
            &headers,
            message.body.as_slice(),
            &properties,
            outline.is_some()
        ],
    )
    .await
    .map(drop)
}

/// Removes and gives the oldest message that an operator wants tried again.
#[cfg(feature = "rabbitmq")]
pub(crate) async fn take_retry(conn: &mut Conn) -> Result<Option<Message>> {
    let take = sql!(
        "delete from eventstore_quarantine where id = (select min(id) from eventstore_quarantine where retry)
         returning routing_key, content_type, headers, properties, body"
    );
    conn.optional(take, &[]).await
}

#[cfg(feature = "rabbitmq")]
impl crate::db::row::FromRow for Message {
    fn from_row(row: &mut crate::db::row::Row) -> Result<Self> {
        let (routing_key, content_type, Json(headers), Json(properties)) = row.take()?;
        Ok(Self { routing_key, content_type, headers, properties, body: row.take()? })
    }
}

row_struct! {
    struct QuarantineRow {
        id: i64,
        received_at: i64,
        reason: String,
        routing_key: String,
        retry: bool,
        size: i64,
        /// The first kilobyte of the body.
        start: Option<Vec<u8>>,
        content_type: String,
        headers: Json<BTreeMap<String, String>>,
        properties: Json<BTreeMap<String, String>>,
    }
}

pub(crate) async fn list(conn: &mut Conn, limit: u32) -> Result<Vec<QuarantineRow>> {
    let list = sql!(
        "select id, received_at, reason, routing_key, retry, length(body), substr(body, 1, 1024), content_type, headers, properties
         from eventstore_quarantine order by id limit $1"
    );
    conn.all(list, args![limit]).await
}

pub(crate) async fn body(conn: &mut Conn, id: i64) -> Result<Option<Vec<u8>>> {
    conn.optional(sql!("select body from eventstore_quarantine where id = $1"), args![id]).await
}

pub(crate) async fn count(conn: &mut Conn) -> Result<i64> {
    conn.one(sql!("select count(*) from eventstore_quarantine"), &[]).await
}

/// One message, or all.
pub(crate) async fn mark_for_retry(conn: &mut Conn, id: Option<i64>) -> Result<u64> {
    conn.execute(sql!("update eventstore_quarantine set retry = true where $1 is null or id = $1"), args![id])
        .await
}

/// One message, or all.
pub(crate) async fn delete(conn: &mut Conn, id: Option<i64>) -> Result<u64> {
    conn.execute(sql!("delete from eventstore_quarantine where $1 is null or id = $1"), args![id]).await
}
