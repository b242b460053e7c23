//! Storing other services' events.

use sqlx::Result;

use crate::db::branches::is_lost;
use crate::db::events::{EventRow, StreamHead};
use crate::db::row::{json_text, row_struct};
use crate::db::sql::{Arg, Column, args, sql};
use crate::db::{Conn, Dialect, Purpose, StreamKey, Tx};

/// A transaction beside which no other imports or changes holes. Its commit is durable whatever the
/// server's default, since the broker is then told to forget the messages.
pub(crate) async fn begin(conn: &mut Conn, purpose: Purpose) -> Result<Tx<'_>> {
    let mut tx = conn.begin(purpose).await?;
    match tx.dialect() {
        Dialect::Postgres => {
            let lock = sql!(postgres:
                "select pg_advisory_xact_lock(1702259572, 'eventstore_held'::regclass::oid::integer),
                        case when current_setting('synchronous_commit') = 'off' then set_config('synchronous_commit', 'on', true) end"
            );
            tx.execute(lock, &[]).await?;
        }
        // It has the one write lock.
        Dialect::Sqlite => {}
    }
    Ok(tx)
}

/// Sets the streams' last sequences, which may leave a gap.
pub(crate) async fn set_heads(conn: &mut Conn, heads: &[(&StreamKey, i64)]) -> Result<()> {
    let set = sql!(
        "insert into eventstore_streams (stream_type, stream_id, source, last_sequence)
         select stream_type, stream_id, source, max(sequence)
         from {given $1: stream_type text, stream_id text, source text, sequence bigint}
         where true group by stream_type, stream_id, source
         on conflict (stream_id, stream_type, source) do update set last_sequence = excluded.last_sequence"
    );
    conn.execute(set, args![StreamKey::places(heads)]).await.map(drop)
}

/// Before events are inserted. On SQLite a trigger does it.
pub(in crate::db) async fn advance_heads(conn: &mut Conn, heads: &[(&StreamKey, i64)]) -> Result<()> {
    match conn.dialect() {
        // The sequencer relies on a transaction having written before it draws an id.
        Dialect::Postgres => set_heads(conn, heads).await,
        Dialect::Sqlite => Ok(()),
    }
}

/// A statement that inserts the rows of `$select` as events.
macro_rules! insert_events {
    (@columns) => {
        "insert into eventstore_events
             (stream_type, stream_id, source, sequence, event_id, name, version, recorded_at, metadata, payload, slot) "
    };
    ($select:expr) => {
        sql!(
            postgres: concat!(
                "with added as (", insert_events!(@columns), $select, " returning id),
                 pending as (insert into eventstore_pending select id from added)
                 select pg_notify('eventstore', '')"
            ),
            sqlite: concat!(insert_events!(@columns), $select),
        )
    };
}
pub(in crate::db) use insert_events;

/// Runs a statement on a table of whole events, each with a sequence. Its last columns are the slot and the previous id.
pub(in crate::db) async fn with_events(
    conn: &mut Conn,
    statement: &'static crate::db::sql::Sql,
    events: &[(&EventRow, i64)],
) -> Result<()> {
    let metadata: Vec<Option<String>> = events
        .iter()
        .map(|(event, _)| (!event.metadata.0.is_empty()).then(|| json_text(&event.metadata.0)).transpose())
        .collect::<Result<_>>()?;
    let mut table = StreamKey::columns(events, |(event, _)| &event.stream);
    table.extend([
        Column::ints(events, |(_, sequence)| *sequence),
        Column::texts(events, |(event, _)| event.event_id.as_str()),
        Column::texts(events, |(event, _)| event.name.as_str()),
        Column::ints(events, |(event, _)| event.version.into()),
        Column::ints(events, |(event, _)| event.recorded_at),
        Column::texts(&metadata, Option::as_deref),
        Column::texts(events, |(event, _)| event.payload.as_str()),
        Column::ints(events, |(event, _)| event.stream.slot().into()),
        Column::texts(events, |(event, _)| event.previous_id.0.as_deref()),
    ]);
    conn.execute(statement, &[Arg::Table(table)]).await.map(drop)
}

macro_rules! given_events {
    () => {
        "{given $1: stream_type text, stream_id text, source text, sequence bigint, event_id text, name text,
          version bigint, recorded_at bigint, metadata text, payload text, slot bigint, previous_id text}"
    };
}
pub(in crate::db) use given_events;

/// Appends the events under the given sequences, each of which must be the next of its stream.
pub(crate) async fn append(conn: &mut Conn, events: &[(&EventRow, i64)]) -> Result<()> {
    if events.is_empty() {
        return Ok(());
    }
    let heads: Vec<(&StreamKey, i64)> =
        events.iter().map(|(event, sequence)| (&event.stream, *sequence)).collect();
    advance_heads(conn, &heads).await?;
    let append = insert_events!(concat!(
        "select stream_type, stream_id, source, sequence, event_id, name, version, recorded_at, metadata, payload, slot from ",
        given_events!(),
        " order by ord"
    ));
    with_events(conn, append, events).await
}

row_struct! {
    struct StreamState {
        head: StreamHead,
        has_hole: bool,
        has_held: bool,
        has_branches: bool,
    }
}

/// For each of `streams`, in order.
pub(crate) async fn states(conn: &mut Conn, streams: &[&StreamKey]) -> Result<Vec<StreamState>> {
    macro_rules! has_row {
        ($table:literal) => {
            concat!(
                ", (select 1 from ", $table, " t
                    where t.stream_id = given.stream_id and t.stream_type = given.stream_type and t.source = given.source
                    limit 1) is not null"
            )
        };
    }
    let states = sql!(concat!(
        "select coalesce(h.last_sequence, 0), coalesce(h.pruned_sequence, 0), coalesce(h.pruned_time, 0)",
        has_row!("eventstore_holes"), has_row!("eventstore_held"), has_row!("eventstore_branches"), "
         from {given $1: stream_type text, stream_id text, source text}
         left join {pg: lateral (select * from} eventstore_streams
             {pg: where stream_id = given.stream_id and stream_type = given.stream_type and source = given.source limit 1)} h
             on h.stream_id = given.stream_id and h.stream_type = given.stream_type and h.source = given.source
         order by ord"
    ));
    conn.all(states, args![StreamKey::columns(streams, |stream| stream)]).await
}

row_struct! {
    #[derive(Clone, Debug)]
    struct StoredEvent {
        event_id: String,
        recorded_at: i64,
        /// Whether its producer no longer has it.
        is_lost: bool,
    }
}

/// The events at these streams and sequences, each with its index in `places`.
pub(crate) async fn stored_at(
    conn: &mut Conn,
    places: &[(&StreamKey, i64)],
) -> Result<Vec<(u32, StoredEvent)>> {
    if places.is_empty() {
        return Ok(Vec::new());
    }
    let stored = sql!(concat!(
        "select ord - 1, e.event_id, e.recorded_at, ",
        is_lost!(),
        "
         from {given $1: stream_type text, stream_id text, source text, sequence bigint}
         cross join {pg: lateral (select * from} eventstore_events e
         where e.stream_id = given.stream_id and e.stream_type = given.stream_type and e.source = given.source
         and e.sequence = given.sequence {pg: limit 1) e}"
    ));
    conn.all(stored, args![StreamKey::places(places)]).await
}

/// Remembers the source and id of events that came without a sequence. Gives those that are new.
pub(crate) async fn mark_received(
    conn: &mut Conn,
    ids: &[(&str, &str)],
    now: i64,
) -> Result<Vec<(String, String)>> {
    if ids.is_empty() {
        return Ok(Vec::new());
    }
    let mark = sql!(
        "insert into eventstore_received (source, event_id, received_at)
         select source, event_id, $1 from {given $2: source text, event_id text} where true
         on conflict do nothing returning source, event_id"
    );
    conn.all(
        mark,
        args![now, vec![Column::texts(ids, |(source, _)| *source), Column::texts(ids, |(_, id)| *id)]],
    )
    .await
}

/// For an event that was refused after all, so that it can be tried again.
pub(crate) async fn unmark_received(conn: &mut Conn, source: &str, event_id: &str) -> Result<()> {
    let unmark = sql!("delete from eventstore_received where source = $1 and event_id = $2");
    conn.execute(unmark, args![source, event_id]).await.map(drop)
}

/// For a new stream whose first events were pruned where it comes from.
#[cfg(feature = "cli")]
pub(crate) async fn begin_after(conn: &mut Conn, stream: &StreamKey, sequence: i64, time: i64) -> Result<()> {
    let begin = sql!(
        "insert into eventstore_streams (stream_type, stream_id, source, last_sequence, pruned_sequence, pruned_time) values ($1, $2, $3, $4, $4, $5)"
    );
    conn.execute(begin, args![&stream.stream_type, &stream.stream_id, &stream.source, sequence, time])
        .await
        .map(drop)
}
