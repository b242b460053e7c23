//! Deleting old events.

use sqlx::Result;

use crate::db::row::row_struct;
use crate::db::sql::{Arg, Column, args, sql};
use crate::db::{Conn, Dialect, StreamKey, follow_ups, snapshots};

row_struct! {
    struct Candidate {
        position: i64,
        stream: StreamKey,
        sequence: i64,
        recorded_at: i64,
        /// Whether a waiting stream is still owed this event, a timer may look for it, or deleting it could take a late predecessor along.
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
         or exists (
             select 1 from eventstore_incidents i
             where i.stream_id = e.stream_id and i.stream_type = e.stream_type and i.source = e.source
             and i.kind = 'out_of_order' and not i.acknowledged {pg: offset 0})
         or exists (
             select 1 from eventstore_timers t
             where t.stream_id = e.stream_id and t.stream_type = e.stream_type and t.unless is not null {pg: offset 0})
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
                 and e.sequence > h.pruned_sequence and e.sequence <= p.sequence)
         returning stream_type, stream_id, source, event_id, recorded_at"
    );
    let deleted: Vec<(StreamKey, String, i64)> = conn.all(delete, &table).await?;
    let imported: Vec<_> = deleted.iter().filter(|(stream, ..)| stream.source().is_some()).collect();
    expire_ids(conn, &imported).await?;
    // One that went along with a later event may be dated in the future.
    let latest = events.iter().map(|event| event.recorded_at).max().unwrap_or(i64::MAX);
    let ahead: Vec<(&StreamKey, i64)> =
        deleted.iter().filter(|(.., time)| *time > latest).map(|(stream, _, time)| (stream, *time)).collect();
    if !ahead.is_empty() {
        let raise = sql!(
            "update eventstore_streams as h set pruned_time = {greatest}(h.pruned_time, p.recorded_at)
             from (select stream_type, stream_id, source, max(recorded_at) as recorded_at
                   from {given $1: stream_type text, stream_id text, source text, recorded_at bigint} group by 1, 2, 3) p
             where h.stream_id = p.stream_id and h.stream_type = p.stream_type and h.source = p.source"
        );
        conn.execute(raise, args![StreamKey::places(&ahead)]).await?;
    }
    let forget = sql!(
        "delete from eventstore_incidents where id in (
             select i.id from eventstore_incidents i
             join {given $1: stream_type text, stream_id text, source text, sequence bigint, position bigint, recorded_at bigint}
             on i.stream_id = given.stream_id and i.stream_type = given.stream_type and i.source = given.source
             and i.sequence = given.sequence where i.acknowledged)"
    );
    conn.execute(forget, &table).await?;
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
    follow_ups::forget(conn, &Vec::from_iter(events.iter().map(|event| event.position))).await?;
    snapshots::delete(conn, &Vec::from_iter(events.iter().map(|event| &event.stream))).await?;

    let has_log_table = match conn.dialect() {
        Dialect::Postgres => true,
        Dialect::Sqlite => false,
    };
    if let (true, Some(first), Some(last)) = (has_log_table, events.first(), events.last()) {
        // The last run stays: the next position is counted from it.
        let unlog = sql!(postgres:
            "delete from eventstore_log run
             where position >= $1 and position <= (select min(position) from eventstore_log where position >= $2)
             and position < {head}
             and (select id from eventstore_events where id between run.first_id and run.last_id order by id limit 1) is null"
        );
        conn.execute(unlog, args![first.position, last.position]).await?;
    }
    Ok(deleted.len() as u64)
}

/// An event without a sequence is told from its duplicates by its id, for this long after its arrival at least.
const ID_RETENTION_MICROS: i64 = 30 * 86_400 * 1_000_000;

async fn expire_ids(conn: &mut Conn, pruned: &[&(StreamKey, String, i64)]) -> Result<()> {
    if pruned.is_empty() {
        return Ok(());
    }
    let expire = sql!(
        "insert into eventstore_expiring_ids (expires_at, source, event_id)
         select coalesce(r.received_at, given.recorded_at) + $1, r.source, r.event_id
         from {given $2: source text, event_id text, recorded_at bigint}
         join eventstore_received r on r.source = given.source and r.event_id = given.event_id
         where true on conflict do nothing"
    );
    let table = vec![
        Column::texts(pruned, |(stream, ..)| stream.source.as_str()),
        Column::texts(pruned, |(_, id, _)| id.as_str()),
        Column::ints(pruned, |(.., time)| *time),
    ];
    conn.execute(expire, args![ID_RETENTION_MICROS, table]).await.map(drop)
}

/// Forgets up to `limit` ids whose time has come, and gives their number.
pub(crate) async fn forget_expired_ids(conn: &mut Conn, now: i64, limit: u32) -> Result<u64> {
    macro_rules! expired {
        ($columns:literal) => {
            concat!(
                "(",
                $columns,
                ") in (select ",
                $columns,
                " from eventstore_expiring_ids where expires_at <= $1
                     order by expires_at, source, event_id limit $2)"
            )
        };
    }
    conn.execute(
        sql!(concat!("delete from eventstore_received where ", expired!("source, event_id"))),
        args![now, limit],
    )
    .await?;
    conn.execute(
        sql!(concat!("delete from eventstore_expiring_ids where ", expired!("expires_at, source, event_id"))),
        args![now, limit],
    )
    .await
}

/// The position up to which no event of the stream type is left.
pub(crate) async fn progress(conn: &mut Conn, stream_type: &str) -> Result<i64> {
    let progress = sql!("select position from eventstore_pruning where stream_type = $1");
    Ok(conn.optional(progress, args![stream_type]).await?.unwrap_or(0))
}

/// Notes that none is left between the two positions, which counts if none was left before them.
pub(crate) async fn advance(conn: &mut Conn, stream_type: &str, after: i64, through: i64) -> Result<()> {
    if progress(conn, stream_type).await? < after {
        return Ok(());
    }
    let advance = sql!(
        "insert into eventstore_pruning as p (stream_type, position) values ($1, $2)
         on conflict (stream_type) do update set position = {greatest}(p.position, $2)"
    );
    conn.execute(advance, args![stream_type, through]).await.map(drop)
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
