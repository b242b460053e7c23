//! Imported events that wait for their predecessors, under their producer's sequences.

use sqlx::Result;

use crate::db::branches::is_lost;
use crate::db::events::EventRow;
use crate::db::holes::last_sequence;
use crate::db::imports::{advance_heads, given_events, insert_events, with_events};
use crate::db::row::row_struct;
use crate::db::sql::{Column, args, sql};
use crate::db::stream_key::same_stream;
use crate::db::{Conn, StreamKey};

row_struct! {
    /// All that decides where an imported event goes.
    #[derive(Clone, Debug)]
    struct Header {
        stream: StreamKey,
        /// The producer's; 0 if the message has none.
        sequence: i64,
        event_id: String,
        previous_id: Option<String>,
        recorded_at: i64,
        /// Whether `recorded_at` is the producer's, and not the time of arrival.
        has_time: bool,
    }
}

macro_rules! header_columns {
    () => {
        "t.stream_type, t.stream_id, t.source, t.sequence, t.event_id, t.previous_id, t.recorded_at, true"
    };
}

/// Replaces what is held under the same sequence.
pub(crate) async fn hold(conn: &mut Conn, events: &[&EventRow]) -> Result<()> {
    if events.is_empty() {
        return Ok(());
    }
    let hold = sql!(concat!(
        "insert into eventstore_held
             (stream_type, stream_id, source, sequence, event_id, name, version, recorded_at, metadata, payload, previous_id)
         select stream_type, stream_id, source, sequence, event_id, name, version, recorded_at, metadata, payload, previous_id
         from ", given_events!(), " where true
         on conflict (stream_id, stream_type, source, sequence) do update
         set event_id = excluded.event_id, name = excluded.name, version = excluded.version, recorded_at = excluded.recorded_at,
             metadata = excluded.metadata, payload = excluded.payload, previous_id = excluded.previous_id, lost_at = null"
    ));
    with_events(conn, hold, &events.iter().map(|event| (*event, event.sequence)).collect::<Vec<_>>()).await
}

/// What is held for each stream between two sequences, in order.
pub(crate) async fn between(conn: &mut Conn, ranges: &[(&StreamKey, i64, i64)]) -> Result<Vec<Header>> {
    if ranges.is_empty() {
        return Ok(Vec::new());
    }
    let between = sql!(concat!(
        "select ",
        header_columns!(),
        "
         from {given $1: stream_type text, stream_id text, source text, lowest bigint, highest bigint}
         cross join {pg: lateral (select * from} eventstore_held t
         where t.stream_id = given.stream_id and t.stream_type = given.stream_type and t.source = given.source
         and t.sequence between given.lowest and given.highest {pg: offset 0) t}
         order by ord, t.sequence"
    ));
    let mut table = StreamKey::columns(ranges, |(stream, ..)| stream);
    table.extend([
        Column::ints(ranges, |(_, lowest, _)| *lowest),
        Column::ints(ranges, |(.., highest)| *highest),
    ]);
    conn.all(between, args![table]).await
}

/// Copies held events into their streams under the given sequences, in order.
pub(crate) async fn append(conn: &mut Conn, events: &[(&Header, i64)]) -> Result<()> {
    if events.is_empty() {
        return Ok(());
    }
    let heads: Vec<(&StreamKey, i64)> =
        events.iter().map(|(event, sequence)| (&event.stream, *sequence)).collect();
    advance_heads(conn, &heads).await?;
    let append = insert_events!(
        "select t.stream_type, t.stream_id, t.source, given.stored, t.event_id, t.name, t.version, t.recorded_at, t.metadata,
                t.payload, given.slot
         from {given $1: stream_type text, stream_id text, source text, stored bigint, sequence bigint, slot bigint}
         cross join {pg: lateral (select * from} eventstore_held t
         where t.stream_id = given.stream_id and t.stream_type = given.stream_type and t.source = given.source
         and t.sequence = given.sequence {pg: limit 1) t}
         order by ord"
    );
    let mut table = StreamKey::places(&heads);
    table.push(Column::ints(events, |(event, _)| event.sequence));
    table.push(Column::ints(events, |(event, _)| event.stream.slot().into()));
    conn.execute(append, args![table]).await.map(drop)
}

pub(crate) async fn delete(conn: &mut Conn, places: &[(&StreamKey, i64)]) -> Result<()> {
    if places.is_empty() {
        return Ok(());
    }
    let delete = sql!(
        "delete from eventstore_held where (stream_id, stream_type, source, sequence) in
             (select stream_id, stream_type, source, sequence from {given $1: stream_type text, stream_id text, source text, sequence bigint})"
    );
    conn.execute(delete, args![StreamKey::places(places)]).await.map(drop)
}

/// The producer's events whose sequence another event has taken. Only the producer can say which it has.
#[cfg(feature = "rabbitmq")]
pub(crate) async fn contested(conn: &mut Conn, source: &str, limit: u32) -> Result<Vec<Header>> {
    let contested = sql!(concat!(
        "select ",
        header_columns!(),
        " from eventstore_holes o
         cross join {pg: lateral (select * from} eventstore_held t
         where t.stream_id = o.stream_id and t.stream_type = o.stream_type and t.source = o.source
         and t.sequence <= ",
        last_sequence!("o"),
        " + 1 {pg: offset 0) t where true} and o.source = $1 and t.lost_at is null limit $2"
    ));
    conn.all(contested, args![source, limit]).await
}

/// The producer's streams that wait because a held event does not fit what is stored. A lost event counts
/// only in the next place, where it keeps out the one that the producer has.
#[cfg(feature = "rabbitmq")]
pub(crate) async fn contested_streams(conn: &mut Conn, source: &str, limit: u32) -> Result<Vec<StreamKey>> {
    let contested = sql!(concat!(
        "select o.stream_type, o.stream_id, o.source from eventstore_holes o
         where o.source = $1 and (select 1 from eventstore_held t where ",
        same_stream!("t", "o"),
        " and t.sequence <= ",
        last_sequence!("o"),
        " + 1 and (t.lost_at is null or t.sequence > ",
        last_sequence!("o"),
        ") limit 1) is not null order by o.ask_at limit $2"
    ));
    conn.all(contested, args![source, limit]).await
}

/// Notes that the producer has lost the stream's held events in this range, or only the one with `event_id`.
/// Gives their number.
pub(crate) async fn mark_lost(
    conn: &mut Conn,
    stream: &StreamKey,
    (lowest, highest): (i64, i64),
    event_id: Option<&str>,
    now: i64,
) -> Result<u64> {
    let mark = sql!(
        "update eventstore_held set lost_at = coalesce(lost_at, $7)
         where stream_type = $1 and stream_id = $2 and source = $3 and sequence between $4 and $5 and ($6 is null or event_id = $6)"
    );
    conn.execute(
        mark,
        args![&stream.stream_type, &stream.stream_id, &stream.source, lowest, highest, event_id, now],
    )
    .await
}

/// Lost events that have waited since before `time`, and before which nothing can come any more: no lower one
/// is still held or being fetched, and the producer has confirmed or disowned what the stream had before them.
/// A confirmed event stands for all before it in its stream, so the rest of the log may still be unconfirmed.
pub(crate) async fn orphans(conn: &mut Conn, time: i64, limit: u32) -> Result<Vec<Header>> {
    // One from the future was marked by a wrong clock.
    macro_rules! is_due {
        () => {
            "(lost_at is not null and lost_at not between $1 and $1 + 600000000)"
        };
    }
    macro_rules! last_before_through {
        ($select:literal, $filter:expr) => {
            concat!(
                "(select ",
                $select,
                " from {events} where ",
                same_stream!("e", "w"),
                " and {position} <= c.through_position and ",
                $filter,
                " order by e.sequence desc limit 1)"
            )
        };
    }
    // Each limit is found once for a stream. A format-1 producer confirms nothing, so its position stays 0.
    let orphans = sql!(concat!(
        "with waiting as materialized (
             select stream_type, stream_id, source, min(case when not ",
        is_due!(),
        " then sequence end) as first_undue
             from eventstore_held group by stream_id, stream_type, source
             having min(sequence) = min(case when ",
        is_due!(),
        " then sequence end)
         ), limits as materialized (
             select w.*,
                 (select ",
        last_sequence!("o"),
        " + 1 from eventstore_holes o
                  where ",
        same_stream!("o", "w"),
        " and o.through_sequence > ",
        last_sequence!("o"),
        ") as first_fetched,
                 case when c.source is not null then (
                     select min(u.recorded_at) from eventstore_events u where ",
        same_stream!("u", "w"),
        "
                     and u.sequence > coalesce(",
        last_before_through!("e.sequence", "true"),
        ", 0)
                 ) end as unconfirmed_since
             from waiting w left join eventstore_confirmations c on c.source = w.source and c.position > 0
             where case when c.after_position > 0
                 then coalesce(",
        last_before_through!("{position} > c.after_position", concat!("not ", is_lost!())),
        ", true)
                 else true end
         )
         select ",
        header_columns!(),
        " from limits s join eventstore_held t on ",
        same_stream!("t", "s"),
        "
         where coalesce(t.sequence < s.first_undue, true) and coalesce(t.sequence <= s.first_fetched, true)
         and coalesce(t.recorded_at < s.unconfirmed_since, true)
         order by t.stream_id, t.stream_type, t.source, t.sequence limit $2"
    ));
    conn.all(orphans, args![time, limit]).await
}
