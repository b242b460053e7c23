//! Events that wait for their time.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use sqlx::Result;

use crate::db::row::{Json, json_text, row_struct};
use crate::db::sql::{Column, Schema, Statement, args, sql};
use crate::db::stream_key::same_stream;
use crate::db::{Conn, StreamKey};

/// What keeps a timer from firing.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Unless {
    pub(crate) names: Vec<String>,
    /// By source, the sequence after which those events count; 0 for a source that is not here.
    pub(crate) after: BTreeMap<String, i64>,
}

row_struct! {
    struct TimerRow {
        id: String,
        stream: StreamKey,
        key: Option<String>,
        due_at: i64,
        name: String,
        version: u32,
        unless: Json<Unless>,
        metadata: Option<String>,
        payload: String,
    }
}

impl TimerRow {
    pub(crate) fn has_unless(&self) -> bool {
        !self.unless.0.names.is_empty()
    }
}

macro_rules! timer_columns {
    () => {
        "id, stream_type, stream_id, '', key, due_at, name, version, unless, metadata, payload"
    };
}

/// A place in the order in which timers fire.
#[derive(Clone)]
pub(crate) struct Cursor(pub(crate) i64, pub(crate) String);

impl Cursor {
    pub(crate) const START: Self = Self(i64::MIN, String::new());

    pub(crate) fn after(timer: &TimerRow) -> Self {
        Self(timer.due_at, timer.id.clone())
    }
}

/// Whose timer it is, and which it may take the place of.
#[derive(Clone, Copy, Default)]
pub(crate) struct Setter {
    /// The position of the event whose handler sets it.
    pub(crate) position: Option<i64>,
    /// If set, it replaces only a timer that a handler has set for an event before this position.
    pub(crate) replaces_before: Option<i64>,
}

/// Replaces the stream's timer with the same key. Gives `false` if `setter` may not.
pub(crate) async fn put(
    conn: &mut Conn,
    schema: Option<&Schema>,
    (timer, setter): (&TimerRow, Setter),
    notify: bool,
) -> Result<bool> {
    let put = sql!(
        "insert into eventstore_timers as t (id, stream_type, stream_id, key, due_at, name, version, unless, metadata, payload, cause_position)
         values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)
         on conflict (stream_id, stream_type, key) do update
         set id = excluded.id, due_at = excluded.due_at, name = excluded.name, version = excluded.version,
             unless = excluded.unless, metadata = excluded.metadata, payload = excluded.payload, cause_position = $11
         where cast($12 as bigint) is null or t.cause_position < $12
         {pg: returning case when $13 then pg_notify('eventstore', '') end is null}"
    );
    let TimerRow { id, stream, key, due_at, name, version, unless, metadata, payload } = timer;
    let unless = (!unless.0.names.is_empty()).then(|| json_text(&unless.0)).transpose()?;
    let arguments = args![
        id,
        &stream.stream_type,
        &stream.stream_id,
        key.as_deref(),
        *due_at,
        name,
        *version,
        unless.as_deref(),
        metadata.as_deref(),
        payload,
        setter.position,
        setter.replaces_before,
        notify
    ];
    Ok(conn.execute(Statement(put, schema), arguments).await? > 0)
}

/// With `set_before`, only a timer that a handler has set for an event before that position.
pub(crate) async fn cancel(
    conn: &mut Conn,
    schema: Option<&Schema>,
    (stream, key): (&StreamKey, &str),
    set_before: Option<i64>,
) -> Result<bool> {
    let cancel = sql!(
        "delete from eventstore_timers where stream_type = $1 and stream_id = $2 and key = $3
         and (cast($4 as bigint) is null or cause_position < $4)"
    );
    let arguments = args![&stream.stream_type, &stream.stream_id, key, set_before];
    Ok(conn.execute(Statement(cancel, schema), arguments).await? > 0)
}

pub(crate) async fn delete(conn: &mut Conn, ids: &[String]) -> Result<u64> {
    conn.execute(sql!("delete from eventstore_timers where id {in $1}"), args![ids]).await
}

/// The streams that have the type and id of one of these, whatever their source, with their last sequences.
pub(crate) async fn namesakes(
    conn: &mut Conn,
    schema: Option<&Schema>,
    streams: &[&StreamKey],
) -> Result<Vec<(StreamKey, i64)>> {
    let namesakes = sql!(
        "select h.stream_type, h.stream_id, h.source, h.last_sequence
         from {given $1: stream_type text, stream_id text, source text} cross join {pg: lateral (select * from} eventstore_streams
             {pg: where stream_id = given.stream_id and stream_type = given.stream_type offset 0)} h
         where h.stream_id = given.stream_id and h.stream_type = given.stream_type"
    );
    conn.all(Statement(namesakes, schema), args![StreamKey::columns(streams, |stream| stream)]).await
}

/// Makes this transaction the only one that fires, so that a stream's timers fire in order; `false` if another is.
/// From here on it gives way to the application rather than wait for a lock.
pub(crate) async fn begin_firing(conn: &mut Conn) -> Result<bool> {
    let begin = sql!(
        "select true {pg: and pg_try_advisory_xact_lock(1702259572, 'eventstore_timers'::regclass::oid::integer)
                          and set_config('lock_timeout', '10ms', true) is not null}"
    );
    conn.one(begin, &[]).await
}

/// The commit may have to wait, for the lock that notifications take.
pub(crate) async fn end_firing(conn: &mut Conn) -> Result<()> {
    conn.execute(sql!("select 1 {pg: where set_config('lock_timeout', '30s', true) is not null}"), &[])
        .await
        .map(drop)
}

/// Takes the next timers that are due, but for those that a transaction is replacing or cancelling.
/// It ends with the one that takes them past 4 MiB. Also gives whether there may be more.
pub(crate) async fn take_due(
    conn: &mut Conn,
    after: &Cursor,
    now: i64,
    limit: u32,
) -> Result<(Vec<TimerRow>, bool)> {
    const BYTES: i64 = 4 << 20;
    let sizes = sql!(
        "select id, cast(octet_length(payload) + coalesce(octet_length(metadata), 0) as bigint) from eventstore_timers
         where (due_at, id) > ($1, $2) and due_at <= $3 order by due_at, id limit $4 {pg: for update skip locked}"
    );
    let sizes: Vec<(String, i64)> = conn.all(sizes, args![after.0, &after.1, now, limit]).await?;
    let (found, mut bytes): (usize, i64) = (sizes.len(), 0);
    let fits = |(id, size): (String, i64)| {
        let before: i64 = bytes;
        bytes += size;
        (before < BYTES).then_some(id)
    };
    let ids: Vec<String> = sizes.into_iter().map_while(fits).collect();
    let due = sql!(concat!(
        "select ",
        timer_columns!(),
        " from eventstore_timers where id {in $1} order by due_at, id"
    ));
    Ok((conn.all(due, args![&ids]).await?, ids.len() < found || found == limit as usize))
}

/// Locks those of the streams that exist and that nobody is appending to, and gives them.
pub(crate) async fn lock_streams(conn: &mut Conn, streams: &[&StreamKey]) -> Result<Vec<StreamKey>> {
    let lock = sql!(concat!(
        "select h.stream_type, h.stream_id, h.source
         from {given $1: stream_type text, stream_id text, source text} cross join {pg: lateral (select * from} eventstore_streams h
         where ", same_stream!("h", "given"), " {pg: for update skip locked) h}"
    ));
    conn.all(lock, args![StreamKey::columns(streams, |stream| stream)]).await
}

row_struct! {
    struct LatestOfKind {
        /// The index of the range that it is in.
        range: u32,
        name: String,
        version: u32,
        sequence: i64,
    }
}

/// The last event of each name and version in each stream, after the first sequence and up to the second.
pub(crate) async fn latest_of_each_kind(
    conn: &mut Conn,
    ranges: &[(&StreamKey, i64, i64)],
) -> Result<Vec<LatestOfKind>> {
    if ranges.is_empty() {
        return Ok(Vec::new());
    }
    let latest = sql!(concat!(
        "select ord - 1, e.name, e.version, max(e.sequence)
         from {given $1: stream_type text, stream_id text, source text, lowest bigint, highest bigint}
         cross join {pg: lateral (select name, version, sequence from} eventstore_events e
         where ",
        same_stream!("e", "given"),
        " and e.sequence > given.lowest and e.sequence <= given.highest {pg: offset 0) e}
         group by 1, 2, 3"
    ));
    let mut table = StreamKey::columns(ranges, |(stream, ..)| stream);
    table.extend([
        Column::ints(ranges, |(_, after, _)| *after),
        Column::ints(ranges, |(.., through)| *through),
    ]);
    conn.all(latest, args![table]).await
}

/// Those of the streams whose type and id an imported stream with a hole has.
pub(crate) async fn with_holes(conn: &mut Conn, streams: &[&StreamKey]) -> Result<Vec<StreamKey>> {
    let with_holes = sql!(
        "select stream_type, stream_id, source from {given $1: stream_type text, stream_id text, source text}
         where (select 1 from eventstore_holes o where o.stream_id = given.stream_id and o.stream_type = given.stream_type limit 1) is not null"
    );
    conn.all(with_holes, args![StreamKey::columns(streams, |stream| stream)]).await
}

/// The next to fire first.
pub(crate) async fn list(conn: &mut Conn, after: &Cursor, limit: u32) -> Result<Vec<TimerRow>> {
    let list = sql!(concat!(
        "select ",
        timer_columns!(),
        " from eventstore_timers where (due_at, id) > ($1, $2) order by due_at, id limit $3"
    ));
    conn.all(list, args![after.0, &after.1, limit]).await
}

pub(crate) async fn of_stream(conn: &mut Conn, stream: &StreamKey, limit: u32) -> Result<Vec<TimerRow>> {
    let list = sql!(concat!(
        "select ",
        timer_columns!(),
        " from eventstore_timers where stream_type = $1 and stream_id = $2 order by due_at, id limit $3"
    ));
    conn.all(list, args![&stream.stream_type, &stream.stream_id, limit]).await
}

/// How many there are, up to `most`, and when the first is due.
pub(crate) async fn summary(conn: &mut Conn, most: i64) -> Result<(i64, Option<i64>)> {
    let summary = sql!(
        "select count(*), min(due_at) from (select due_at from eventstore_timers order by due_at limit $1) first"
    );
    conn.one(summary, args![most]).await
}
