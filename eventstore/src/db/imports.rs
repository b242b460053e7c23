//! Storing other services' events.

use sqlx::Result;

use super::events::{EventRow, paged};
use super::row::json_text;
use super::sql::{Arg, Column, args, sql};
use super::{Conn, Dialect, Purpose, StreamKey, Tx};

/// A transaction beside which no other imports or changes holes.
pub(crate) async fn begin(conn: &mut Conn, purpose: Purpose) -> Result<Tx<'_>> {
    let mut tx = conn.begin(purpose).await?;
    if tx.dialect() == Dialect::Postgres {
        tx.execute(
            sql!("select pg_advisory_xact_lock(1702259572, 'eventstore_held'::regclass::oid::integer)"),
            &[],
        )
        .await?;
    }
    Ok(tx)
}

/// Sets the streams' last sequences, which may leave a gap.
pub(crate) async fn set_heads(conn: &mut Conn, heads: &[(&StreamKey, i64)]) -> Result<()> {
    let mut table = StreamKey::columns(heads, |(stream, _)| stream);
    table.push(Column::ints(heads, |(_, sequence)| *sequence));
    let set = sql!(
        "insert into eventstore_streams (stream_type, stream_id, source, last_sequence)
         select stream_type, stream_id, source, max(sequence)
         from {given $1: stream_type text, stream_id text, source text, sequence bigint}
         where true group by stream_type, stream_id, source
         on conflict (stream_id, stream_type, source) do update set last_sequence = excluded.last_sequence"
    );
    conn.execute(set, args![table]).await.map(drop)
}

fn metadata_texts(events: &[EventRow]) -> Result<Vec<Option<String>>> {
    events
        .iter()
        .map(|event| (!event.metadata.0.is_empty()).then(|| json_text(&event.metadata.0)).transpose())
        .collect()
}

fn table<'a>(events: &'a [EventRow], metadata: &'a [Option<String>]) -> Arg<'a> {
    let mut table = StreamKey::columns(events, |event| &event.stream);
    table.extend([
        Column::ints(events, |event| event.sequence),
        Column::texts(events, |event| event.event_id.as_str()),
        Column::texts(events, |event| event.name.as_str()),
        Column::ints(events, |event| event.version.into()),
        Column::ints(events, |event| event.recorded_at),
        Column::texts(metadata, Option::as_deref),
        Column::texts(events, |event| event.payload.as_str()),
        Column::ints(events, |event| event.stream.slot().into()),
    ]);
    Arg::Table(table)
}

macro_rules! insert_given {
    ($table:literal, $slot:literal) => {
        concat!(
            "insert into ", $table, " (stream_type, stream_id, source, sequence, event_id, name, version, recorded_at, metadata, payload", $slot, ")
             select stream_type, stream_id, source, sequence, event_id, name, version, recorded_at, metadata, payload", $slot, "
             from {given $1: stream_type text, stream_id text, source text, sequence bigint, event_id text, name text,
                   version bigint, recorded_at bigint, metadata text, payload text, slot bigint}
             order by ord"
        )
    };
}

/// Appends the events, each of which must be the next of its stream.
pub(crate) async fn append(conn: &mut Conn, events: &[EventRow]) -> Result<()> {
    if events.is_empty() {
        return Ok(());
    }
    if conn.dialect() == Dialect::Postgres {
        // First, because the sequencer relies on a transaction having written before it draws an id.
        set_heads(conn, &events.iter().map(|event| (&event.stream, event.sequence)).collect::<Vec<_>>())
            .await?;
    }
    let append = sql!(
        postgres: concat!(
            "with added as (", insert_given!("eventstore_events", ", slot"), " returning id),
             pending as (insert into eventstore_pending select id from added)
             select pg_notify('eventstore', '')"
        ),
        sqlite: insert_given!("eventstore_events", ", slot"),
    );
    conn.execute(append, &[table(events, &metadata_texts(events)?)]).await.map(drop)
}

#[cfg(feature = "rabbitmq")]
pub(crate) async fn hold(conn: &mut Conn, events: &[EventRow]) -> Result<()> {
    if events.is_empty() {
        return Ok(());
    }
    conn.execute(sql!(insert_given!("eventstore_held", "")), &[table(events, &metadata_texts(events)?)])
        .await
        .map(drop)
}

/// Moves the held events that follow `last_sequence` without a gap into the stream.
pub(crate) async fn release(conn: &mut Conn, stream: &StreamKey, mut last_sequence: i64) -> Result<()> {
    const LIMIT: u32 = 500;
    let StreamKey { stream_type, stream_id, source } = stream;
    let held = paged!(
        "select cast(null as bigint), stream_type, stream_id, source, sequence, event_id, name, version, recorded_at, metadata, payload
         from eventstore_held where stream_type = $1 and stream_id = $2 and source = $3 and sequence > $4
         order by sequence limit $5"
    );
    loop {
        let page =
            conn.page::<()>(held, args![stream_type, stream_id, source, last_sequence, LIMIT], LIMIT).await?;
        let read = page.rows.len();
        let next = page.rows.into_iter().map(|(event, ())| event).zip(1..);
        let next: Vec<EventRow> = next
            .take_while(|(event, step)| event.sequence - last_sequence == *step)
            .map(|(event, _)| event)
            .collect();
        append(conn, &next).await?;
        last_sequence += next.len() as i64;
        if next.len() < read || !page.more {
            break;
        }
    }
    let delete = sql!(
        "delete from eventstore_held where stream_type = $1 and stream_id = $2 and source = $3 and sequence <= $4"
    );
    conn.execute(delete, args![stream_type, stream_id, source, last_sequence]).await.map(drop)
}

#[cfg(feature = "rabbitmq")]
super::row::row_struct! {
    /// What is already stored about an arriving event.
    struct Known {
        head: super::events::StreamHead,
        /// The id of the event that has its sequence.
        stored_id: Option<String>,
        held_id: Option<String>,
        has_hole: bool,
        has_held: bool,
        /// For one without a sequence: whether its id has been seen.
        was_received: bool,
    }
}

/// For each of `events`, in order. A sequence of 0 stands for none.
#[cfg(feature = "rabbitmq")]
pub(crate) async fn known(conn: &mut Conn, events: &[&EventRow]) -> Result<Vec<Known>> {
    let mut table = StreamKey::columns(events, |event| &event.stream);
    table.push(Column::ints(events, |event| event.sequence));
    table.push(Column::texts(events, |event| event.event_id.as_str()));
    macro_rules! in_stream {
        ($column:literal, $table:literal, $more:literal) => {
            concat!(
                "(select ", $column, " from ", $table, " t
                  where t.stream_id = given.stream_id and t.stream_type = given.stream_type and t.source = given.source", $more, ")"
            )
        };
    }
    let known = sql!(concat!(
        "select coalesce(h.last_sequence, 0), coalesce(h.pruned_sequence, 0), coalesce(h.pruned_time, 0),
         case when given.sequence <= h.last_sequence then ",
        in_stream!("event_id", "eventstore_events", " and t.sequence = given.sequence"),
        " end, ",
        in_stream!("event_id", "eventstore_held", " and t.sequence = given.sequence"),
        ", ",
        in_stream!("1", "eventstore_holes", ""),
        " is not null, ",
        in_stream!("1", "eventstore_held", " limit 1"),
        " is not null,
         given.sequence = 0 and (select 1 from eventstore_received r where r.source = given.source and r.event_id = given.event_id) is not null
         from {given $1: stream_type text, stream_id text, source text, sequence bigint, event_id text}
         left join {pg: lateral (select * from} eventstore_streams
             {pg: where stream_id = given.stream_id and stream_type = given.stream_type and source = given.source limit 1)} h
             on h.stream_id = given.stream_id and h.stream_type = given.stream_type and h.source = given.source
         order by ord"
    ));
    conn.all(known, args![table]).await
}

/// Remembers the source and id of events that came without a sequence.
#[cfg(feature = "rabbitmq")]
pub(crate) async fn mark_received(conn: &mut Conn, ids: &[(String, String)]) -> Result<()> {
    if ids.is_empty() {
        return Ok(());
    }
    let table =
        vec![Column::texts(ids, |(source, _)| source.as_str()), Column::texts(ids, |(_, id)| id.as_str())];
    let mark = sql!(
        "insert into eventstore_received (source, event_id) select source, event_id from {given $1: source text, event_id text}"
    );
    conn.execute(mark, args![table]).await.map(drop)
}
