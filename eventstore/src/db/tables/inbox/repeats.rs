//! Imported events whose id their stream holds twice, once in each of its producer's histories.

use std::collections::HashMap;

use sqlx::Result;

use crate::db::sql::{Column, args, sql};
use crate::db::{Conn, StreamKey};

/// The lowest sequence under which each of these ids is stored. Looking only among lost events spares reading the stream.
pub(crate) async fn first_sequences(
    conn: &mut Conn,
    stream: &StreamKey,
    ids: &[String],
    only_lost: bool,
) -> Result<HashMap<String, i64>> {
    let first = match only_lost {
        true => sql!(
            "select detail, min(sequence) from eventstore_incidents
             where stream_type = $1 and stream_id = $2 and source = $3 and kind = 'lost_by_producer' and detail {in $4} group by 1"
        ),
        false => sql!(
            "select event_id, min(sequence) from eventstore_events
             where stream_type = $1 and stream_id = $2 and source = $3 and event_id {in $4} group by 1"
        ),
    };
    let found: Vec<(String, i64)> =
        conn.all(first, args![&stream.stream_type, &stream.stream_id, &stream.source, ids]).await?;
    Ok(found.into_iter().collect())
}

/// Adds the metadata entry `key` to events that this transaction has stored, given by sequence and id.
/// Their producer has them after all, so that their loss needs nobody's attention.
pub(crate) async fn mark(
    conn: &mut Conn,
    stream: &StreamKey,
    events: &[(i64, String)],
    key: &str,
) -> Result<()> {
    if events.is_empty() {
        return Ok(());
    }
    let mark = sql!(
        "update eventstore_events set metadata = $4 || coalesce(',' || substr(metadata, 2), $5)
         where stream_type = $1 and stream_id = $2 and source = $3 and sequence in (select sequence from {given $6: sequence bigint})"
    );
    let (StreamKey { stream_type, stream_id, source }, entry) = (stream, format!(r#"{{"{key}":"true""#));
    let sequences: Vec<Column<'_>> = vec![Column::ints(events, |(sequence, _)| *sequence)];
    conn.execute(mark, args![stream_type, stream_id, source, &entry, "}", sequences]).await?;
    let acknowledge = sql!(
        "update eventstore_incidents set acknowledged = true
         where stream_type = $1 and stream_id = $2 and source = $3 and kind = 'lost_by_producer' and detail {in $4}"
    );
    let ids: Vec<String> = events.iter().map(|(_, id)| id.clone()).collect();
    conn.execute(acknowledge, args![stream_type, stream_id, source, &ids]).await.map(drop)
}
