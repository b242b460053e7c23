//! Streams that wait apart from their lane, and the record of skipped events.

use sqlx::Result;

use crate::db::events::EventRow;
use crate::db::lanes::Lane;
use crate::db::leases::{IN_HAND, LOWEST_TOKEN};
use crate::db::row::{FromRow, Row, row_struct};
use crate::db::sql::{Column, args, sql};
use crate::db::stream_key::same_stream;
use crate::db::subscribers::{Backlog, Interest, interested};
use crate::db::{Conn, StreamKey, parts, suspects};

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
        let unknown = || sqlx::Error::Decode(format!("unknown state of a waiting stream: {text:?}").into());
        Self::ALL.into_iter().find(|state| state.as_str() == text).ok_or_else(unknown)
    }
}

row_struct! {
    #[derive(Clone, Debug)]
    struct WaitingStream {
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

/// How the reason begins when the handler has chosen the wait, which no policy then bounds.
pub(crate) const PUT_OFF: &str = "the handler asked to wait";
pub(in crate::db) const READY_REASON: &str = "working off the events that have queued up";

/// A handler's error as a reason. Older programs tell a stream's state by how its reason begins, and so must this one.
/// A text that would pass for one of those beginnings gets another.
pub(crate) fn reason_for_error(text: &str) -> String {
    // SQLite's `like` ignores case.
    let begins_with =
        |mark: &&str| text.get(..mark.len()).is_some_and(|start| start.eq_ignore_ascii_case(mark));
    if [PUT_OFF, IN_HAND].iter().any(begins_with) {
        format!("the handler failed: {text}")
    } else {
        text.to_owned()
    }
}

impl WaitingStream {
    /// Whether it waits because its handler asked for that.
    pub(crate) fn is_put_off(&self) -> bool {
        self.reason.starts_with(PUT_OFF)
    }

    /// A stream that is owed `event` and what follows, and has not failed.
    pub(crate) fn ready_at(event: &EventRow, since: i64) -> Self {
        Self {
            stream: event.stream.clone(),
            sequence: event.sequence,
            position: event.position.unwrap_or_default(),
            state: State::Ready,
            attempts: 0,
            since,
            retry_at: Some(0),
            reason: READY_REASON.to_owned(),
        }
    }

    /// Once `event` has been dealt with. It is then due at `retry_at`.
    pub(crate) fn move_past(&mut self, event: &EventRow, retry_at: i64) {
        (self.sequence, self.position) = (event.sequence + 1, event.position.unwrap_or_default() + 1);
        (self.state, self.attempts, self.retry_at) = (State::Ready, 0, Some(retry_at));
        READY_REASON.clone_into(&mut self.reason);
    }
}

macro_rules! waiting_columns {
    () => {
        "s.stream_type, s.stream_id, s.source, s.sequence, s.position, s.state, s.attempts, s.since, s.retry_at, s.reason"
    };
}
pub(in crate::db) use waiting_columns;

row_struct! {
    struct Due {
        entry: WaitingStream,
        /// Of its first stored event that it is owed, if any.
        first_sequence: Option<i64>,
        last_sequence: Option<i64>,
        /// Whether the log has its events in another order than their sequences.
        is_disordered: bool,
    }
}

/// The lane's streams that are due, those that have been for longest first.
pub(crate) async fn due(
    conn: &mut Conn,
    subscriber: &str,
    lane: &Lane,
    now: i64,
    limit: u32,
) -> Result<Vec<Due>> {
    let due = sql!(concat!(
        "select ", waiting_columns!(), ",
             (select e.sequence from eventstore_events e where ", same_stream!("e", "s"), " and e.sequence >= s.sequence
              order by e.sequence limit 1),
             (select h.last_sequence from eventstore_streams h where ", same_stream!("h", "s"), "),
             (select 1 from eventstore_incidents i where ", same_stream!("i", "s"), " and i.kind = 'out_of_order' limit 1) is not null
         from (select * from eventstore_stalls where subscriber = $1 and retry_at <= $2 and slot % $4 = $3 order by retry_at limit $5) s
         order by s.retry_at"
    ));
    conn.all(due, args![subscriber, now, lane.lane, lane.lanes, limit]).await
}

pub(crate) async fn get(
    conn: &mut Conn,
    subscriber: &str,
    stream: &StreamKey,
) -> Result<Option<WaitingStream>> {
    let get = sql!(concat!(
        "select ",
        waiting_columns!(),
        " from eventstore_stalls s where s.subscriber = $1 and s.stream_type = $2 and s.stream_id = $3 and s.source = $4"
    ));
    conn.optional(get, args![subscriber, &stream.stream_type, &stream.stream_id, &stream.source]).await
}

pub(crate) async fn put(conn: &mut Conn, subscriber: &str, entries: &[WaitingStream]) -> Result<()> {
    if entries.is_empty() {
        return Ok(());
    }
    let put = sql!(
        "insert into eventstore_stalls
             (subscriber, stream_type, stream_id, source, slot, sequence, position, state, attempts, since, retry_at, reason)
         select $1, stream_type, stream_id, source, slot, sequence, position, state, attempts, since,
                case when is_parked = 0 then retry_at end, reason
         from {given $2: stream_type text, stream_id text, source text, slot bigint, sequence bigint, position bigint, state text,
               attempts bigint, since bigint, is_parked bigint, retry_at bigint, reason text} where true
         on conflict (subscriber, stream_id, stream_type, source) do update
         set sequence = excluded.sequence, position = excluded.position, state = excluded.state, attempts = excluded.attempts,
             since = excluded.since, retry_at = excluded.retry_at, reason = excluded.reason"
    );
    let mut table = StreamKey::columns(entries, |entry| &entry.stream);
    table.extend([
        Column::ints(entries, |entry| entry.stream.slot().into()),
        Column::ints(entries, |entry| entry.sequence),
        Column::ints(entries, |entry| entry.position),
        Column::texts(entries, |entry| entry.state.as_str()),
        Column::ints(entries, |entry| entry.attempts.into()),
        Column::ints(entries, |entry| entry.since),
        Column::ints(entries, |entry| entry.retry_at.is_none().into()),
        Column::ints(entries, |entry| entry.retry_at.unwrap_or(0)),
        Column::texts(entries, |entry| entry.reason.as_str()),
    ]);
    conn.execute(put, args![subscriber, table]).await.map(drop)
}

pub(crate) async fn clear(conn: &mut Conn, subscriber: &str, streams: &[&StreamKey]) -> Result<()> {
    if streams.is_empty() {
        return Ok(());
    }
    // The subquery finds each row by its key, however few rows the statistics expect.
    let clear = sql!(
        postgres: "delete from eventstore_stalls where ctid = any (array(
                       select (select s.ctid from eventstore_stalls s
                               where (s.subscriber, s.stream_id, s.stream_type, s.source) = ($1, given.stream_id, given.stream_type, given.source))
                       from {given $2: stream_type text, stream_id text, source text}))",
        sqlite: "delete from eventstore_stalls where (subscriber, stream_id, stream_type, source) in
                     (select $1, stream_id, stream_type, source from {given $2: stream_type text, stream_id text, source text})",
    );
    conn.execute(clear, args![subscriber, StreamKey::columns(streams, |stream| stream)]).await.map(drop)
}

/// Forgets the waiting streams that a replay from after `position` will come upon again.
pub(crate) async fn clear_after(conn: &mut Conn, subscriber: &str, position: i64) -> Result<()> {
    let clear = sql!("delete from eventstore_stalls where subscriber = $1 and position > $2");
    conn.execute(clear, args![subscriber, position]).await?;
    parts::tidy(conn, subscriber).await?;
    suspects::tidy(conn, subscriber).await
}

/// Makes every failed stream due that is not being tried now, with all its attempts before it.
pub(crate) async fn retry_all(conn: &mut Conn, subscriber: &str) -> Result<u64> {
    let retry = sql!(
        "update eventstore_stalls set state = 'retrying', attempts = 0, retry_at = 0
         where subscriber = $1 and state in ('retrying', 'parked', 'upgrade') and coalesce(retry_at, 0) < $2"
    );
    conn.execute(retry, args![subscriber, LOWEST_TOKEN]).await
}

/// After an outage: gives its streams their attempts back, and makes them due unless their handlers chose the wait.
pub(crate) async fn forgive(conn: &mut Conn, subscriber: &str) -> Result<()> {
    let forgive = sql!(
        "update eventstore_stalls set attempts = {least}(attempts, 1), retry_at = case when reason like $3 || '%' then retry_at else 0 end
         where subscriber = $1 and state = 'retrying' and retry_at < $2"
    );
    conn.execute(forgive, args![subscriber, LOWEST_TOKEN, PUT_OFF]).await.map(drop)
}

/// Makes the streams due whose retry lies further ahead than any right clock would have put it.
/// `latest` has the latest time for 0, 1, 2 and so on attempts; its last entry is for all higher numbers.
pub(crate) async fn cut_waits_short(
    conn: &mut Conn,
    subscriber: &str,
    now: i64,
    latest: &[i64],
) -> Result<u64> {
    let cut = sql!(
        "update eventstore_stalls set retry_at = $2, since = {least}(since, $2)
         where (subscriber, stream_id, stream_type, source) in (
             select s.subscriber, s.stream_id, s.stream_type, s.source
             from eventstore_stalls s join {given $6: latest bigint}
                 on given.ord = 1 + case when s.state = 'retrying' then {least}(s.attempts, $3) else 0 end
             where s.subscriber = $1 and s.retry_at > $2 and (s.retry_at > given.latest or s.state = 'ready')
             and s.retry_at < $5 and (s.reason not like $4 || '%' or s.since > $2)
             {pg: for update of s skip locked})"
    );
    let table = vec![Column::ints(latest, |time| *time)];
    conn.execute(cut, args![subscriber, now, latest.len() as i64 - 1, PUT_OFF, LOWEST_TOKEN, table]).await
}

/// A starting process may be the upgrade that these streams wait for.
pub(crate) async fn wake_upgrades(conn: &mut Conn, subscriber: &str) -> Result<()> {
    let wake = sql!(
        "update eventstore_stalls set retry_at = 0 where (subscriber, stream_id, stream_type, source) in (
             select subscriber, stream_id, stream_type, source from eventstore_stalls
             where subscriber = $1 and state = 'upgrade' and retry_at < $2 {pg: for update skip locked})"
    );
    conn.execute(wake, args![subscriber, LOWEST_TOKEN]).await.map(drop)
}

row_struct! {
    struct Listed {
        subscriber: String,
        entry: WaitingStream,
        event_id: Option<String>,
        event_name: Option<String>,
        last_sequence: i64,
    }
}

pub(crate) async fn list(conn: &mut Conn, subscriber: Option<&str>, limit: u32) -> Result<Vec<Listed>> {
    let list = sql!(concat!(
        "select s.subscriber, ",
        waiting_columns!(),
        ", e.event_id, e.name, h.last_sequence
         from (select * from eventstore_stalls where ($1 is null or subscriber = $1) and reason <> $3 order by subscriber, position limit $2) s
         join eventstore_streams h on h.stream_id = s.stream_id and h.stream_type = s.stream_type and h.source = s.source
         left join eventstore_events e
             on e.stream_id = s.stream_id and e.stream_type = s.stream_type and e.source = s.source and e.sequence = s.sequence
         order by s.subscriber, s.position"
    ));
    conn.all(list, args![subscriber, limit, IN_HAND]).await
}

/// The streams that have failed, in the order of the key: the subscriber, and the entry with the start of its reason.
#[cfg(feature = "web")]
pub(crate) async fn outline(conn: &mut Conn, limit: u32) -> Result<Vec<Outline>> {
    let outline = sql!(
        "select subscriber, stream_type, stream_id, source, sequence, state, attempts, since, substr(reason, 1, 400) from eventstore_stalls
         where state in ('retrying', 'parked', 'upgrade') and reason <> $2 order by subscriber, stream_id, stream_type, source limit $1"
    );
    conn.all(outline, args![limit, IN_HAND]).await
}

#[cfg(feature = "web")]
row_struct! {
    struct Outline {
        subscriber: String,
        stream: StreamKey,
        sequence: i64,
        state: State,
        attempts: u32,
        since: i64,
        reason: String,
    }
}

/// How many streams are being retried, and first failed before `time`.
pub(crate) async fn count_failing_since(conn: &mut Conn, subscriber: &str, time: i64) -> Result<i64> {
    let count = sql!(
        "select count(*) from eventstore_stalls where subscriber = $1 and state = 'retrying' and since < $2 and reason <> $3
         and reason not like $4 || '%'"
    );
    conn.one(count, args![subscriber, time, IN_HAND, PUT_OFF]).await
}

/// The events that the lane has passed over for its waiting streams; it counts at most `most`.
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
