//! Messages that could not be imported.

use sqlx::Result;

use super::Conn;
use super::row::row_struct;
use super::sql::{args, sql};

/// A message as the broker carried it.
#[cfg(feature = "rabbitmq")]
#[derive(Clone, Debug, Default)]
pub(crate) struct Message {
    pub(crate) routing_key: String,
    pub(crate) content_type: String,
    pub(crate) headers: std::collections::BTreeMap<String, String>,
    pub(crate) body: Vec<u8>,
}

/// Keeps the message, unless the very same one is there already.
#[cfg(feature = "rabbitmq")]
pub(crate) async fn add(conn: &mut Conn, message: &Message, reason: &str, now: i64) -> Result<()> {
    let headers = super::row::json_text(&message.headers)?;
    let fingerprint = crate::text::stable_hash([headers.as_bytes(), &message.body]).cast_signed();
    let add = sql!(
        "insert into eventstore_quarantine (received_at, fingerprint, retry, reason, routing_key, content_type, headers, body)
         select $1, $2, false, $3, $4, $5, $6, $7
         where not exists (select 1 from eventstore_quarantine where fingerprint = $2 and content_type = $5 and headers = $6 and body = $7)"
    );
    let [reason, routing_key, content_type] =
        [reason, &message.routing_key, &message.content_type].map(crate::text::storable);
    conn.execute(
        add,
        args![now, fingerprint, &reason, &routing_key, &content_type, &headers, message.body.as_slice()],
    )
    .await
    .map(drop)
}

/// Removes and gives the oldest message that an operator wants tried again.
#[cfg(feature = "rabbitmq")]
pub(crate) async fn take_retry(conn: &mut Conn) -> Result<Option<Message>> {
    let take = sql!(
        "delete from eventstore_quarantine where id = (select min(id) from eventstore_quarantine where retry)
         returning routing_key, content_type, headers, body"
    );
    let row: Option<(String, String, super::row::Json<_>, Vec<u8>)> = conn.optional(take, &[]).await?;
    Ok(row.map(|(routing_key, content_type, headers, body)| Message {
        routing_key,
        content_type,
        headers: headers.0,
        body,
    }))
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
    }
}

pub(crate) async fn list(conn: &mut Conn, limit: u32) -> Result<Vec<QuarantineRow>> {
    let list = sql!(
        "select id, received_at, reason, routing_key, retry, length(body), substr(body, 1, 1024)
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
