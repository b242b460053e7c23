//! Checkpoints, and the streams that start and end events have opened or closed.

use std::collections::BTreeMap;
use std::time::Duration;

use sqlx::Result;

use crate::db::handover::{Return, Settings, literal};
use crate::db::leases::time_left;
use crate::db::row::{Json, json_text, row_struct};
use crate::db::sql::{Column, args, sql};
use crate::db::subscribers::Interest;
use crate::db::{Conn, SLOTS, StreamKey};

row_struct! {
    #[derive(Clone, Debug)]
    struct Lane {
        lane: u32,
        lanes: u32,
        position: i64,
        ahead: Json<BTreeMap<u32, i64>>,
        replay_until: i64,
        paused: bool,
        /// Rises with every change to the lane or its waiting streams.
        revision: i64,
    }
}

impl Lane {
    pub(crate) fn has(&self, slot: u32) -> bool {
        slot.checked_rem(self.lanes) == Some(self.lane)
    }

    /// How far the streams of one of its slots have been handled.
    pub(crate) fn checkpoint(&self, slot: u32) -> i64 {
        self.ahead.0.get(&slot).map_or(self.position, |ahead| self.position.max(*ahead))
    }

    /// The same progress over another number of lanes. `old` must not be empty.
    pub(crate) fn redeal(old: &[Self], lanes: u32) -> Vec<Self> {
        let checkpoint =
            |slot: u32| old.iter().find(|lane| lane.has(slot)).map_or(0, |lane| lane.checkpoint(slot));
        let highest = |field: fn(&Self) -> i64| old.iter().map(field).max().unwrap_or(0);
        (0..lanes)
            .map(|lane| {
                let slots = (lane..SLOTS).step_by(lanes as usize).map(|slot| (slot, checkpoint(slot)));
                let position = slots.clone().map(|(_, checkpoint)| checkpoint).min().unwrap_or(0);
                Self {
                    lane,
                    lanes,
                    position,
                    ahead: Json(slots.filter(|(_, checkpoint)| *checkpoint > position).collect()),
                    replay_until: highest(|lane| lane.replay_until),
                    paused: old.iter().any(|lane| lane.paused),
                    revision: highest(|lane| lane.revision) + 1,
                }
            })
            .collect()
    }

    pub(crate) fn starting_at(position: i64) -> Self {
        // Not 0, so that a worker cannot take a subscriber that was removed and added for the one it knew.
        let revision = fastrand::i64(0..1 << 48);
        Self { lane: 0, lanes: 1, position, ahead: Json::default(), replay_until: 0, paused: false, revision }
    }

    fn ahead_text(&self) -> Result<Option<String>> {
        let still_ahead: BTreeMap<_, _> =
            self.ahead.0.iter().filter(|(_, ahead)| **ahead > self.position).collect();
        (!still_ahead.is_empty()).then(|| json_text(&still_ahead)).transpose()
    }
}

macro_rules! lane_columns {
    () => {
        "lane, lanes, position, ahead, replay_until, paused, revision"
    };
}
pub(in crate::db) use lane_columns;

/// When the lane's next waiting stream is due.
macro_rules! next_retry {
    () => {
        "(select s.retry_at from eventstore_stalls s
          where s.subscriber = n.subscriber and s.retry_at is not null and s.slot % n.lanes = n.lane
          order by s.retry_at limit 1)"
    };
}

pub(crate) async fn of(conn: &mut Conn, subscriber: &str) -> Result<Vec<Lane>> {
    let of = sql!(concat!(
        "select ",
        lane_columns!(),
        " from eventstore_lanes where subscriber = $1 order by lane"
    ));
    conn.all(of, args![subscriber]).await
}

/// Waits for the batches under way, and keeps workers out until the transaction ends.
pub(crate) async fn lock_all(conn: &mut Conn, subscriber: &str) -> Result<Vec<Lane>> {
    let lock = sql!(concat!(
        "update eventstore_lanes set revision = revision + 1 where subscriber = $1 returning ",
        lane_columns!()
    ));
    conn.all(lock, args![subscriber]).await
}

pub(crate) async fn replace(conn: &mut Conn, subscriber: &str, lanes: &[Lane]) -> Result<()> {
    conn.execute(sql!("delete from eventstore_lanes where subscriber = $1"), args![subscriber]).await?;
    let insert = sql!(concat!(
        "insert into eventstore_lanes (subscriber, ",
        lane_columns!(),
        ") select $1, $2, $3, $4, $5, $6, paused, $7 from eventstore_subscribers where name = $1"
    ));
    for lane in lanes {
        let (ahead, Lane { position, replay_until, revision, .. }) = (lane.ahead_text()?, lane);
        let arguments =
            args![subscriber, lane.lane, lane.lanes, *position, ahead.as_deref(), *replay_until, *revision];
        conn.execute(insert, arguments).await?;
    }
    Ok(())
}

row_struct! {
    #[derive(Clone)]
    struct Claim {
        lane: Lane,
        head: i64,
        next_retry: Option<i64>,
        /// The events that the subscriber's newest release takes.
        newest_names: Json<Vec<String>>,
        /// When a subscriber with `from = "now"` began.
        started_at: Option<i64>,
        problem: Option<String>,
    }
}

/// Takes the lane for this transaction, unless another worker has it.
pub(crate) async fn claim(conn: &mut Conn, subscriber: &str, lane: u32) -> Result<Option<Claim>> {
    let claim = sql!(concat!(
        "select ",
        lane_columns!(),
        ", {head}, ",
        next_retry!(),
        ", (select names from eventstore_releases where subscriber = $1 order by id desc limit 1),
         (select started_at from eventstore_starts where subscriber = $1),
         (select problem from eventstore_subscribers where name = $1)
         from eventstore_lanes n where subscriber = $1 and lane = $2 {pg: for update skip locked}"
    ));
    conn.optional(claim, args![subscriber, lane]).await
}

/// Stores the checkpoint. If the batch began with `guards_session`, its commit also ends that.
///
/// A batch without effects need not wait for the disk: if its commit is lost, it is only read again.
pub(crate) async fn save(
    conn: &mut Conn,
    subscriber: &str,
    lane: &Lane,
    has_effects: bool,
    guards_session: bool,
) -> Result<()> {
    let save = sql!(
        "update eventstore_lanes set position = $3, ahead = $4, revision = revision + 1
         where subscriber = $1 and lane = $2
         {pg: and case when $5 then true else set_config('synchronous_commit', 'off', true) = 'off' end
              and case when $6 then set_config('default_transaction_read_only', null, false) is not null else true end}"
    );
    let ahead = lane.ahead_text()?;
    match conn
        .execute(
            save,
            args![subscriber, lane.lane, lane.position, ahead.as_deref(), has_effects, guards_session],
        )
        .await?
    {
        0 => Err(sqlx::Error::RowNotFound),
        _ => Ok(()),
    }
}

/// Ending a batch that changes nothing of the library's but its checkpoint, where the database chains batches.
pub(crate) struct Commit<'a> {
    pub(crate) subscriber: &'a str,
    pub(crate) lane: &'a Lane,
    pub(crate) has_effects: bool,
    pub(crate) guards_session: bool,
    /// To begin another batch: the handlers' settings, and the batch's time limit.
    pub(crate) next: Option<(&'a Settings, Duration)>,
}

impl Commit<'_> {
    /// Does in one message what `taken_back`, [`save`] and a commit do in three. A new transaction is then open.
    /// Gives whether that has the lane, as this one left it, and is ready for handlers. If not, roll it back.
    pub(crate) async fn run(self, conn: &mut Conn, taken_back: Return) -> Result<bool> {
        let Self { subscriber, lane, has_effects, guards_session, next } = self;
        let key = format!("{}, {}", literal(subscriber), lane.lane);
        let ahead = lane.ahead_text()?.map_or("null".to_owned(), |ahead| literal(&ahead));
        let mut script =
            format!("{} select eventstore_checkpoint({key}, {}, {ahead});", taken_back.0, lane.position);
        if !has_effects {
            script += "set local synchronous_commit = off;";
        }
        if guards_session && next.is_none() {
            script += "set default_transaction_read_only to default;";
        }
        script += "commit and chain";
        let Some((settings, timeout)) = next else { return conn.script(script).await.map(|_| false) };
        script += &settings
            .prepare_again(timeout, &format!("select eventstore_reclaim({key}, {})", lane.revision + 1));
        conn.script(script).await?.pop().ok_or(sqlx::Error::RowNotFound)?.take()
    }
}

/// Whether this connection sees all that the one which made `claim` has seen. One to a replica may not.
pub(crate) async fn sees(conn: &mut Conn, subscriber: &str, claim: &Claim) -> Result<bool> {
    let sees = sql!(
        "select {head} >= $4 and exists (select 1 from eventstore_lanes where subscriber = $1 and lane = $2 and revision in ($3, $3 + 1))"
    );
    conn.one(sees, args![subscriber, claim.lane.lane, claim.lane.revision, claim.head]).await
}

row_struct! {
    struct LaneOutline {
        subscriber: String,
        lane: u32,
        position: i64,
        next_retry: Option<i64>,
    }
}

pub(crate) struct Survey {
    pub(crate) head: i64,
    pub(crate) has_pending: bool,
    /// When the next timer is due.
    pub(crate) next_timer: Option<i64>,
    /// In how many microseconds the first lease of these subscribers expires, if they have any.
    pub(crate) lease_time_left: Option<i64>,
    /// The lanes that are not paused.
    pub(crate) lanes: Vec<LaneOutline>,
}

/// All that an idle loop needs to know, in one query however many subscribers it has.
/// The subquery hides the list from PostgreSQL, which would else plan each call anew.
pub(crate) async fn survey(conn: &mut Conn, subscribers: &[String]) -> Result<Survey> {
    let survey = sql!(concat!(
        "select '', case when false {pg: or eventstore_has_pending()} then 1 else 0 end, {head},
             (select due_at from eventstore_timers order by due_at limit 1)
         union all
         select '', 2, 0, min(",
        time_left!(),
        ") from eventstore_leases where subscriber {in (select $1)}
         union all
         select subscriber, lane, position, ",
        next_retry!(),
        " from eventstore_lanes n where subscriber {in (select $1)} and not paused"
    ));
    let (mut log, lanes): (Vec<LaneOutline>, _) = conn
        .all(survey, args![subscribers])
        .await?
        .into_iter()
        .partition(|row: &LaneOutline| row.subscriber.is_empty());
    log.sort_by_key(|row| row.lane);
    let [log, leases] = &log[..] else { return Err(sqlx::Error::RowNotFound) };
    Ok(Survey {
        head: log.position,
        has_pending: log.lane == 1,
        next_timer: log.next_retry,
        lease_time_left: leases.next_retry,
        lanes,
    })
}

/// Records streams as open or closed. Those that are as they were at first need no row.
pub(crate) async fn set_open(
    conn: &mut Conn,
    subscriber: &str,
    interest: &Interest,
    changes: &[(&StreamKey, bool)],
) -> Result<()> {
    let delete = sql!(
        "delete from eventstore_subscriptions where (subscriber, stream_id, stream_type, source) in
             (select $1, stream_id, stream_type, source from {given $2: stream_type text, stream_id text, source text, is_open bigint})"
    );
    let upsert = sql!(
        "insert into eventstore_subscriptions (subscriber, stream_type, stream_id, source, is_open)
         select $1, stream_type, stream_id, source, is_open = 1
         from {given $2: stream_type text, stream_id text, source text, is_open bigint} where true
         on conflict (subscriber, stream_id, stream_type, source) do update set is_open = excluded.is_open"
    );
    let (as_at_first, different): (Vec<_>, Vec<_>) = changes
        .iter()
        .partition(|(stream, is_open)| *is_open == interest.is_open_at_first(&stream.stream_type));
    for (statement, rows) in [(delete, as_at_first), (upsert, different)] {
        if !rows.is_empty() {
            let mut table = StreamKey::columns(&rows, |(stream, _): &(&StreamKey, bool)| stream);
            table.push(Column::ints(&rows, |(_, is_open)| (*is_open).into()));
            conn.execute(statement, args![subscriber, table]).await?;
        }
    }
    Ok(())
}

/// Puts each stream's open or closed state back to what it was at position `after`.
pub(crate) async fn rewind_open(
    conn: &mut Conn,
    subscriber: &str,
    interest: &Interest,
    after: i64,
) -> Result<()> {
    let gated: Vec<String> =
        interest.named_types().filter(|named| !interest.is_open_at_first(named)).map(str::to_owned).collect();
    // A waiting stream's state is still that of the event at which it waits. A pruned start event leaves the stream open.
    let rewind = sql!(
        "insert into eventstore_subscriptions (subscriber, stream_type, stream_id, source, is_open)
         select $1, c.stream_type, c.stream_id, c.source, coalesce(
             (select not (p.name {in $3}) from eventstore_events p
              where p.stream_id = c.stream_id and p.stream_type = c.stream_type and p.source = c.source
              and p.sequence < c.first_sequence and (p.name {in $2} or p.name {in $3})
              order by p.sequence desc limit 1),
             not (c.stream_type {in $4}) or exists (
                 select 1 from eventstore_streams h
                 where h.stream_id = c.stream_id and h.stream_type = c.stream_type and h.source = c.source
                 and h.pruned_sequence > 0))
         from (select e.stream_type, e.stream_id, e.source, min(e.sequence) as first_sequence from {log $5 $6}
               where e.name {in $2} or e.name {in $3} or e.name {in $7}
               group by e.stream_type, e.stream_id, e.source) c
         where not exists (
             select 1 from eventstore_stalls s
             where s.subscriber = $1 and s.stream_id = c.stream_id and s.stream_type = c.stream_type and s.source = c.source)
         on conflict (subscriber, stream_id, stream_type, source) do update set is_open = excluded.is_open"
    );
    conn.execute(
        rewind,
        args![subscriber, &interest.starts, &interest.ends, &gated, after, i64::MAX, &interest.gating_wholes],
    )
    .await
    .map(drop)
}
