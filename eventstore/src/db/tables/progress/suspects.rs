//! What was running when a process died: a reactor's streams, and a subscriber's batch.

use sqlx::Result;

use crate::db::row::row_struct;
use crate::db::sql::{args, sql};
use crate::db::stream_key::same_stream;
use crate::db::{Conn, StreamKey};

/// How many events of a stream are suspected after a death. One that lies further on is found after another.
const SUSPECTED_EVENTS: i64 = 500;
/// For so long after a trial was noted, its worker may still be about to take the lane.
const TRIAL_START_MICROS: i64 = 500_000;

row_struct! {
    /// A stream that a reactor had in hand when its lease was taken.
    struct Suspect {
        stream: StreamKey,
        /// The event that it stood at, and the last that may have been called.
        sequence: i64,
        through_sequence: i64,
        deaths: u32,
    }
}

/// Counts a death for each stream of the lease with this token.
pub(in crate::db) async fn count_death(conn: &mut Conn, subscriber: &str, token: i64) -> Result<()> {
    // A suspect that has moved on was called one event at a time, so its new event has been through two deaths.
    let count = sql!(concat!(
        "insert into eventstore_suspects as known (subscriber, stream_type, stream_id, source, sequence, through_sequence, deaths)
         select s.subscriber, s.stream_type, s.stream_id, s.source, s.sequence,
             {least}(s.sequence + $3, coalesce((select h.last_sequence from eventstore_streams h where ",
        same_stream!("h", "s"),
        "), s.sequence)), 1
         from eventstore_stalls s where s.subscriber = $1 and s.retry_at = $2 and s.state <> 'skipping'
         on conflict (subscriber, stream_id, stream_type, source) do update
         set sequence = excluded.sequence, through_sequence = excluded.through_sequence,
             deaths = case when excluded.sequence = known.sequence then known.deaths + 1
                           when excluded.sequence between known.sequence and known.through_sequence then 2 else 1 end"
    ));
    conn.execute(count, args![subscriber, token, SUSPECTED_EVENTS]).await.map(drop)
}

/// The suspects among these streams.
pub(crate) async fn among(conn: &mut Conn, subscriber: &str, streams: &[&StreamKey]) -> Result<Vec<Suspect>> {
    if streams.is_empty() {
        return Ok(Vec::new());
    }
    let among = sql!(
        "select stream_type, stream_id, source, sequence, through_sequence, deaths from eventstore_suspects
         where (subscriber, stream_id, stream_type, source) in
             (select $1, stream_id, stream_type, source from {given $2: stream_type text, stream_id text, source text})"
    );
    conn.all(among, args![subscriber, StreamKey::columns(streams, |stream| stream)]).await
}

pub(crate) async fn clear(conn: &mut Conn, subscriber: &str, streams: &[&StreamKey]) -> Result<()> {
    if streams.is_empty() {
        return Ok(());
    }
    let clear = sql!(
        "delete from eventstore_suspects where (subscriber, stream_id, stream_type, source) in
             (select $1, stream_id, stream_type, source from {given $2: stream_type text, stream_id text, source text})"
    );
    conn.execute(clear, args![subscriber, StreamKey::columns(streams, |stream| stream)]).await.map(drop)
}

/// Forgets the suspects that no longer wait, as after a replay, or when an older program has handled them.
pub(crate) async fn tidy(conn: &mut Conn, subscriber: &str) -> Result<()> {
    let tidy = sql!(concat!(
        "delete from eventstore_suspects as x where x.subscriber = $1 and not exists (
             select 1 from eventstore_stalls s where s.subscriber = $1 and ",
        same_stream!("s", "x"),
        ")"
    ));
    conn.execute(tidy, args![subscriber]).await.map(drop)
}

/// Where a subscriber's batch comes from: a lane's share of the log, or its waiting streams.
#[derive(Clone, Copy)]
pub(crate) struct TrialKey<'a> {
    pub(crate) subscriber: &'a str,
    pub(crate) lane: u32,
    pub(crate) is_retry: bool,
}

row_struct! {
    /// A batch that was begun and has not committed.
    struct Trial {
        /// Of its first event.
        position: i64,
        /// Those before it was begun.
        deaths: u32,
        is_starting: bool,
    }
}

pub(crate) async fn trial(conn: &mut Conn, key: TrialKey<'_>) -> Result<Option<Trial>> {
    let trial = sql!(
        "select position, deaths, abs({now} - begun_at) < $4 from eventstore_trials where subscriber = $1 and lane = $2 and is_retry = $3"
    );
    conn.optional(trial, args![key.subscriber, key.lane, key.is_retry, TRIAL_START_MICROS]).await
}

pub(crate) async fn begin_trial(
    conn: &mut Conn,
    key: TrialKey<'_>,
    position: i64,
    deaths: u32,
) -> Result<()> {
    let begin = sql!(
        "insert into eventstore_trials (subscriber, lane, is_retry, position, deaths, begun_at) values ($1, $2, $3, $4, $5, {now})
         on conflict (subscriber, lane, is_retry) do update
         set position = excluded.position, deaths = excluded.deaths, begun_at = excluded.begun_at"
    );
    conn.execute(begin, args![key.subscriber, key.lane, key.is_retry, position, deaths]).await.map(drop)
}

/// In the batch's own transaction, so that a death undoes it.
pub(crate) async fn end_trial(conn: &mut Conn, key: TrialKey<'_>) -> Result<()> {
    let end = sql!("delete from eventstore_trials where subscriber = $1 and lane = $2 and is_retry = $3");
    conn.execute(end, args![key.subscriber, key.lane, key.is_retry]).await.map(drop)
}
