//! Deleting what other tables record about events that were pruned.

use sqlx::Result;

use crate::db::sql::{args, sql};
use crate::db::{Conn, StreamKey, branches};

/// Deletes up to `limit` skips and as many acknowledged incidents that were recorded before `before`,
/// and whose events are all gone. Gives whether there may be more.
pub(crate) async fn forget(conn: &mut Conn, stream_type: &str, before: i64, limit: u32) -> Result<bool> {
    // An accepted hole has the producer's sequences, which a branch shifts.
    let skips = sql!(
        "delete from eventstore_skipped where id in (
             select k.id from eventstore_skipped k
             join eventstore_streams h on h.stream_id = k.stream_id and h.stream_type = k.stream_type and h.source = k.source
             where k.stream_type = $1 and k.skipped_at < $2 and k.last_sequence <= h.pruned_sequence - coalesce((
                 select max(b.shift) from eventstore_branches b
                 where k.subscriber = 'eventstore.inbox' and b.shift > 0
                 and b.stream_id = k.stream_id and b.stream_type = k.stream_type and b.source = k.source), 0)
             limit $3)"
    );
    let incidents = sql!(
        "delete from eventstore_incidents where id in (
             select i.id from eventstore_incidents i
             join eventstore_streams h on h.stream_id = i.stream_id and h.stream_type = i.stream_type and h.source = i.source
             where i.stream_type = $1 and i.noticed_at < $2 and i.acknowledged and i.last_sequence <= h.pruned_sequence
             limit $3)"
    );
    let mut has_more = false;
    for delete in [skips, incidents] {
        has_more |= conn.execute(delete, args![stream_type, before, limit]).await? == u64::from(limit);
    }
    Ok(has_more)
}

/// Merges the pruned branches of up to `limit` streams that come after `after` and have its type.
/// Gives the last of them. The transaction must keep the inbox out.
pub(crate) async fn merge_branches(
    conn: &mut Conn,
    after: &StreamKey,
    limit: u32,
) -> Result<Option<StreamKey>> {
    let select = sql!(
        "select b.stream_type, b.stream_id, b.source, h.pruned_sequence from eventstore_branches b
         join eventstore_streams h on h.stream_id = b.stream_id and h.stream_type = b.stream_type and h.source = b.source
         where b.stream_type = $1 and (b.stream_id, b.source) > ($2, $3) and b.first_sequence <= h.pruned_sequence
         group by b.stream_id, b.stream_type, b.source, h.pruned_sequence having count(*) > 2
         order by b.stream_id, b.source limit $4"
    );
    let mut streams: Vec<(StreamKey, i64)> =
        conn.all(select, args![&after.stream_type, &after.stream_id, &after.source, limit]).await?;
    let mut found = branches::of(conn, &Vec::from_iter(streams.iter().map(|(stream, _)| stream))).await?;
    for (stream, pruned) in &streams {
        if let Some(branches) = found.get_mut(stream) {
            branches.merge_pruned(*pruned);
            branches::save(conn, stream, branches).await?;
        }
    }
    Ok(streams.pop().map(|(stream, _)| stream))
}
