//! Streams that wait apart from their lane, and the record of skipped events.

use sqlx::Result;

use super::lanes::Lane;
use super::row::{FromRow, Row, row_struct};
use super::sql::{args, sql};
use super::subscribers::{Backlog, Interest, interested};
use super::{Conn, StreamKey};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum State {
    Retrying,
    /// Out of attempts.
    Parked,
    /// Its next event is of a version that the last worker did not know.
    Upgrade,
    /// An operator has skipped its next event.
    Skipping,
    /// Past its failure, and working off what queued behind it.
    Ready,
}

impl State {
    const ALL: [Self; 5] = [Self::Retrying, Self::Parked, Self::Upgrade, Self::Skipping, Self::Ready];

    pub(crate) fn as_str(self) -> &'static str {
        ["retrying", "parked", "upgrade", "skipping", "ready"][self as usize]
    }
}

impl FromRow for State {
    fn from_row(row: &mut Row) -> Result<Self> {
        let text: String = row.take()?;
        let unknown = || sqlx::Error::Decode(format!("unknown stall state {text:?}").into());
        Self::ALL.into_iter().find(|state| state.as_str() == text).ok_or_else(unknown)
    }
}

row_struct! {
    #[derive(Clone, Debug)]
    struct Stall {
        stream: StreamKey,
        /// The first event that it is owed.
        sequence: i64,
        position: i64,
        state: State,
        attempts: u32,
        since: i64,
        retry_at: Option<i64>,
        reason: String,
    }
}

macro_rules! stall_columns {
    () => {
        "s.stream_type, s.stream_id, s.source, s.sequence, s.position, s.state, s.attempts, s.since, s.retry_at, s.reason"
    };
}

pub(crate) async fn next_due(
    conn: &mut Conn,
    subscriber: &str,
    lane: &Lane,
    now: i64,
) -> Result<Option<Stall>> {
    let due = sql!(concat!(
        "select ",
        stall_columns!(),
        " from eventstore_stalls s where s.subscriber = $1 and s.retry_at <= $2 and s.slot % $4 = $3
         order by s.retry_at limit 1"
    ));
    conn.optional(due, args![subscriber, now, lane.lane, lane.lanes]).await
}

pub(crate) async fn get(conn: &mut Conn, subscriber: &str, stream: &StreamKey) -> Result<Option<Stall>> {
    let get = sql!(concat!(
        "select ",
        stall_columns!(),
        " from eventstore_stalls s where s.subscriber = $1 and s.stream_type = $2 and s.stream_id = $3 and s.source = $4"
    ));
    conn.optional(get, args![subscriber, &stream.stream_type, &stream.stream_id, &stream.source]).await
}

pub(crate) async fn put(conn: &mut Conn, subscriber: &str, stall: &Stall) -> Result<()> {
    let put = sql!(
        "insert into eventstore_stalls
             (subscriber, stream_type, stream_id, source, slot, sequence, position, state, attempts, since, retry_at, reason)
         values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)
         on conflict (subscriber, stream_id, stream_type, source) do update
         set sequence = $6, position = $7, state = $8, attempts = $9, since = $10, retry_at = $11, reason = $12"
    );
    let Stall { stream, sequence, position, state, attempts, since, retry_at, reason } = stall;
    let StreamKey { stream_type, stream_id, source } = stream;
    let (slot, state) = (stream.slot(), state.as_str());
    let arguments = args![
        subscriber,
        stream_type,
        stream_id,
        source,
        slot,
        *sequence,
        *position,
        state,
        *attempts,
        *since,
        *retry_at,
        reason
    ];
    conn.execute(put, arguments).await.map(drop)
}

pub(crate) async fn clear(conn: &mut Conn, subscriber: &str, stream: &StreamKey) -> Result<()> {
    let clear = sql!(
        "delete from eventstore_stalls where subscriber = $1 and stream_type = $2 and stream_id = $3 and source = $4"
    );
    conn.execute(clear, args![subscriber, &stream.stream_type, &stream.stream_id, &stream.source])
        .await
        .map(drop)
}

/// Forgets the stalls that a replay from after `position` will come upon again.
pub(crate) async fn clear_after(conn: &mut Conn, subscriber: &str, position: i64) -> Result<()> {
    let clear = sql!("delete from eventstore_stalls where subscriber = $1 and position > $2");
    conn.execute(clear, args![subscriber, position]).await.map(drop)
}

/// Before a replay: notes from where on the lane's waiting streams have never been handled.
/// What an earlier replay noted moves on with the progress since, and goes if that is past `replay_until`.
pub(crate) async fn note_unhandled(
    conn: &mut Conn,
    subscriber: &str,
    lane: &Lane,
    replay_until: i64,
) -> Result<()> {
    let advance = sql!(
        "update eventstore_unhandled as u set position = {greatest}(u.position, coalesce((
             select s.position from eventstore_stalls s
             where s.subscriber = $1 and s.stream_id = u.stream_id and s.stream_type = u.stream_type and s.source = u.source
         ), $4 + 1))
         where u.subscriber = $1 and u.slot % $3 = $2"
    );
    let add = sql!(
        "insert into eventstore_unhandled (subscriber, stream_type, stream_id, source, slot, position)
         select subscriber, stream_type, stream_id, source, slot, {greatest}(position, $4 + 1) from eventstore_stalls
         where subscriber = $1 and slot % $3 = $2 on conflict do nothing"
    );
    let forget =
        sql!("delete from eventstore_unhandled where subscriber = $1 and slot % $3 = $2 and position > $4");
    for (statement, position) in [(advance, lane.position), (add, lane.replay_until), (forget, replay_until)]
    {
        conn.execute(statement, args![subscriber, lane.lane, lane.lanes, position]).await?;
    }
    Ok(())
}

/// Makes every failed stream due, with all its attempts before it.
pub(crate) async fn retry_all(conn: &mut Conn, subscriber: &str) -> Result<u64> {
    let retry = sql!(
        "update eventstore_stalls set state = 'retrying', attempts = 0, retry_at = 0
         where subscriber = $1 and state in ('retrying', 'parked', 'upgrade')"
    );
    conn.execute(retry, args![subscriber]).await
}

/// A starting process may be the upgrade that these streams wait for.
pub(crate) async fn wake_upgrades(conn: &mut Conn, subscriber: &str) -> Result<()> {
    let wake = sql!(
        "update eventstore_stalls set retry_at = 0 where (subscriber, stream_id, stream_type, source) in (
             select subscriber, stream_id, stream_type, source from eventstore_stalls
             where subscriber = $1 and state = 'upgrade' {pg: for update skip locked})"
    );
    conn.execute(wake, args![subscriber]).await.map(drop)
}

row_struct! {
    struct Listed {
        subscriber: String,
        stall: Stall,
        event_id: Option<String>,
        event_name: Option<String>,
        last_sequence: i64,
    }
}

pub(crate) async fn list(conn: &mut Conn, subscriber: Option<&str>, limit: u32) -> Result<Vec<Listed>> {
    let list = sql!(concat!(
        "select s.subscriber, ",
        stall_columns!(),
        ", e.event_id, e.name, h.last_sequence
         from (select * from eventstore_stalls where $1 is null or subscriber = $1 order by subscriber, position limit $2) s
         join eventstore_streams h on h.stream_id = s.stream_id and h.stream_type = s.stream_type and h.source = s.source
         left join eventstore_events e
             on e.stream_id = s.stream_id and e.stream_type = s.stream_type and e.source = s.source and e.sequence = s.sequence
         order by s.subscriber, s.position"
    ));
    conn.all(list, args![subscriber, limit]).await
}

pub(crate) async fn count_by_state(conn: &mut Conn, subscriber: &str) -> Result<Vec<(State, i64)>> {
    conn.all(
        sql!("select state, count(*) from eventstore_stalls where subscriber = $1 group by state"),
        args![subscriber],
    )
    .await
}

/// The events that the lane has passed over for its stalled streams; it counts at most `most`.
pub(crate) async fn backlog(
    conn: &mut Conn,
    subscriber: &str,
    interest: &Interest,
    lane: &Lane,
    most: i64,
) -> Result<Backlog> {
    let backlog = sql!(concat!(
        "select count(*), min(recorded_at) from (
             select e.recorded_at from eventstore_stalls s cross join {events}
             where s.subscriber = $5 and s.slot % $7 = $6 and e.stream_id = s.stream_id and e.stream_type = s.stream_type
             and e.source = s.source and e.sequence >= s.sequence and {position} <= $8 and ",
        interested!(),
        " limit $9) owed"
    ));
    let own = [subscriber.into(), lane.lane.into(), lane.lanes.into(), lane.position.into(), most.into()];
    conn.one(backlog, &interest.with(own)).await
}

row_struct! {
    struct SkipRow {
        subscriber: String,
        stream: StreamKey,
        first_sequence: i64,
        last_sequence: i64,
        reason: String,
        skipped_at: i64,
    }
}

pub(crate) async fn record_skip(conn: &mut Conn, skip: &SkipRow) -> Result<()> {
    let record = sql!(
        "insert into eventstore_skipped (subscriber, stream_type, stream_id, source, first_sequence, last_sequence, reason, skipped_at)
         values ($1, $2, $3, $4, $5, $6, $7, $8)"
    );
    let SkipRow { subscriber, stream: StreamKey { stream_type, stream_id, source }, reason, .. } = skip;
    let arguments = args![
        subscriber,
        stream_type,
        stream_id,
        source,
        skip.first_sequence,
        skip.last_sequence,
        reason,
        skip.skipped_at
    ];
    conn.execute(record, arguments).await.map(drop)
}

/// The newest first.
pub(crate) async fn skips(conn: &mut Conn, limit: u32) -> Result<Vec<SkipRow>> {
    let skips = sql!(
        "select subscriber, stream_type, stream_id, source, first_sequence, last_sequence, reason, skipped_at
         from eventstore_skipped order by id desc limit $1"
    );
    conn.all(skips, args![limit]).await
}

pub(crate) async fn was_skipped(
    conn: &mut Conn,
    subscriber: &str,
    stream: &StreamKey,
    sequence: i64,
) -> Result<bool> {
    let skipped = sql!(
        "select exists (select 1 from eventstore_skipped
         where subscriber = $1 and stream_type = $2 and stream_id = $3 and source = $4 and $5 between first_sequence and last_sequence)"
    );
    conn.one(skipped, args![subscriber, &stream.stream_type, &stream.stream_id, &stream.source, sequence])
        .await
}
