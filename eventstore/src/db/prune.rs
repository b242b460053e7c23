//! Deleting old events.

use sqlx::Result;

use super::row::row_struct;
use super::sql::{Arg, Column, args, sql};
use super::{Conn, Dialect, StreamKey};

row_struct! {
    struct Candidate {
        position: i64,
        stream: StreamKey,
        sequence: i64,
        recorded_at: i64,
        /// Whether a stalled stream is still owed this event.
        is_owed: bool,
    }
}

/// The next events of the stream type, in log order.
pub(crate) async fn candidates(
    conn: &mut Conn,
    stream_type: &str,
    after: i64,
    through: i64,
    limit: u32,
) -> Result<Vec<Candidate>> {
    let candidates = sql!(
        "select {position}, e.stream_type, e.stream_id, e.source, e.sequence, e.recorded_at, exists (
             select 1 from eventstore_stalls s
             where s.subscriber in (select name from eventstore_subscribers)
             and s.stream_id = e.stream_id and s.stream_type = e.stream_type and s.source = e.source and s.sequence <= e.sequence)
         from {log $2 $3} where e.stream_type = $1 {by_position} limit $4"
    );
    conn.all(candidates, args![stream_type, after, through, limit]).await
}

/// Deletes the events, and whatever came before them in their streams. Gives the number.
pub(crate) async fn delete(conn: &mut Conn, events: &[&Candidate]) -> Result<u64> {
    let mut table = StreamKey::columns(events, |event| &event.stream);
    table.push(Column::ints(events, |event| event.sequence));
    table.push(Column::ints(events, |event| event.position));
    table.push(Column::ints(events, |event| event.recorded_at));
    let table = [Arg::Table(table)];
    // Before the marks move, so that it need not look through what is gone already.
    let delete = sql!(
        "delete from eventstore_events where id in (
             select e.id
             from (select stream_type, stream_id, source, max(sequence) as sequence
                   from {given $1: stream_type text, stream_id text, source text, sequence bigint, position bigint, recorded_at bigint}
                   group by stream_type, stream_id, source) p
             join eventstore_streams h on h.stream_id = p.stream_id and h.stream_type = p.stream_type and h.source = p.source
             join {pg: lateral (select * from} eventstore_events
                 {pg: where stream_id = p.stream_id and stream_type = p.stream_type and source = p.source
                      and sequence > h.pruned_sequence and sequence <= p.sequence offset 0)} e
                 on e.stream_id = p.stream_id and e.stream_type = p.stream_type and e.source = p.source
                 and e.sequence > h.pruned_sequence and e.sequence <= p.sequence)"
    );
    let deleted = conn.execute(delete, &table).await?;
    let mark = sql!(
        "update eventstore_streams as h
         set pruned_sequence = {greatest}(h.pruned_sequence, p.sequence), pruned_position = {greatest}(h.pruned_position, p.position),
             pruned_time = {greatest}(h.pruned_time, p.recorded_at)
         from (select stream_type, stream_id, source, max(sequence) as sequence, max(position) as position, max(recorded_at) as recorded_at
               from {given $1: stream_type text, stream_id text, source text, sequence bigint, position bigint, recorded_at bigint}
               group by stream_type, stream_id, source) p
         where h.stream_id = p.stream_id and h.stream_type = p.stream_type and h.source = p.source"
    );
    conn.execute(mark, &table).await?;

    if let (Dialect::Postgres, Some(first), Some(last)) = (conn.dialect(), events.first(), events.last()) {
        // The last run stays: the next position is counted from it.
        let unlog = sql!(
            "delete from eventstore_log run
             where position >= $1 and position <= (select min(position) from eventstore_log where position >= $2)
             and position < {head}
             and (select id from eventstore_events where id between run.first_id and run.last_id order by id limit 1) is null"
        );
        conn.execute(unlog, args![first.position, last.position]).await?;
    }
    Ok(deleted)
}

/// Makes this transaction give way to an appender rather than deadlock with it.
pub(crate) async fn yield_to_appends(conn: &mut Conn) -> Result<()> {
    conn.execute(sql!("select 1 {pg: where set_config('lock_timeout', '200ms', true) is not null}"), &[])
        .await
        .map(drop)
}

/// The highest pruned position of each stream type that has been pruned.
pub(crate) async fn marks(conn: &mut Conn) -> Result<Vec<(String, i64)>> {
    let marks = sql!(
        "select stream_type, max(pruned_position) from eventstore_streams where pruned_position > 0 group by stream_type"
    );
    conn.all(marks, &[]).await
}

/// Every stream type that has a stream.
pub(crate) async fn stream_types(conn: &mut Conn) -> Result<Vec<String>> {
    conn.all(sql!("select distinct stream_type from eventstore_streams"), &[]).await
}
