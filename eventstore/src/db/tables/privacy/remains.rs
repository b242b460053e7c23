//! Personal data in places that a key does not reach, or that an export must look through.

use sqlx::Result;

use crate::db::events::{Page, event_columns, paged};
use crate::db::sql::{args, sql};
use crate::db::{Conn, Dialect, StreamKey};

/// Has what this connection overwrites from now on zeroed in the file. PostgreSQL leaves that to its vacuum.
pub(crate) async fn overwrite_freed_space(conn: &mut Conn) -> Result<()> {
    match conn.dialect() {
        Dialect::Postgres => Ok(()),
        Dialect::Sqlite => conn.script("pragma secure_delete = on".to_owned()).await.map(drop),
    }
}

/// After a commit: empties the write-ahead log, which still has the old pages. Gives `false` if a reader kept it from that.
pub(crate) async fn drop_old_pages(conn: &mut Conn) -> Result<bool> {
    match conn.dialect() {
        Dialect::Postgres => Ok(true),
        Dialect::Sqlite => {
            let mut row = conn
                .script("pragma wal_checkpoint(truncate)".to_owned())
                .await?
                .pop()
                .ok_or(sqlx::Error::RowNotFound)?;
            Ok(row.take::<i64>()? == 0)
        }
    }
}

/// The first quarantined message after `id` whose body has `text`.
pub(crate) async fn next_quarantined(conn: &mut Conn, id: i64, text: &str) -> Result<Option<(i64, Vec<u8>)>> {
    let next = sql!(
        postgres: "select id, body from eventstore_quarantine where id > $1 and position($2::bytea in body) > 0 order by id limit 1",
        sqlite: "select id, body from eventstore_quarantine where id > $1 and instr(body, $2) > 0 order by id limit 1",
    );
    conn.optional(next, args![id, text.as_bytes()]).await
}

/// The next events between two positions whose payloads have `text`.
pub(crate) async fn events_with(
    conn: &mut Conn,
    text: &str,
    after: i64,
    through: i64,
    limit: u32,
) -> Result<Page<()>> {
    let read = paged!(
        postgres: concat!("select ", event_columns!(), " from {log $1 $2} where strpos(e.payload, $3) > 0 {by_position} limit $4"),
        sqlite: concat!("select ", event_columns!(), " from {log $1 $2} where instr(e.payload, $3) > 0 {by_position} limit $4"),
    );
    conn.scan(read, args![after, through, text, limit], limit).await
}

/// The timers and the held events whose payloads have `text`: which of the two, the stream, the name and the payload.
pub(crate) async fn others_with(
    conn: &mut Conn,
    text: &str,
) -> Result<Vec<(String, StreamKey, String, String)>> {
    macro_rules! others {
        ($find:literal) => {
            concat!(
                "select 'timer', stream_type, stream_id, '', name, payload from eventstore_timers where ", $find, "(payload, $1) > 0
                 union all select 'held', stream_type, stream_id, source, name, payload from eventstore_held where ", $find, "(payload, $1) > 0"
            )
        };
    }
    conn.all(sql!(postgres: others!("strpos"), sqlite: others!("instr")), args![text]).await
}

pub(crate) async fn set_payload(
    conn: &mut Conn,
    stream: &StreamKey,
    sequence: i64,
    payload: &str,
) -> Result<()> {
    let set = sql!(
        "update eventstore_events set payload = $5 where stream_type = $1 and stream_id = $2 and source = $3 and sequence = $4"
    );
    conn.execute(set, args![&stream.stream_type, &stream.stream_id, &stream.source, sequence, payload])
        .await
        .map(drop)
}

/// Replaces the errors that are stored about the stream's events.
pub(crate) async fn set_reasons(conn: &mut Conn, stream: &StreamKey, reason: &str) -> Result<()> {
    for set in [
        sql!(
            "update eventstore_stalls set reason = $4 where stream_type = $1 and stream_id = $2 and source = $3 and attempts > 0"
        ),
        sql!(
            "update eventstore_skipped set reason = $4 where stream_type = $1 and stream_id = $2 and source = $3"
        ),
    ] {
        conn.execute(set, args![&stream.stream_type, &stream.stream_id, &stream.source, reason]).await?;
    }
    Ok(())
}
