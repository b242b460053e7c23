//! Finding things for the dashboard. Event ids have no index, which every append would pay for, so these look through a bounded range of the log.

use sqlx::Result;

use crate::db::events::{EventRow, event_columns, paged};
use crate::db::sql::{args, sql};
use crate::db::{Conn, StreamKey, log};

/// The events after one position, up to another, that have one of two ids, or whose metadata has `text`. Their payloads are cut short.
pub(crate) async fn related(
    conn: &mut Conn,
    ids: [&str; 2],
    text: Option<&str>,
    (after, through): (i64, i64),
    limit: u32,
) -> Result<Vec<EventRow>> {
    macro_rules! related {
        ($find:literal) => {
            concat!(
                "select ",
                event_columns!(),
                " from {log $1 $2} where e.event_id in ($3, $4) or ",
                $find,
                "(e.metadata, $5) > 0 {by_position} limit $6"
            )
        };
    }
    let (related, mut found) = (paged!(postgres: related!("strpos"), sqlite: related!("instr")), Vec::new());
    // Large payloads end a page early.
    let mut after = Some(after);
    while let Some(position) = after.filter(|_| found.len() < limit as usize) {
        let left = limit - found.len() as u32;
        let page = conn.scan(related, args![position, through, ids[0], ids[1], text, left], left).await?;
        after = page.rows.last().and_then(|(last, ())| last.position).filter(|_| page.more);
        found.extend(page.rows.into_iter().map(|(event, ())| EventRow {
            payload: crate::text::shorten(&crate::personal::envelope::hidden(&event.payload), 1000),
            ..event
        }));
    }
    Ok(found)
}

/// About where the log was at that time. Times only roughly follow positions.
pub(crate) async fn position_at(conn: &mut Conn, time: i64, head: i64) -> Result<i64> {
    let (mut low, mut high) = (0, head);
    while high - low > 1000 {
        let middle = low + (high - low) / 2;
        match log::read(conn, middle, high, 1).await?.rows.first() {
            Some((event, ())) if event.recorded_at < time => {
                low = event.position.unwrap_or(middle).max(middle)
            }
            _ => high = middle,
        }
    }
    Ok(low)
}

/// The next streams in the order of their ids, with their last sequences.
pub(crate) async fn streams_from(
    conn: &mut Conn,
    after: &StreamKey,
    limit: u32,
) -> Result<Vec<(StreamKey, i64)>> {
    let streams = sql!(
        "select stream_type, stream_id, source, last_sequence from eventstore_streams
         where (stream_id, stream_type, source) > ($1, $2, $3) order by stream_id, stream_type, source limit $4"
    );
    conn.all(streams, args![&after.stream_id, &after.stream_type, &after.source, limit]).await
}
