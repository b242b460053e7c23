//! Questions about many subscribers at once, so that their cost does not grow with the number of subscribers.

use std::collections::HashMap;

use sqlx::Result;

use crate::db::lanes::{Lane, LaneOutline, lane_columns};
use crate::db::leases::IN_HAND;
use crate::db::loops::SILENCE_MICROS;
use crate::db::row::{Json, row_struct};
use crate::db::sql::{Column, args, sql};
use crate::db::subscribers::Interest;
use crate::db::waiting::State;
use crate::db::{Conn, Dialect};

fn by_subscriber<T>(rows: Vec<(String, T)>) -> HashMap<String, Vec<T>> {
    let mut grouped: HashMap<String, Vec<T>> = HashMap::new();
    rows.into_iter().for_each(|(subscriber, row)| grouped.entry(subscriber).or_default().push(row));
    grouped
}

pub(crate) async fn lanes(conn: &mut Conn) -> Result<HashMap<String, Vec<Lane>>> {
    let all = sql!(concat!(
        "select subscriber, ",
        lane_columns!(),
        " from eventstore_lanes order by subscriber, lane"
    ));
    conn.all(all, &[]).await.map(by_subscriber)
}

/// For each state that a subscriber's waiting streams are in, how many of them no reactor is calling.
pub(crate) async fn waiting(conn: &mut Conn) -> Result<HashMap<String, Vec<(State, i64)>>> {
    let counts = sql!(
        "select subscriber, state, count(case when reason <> $1 then 1 end) from eventstore_stalls
         where subscriber in (select name from eventstore_subscribers) group by 1, 2"
    );
    conn.all(counts, args![IN_HAND]).await.map(by_subscriber)
}

/// The subscribers of which no loop is left since they were last seen. One of format 1 shows only in that time.
pub(crate) async fn with_ended_loops(conn: &mut Conn, now: i64) -> Result<Vec<String>> {
    let ended = sql!(
        "select name from eventstore_subscribers s
         where exists (select 1 from eventstore_loops l where l.subscriber = s.name and has_ended and l.seen_at >= s.seen_at)
         and not exists (select 1 from eventstore_loops l where l.subscriber = s.name and not has_ended and abs($1 - l.seen_at) <= $2)"
    );
    conn.all(ended, args![now, SILENCE_MICROS]).await
}

/// The events that the newest release of each of these subscribers takes.
pub(crate) async fn newest_names(
    conn: &mut Conn,
    subscribers: &[String],
) -> Result<HashMap<String, Vec<String>>> {
    let newest = sql!(
        "select subscriber, names from eventstore_releases
         where id in (select max(id) from eventstore_releases where subscriber {in $1} group by subscriber)"
    );
    let rows: Vec<(String, Json<Vec<String>>)> = conn.all(newest, args![subscribers]).await?;
    Ok(rows.into_iter().map(|(subscriber, names)| (subscriber, names.0)).collect())
}

row_struct! {
    /// The events of one name and one slot in a stretch of the log.
    struct Tally {
        name: String,
        stream_type: String,
        is_local: bool,
        slot: u32,
        events: i64,
        oldest: i64,
        last_position: i64,
    }
}

impl Tally {
    /// The same rule as `interested!`.
    pub(crate) fn is_for(&self, interest: &Interest) -> bool {
        (interest.everything
            || interest.names.contains(&self.name)
            || interest.stream_types.contains(&self.stream_type))
            && (self.is_local || !interest.local_only)
    }
}

/// Between two positions.
pub(crate) async fn tallies(conn: &mut Conn, after: i64, through: i64) -> Result<Vec<Tally>> {
    let tallies = sql!(
        "select e.name, e.stream_type, e.source = '', e.slot, count(*), min(e.recorded_at), max({position})
         from {log $1 $2} group by 1, 2, 3, 4"
    );
    conn.all(tallies, args![after, through]).await
}

/// The same among the first `most` events without a position, and how many more of those there are.
pub(crate) async fn unsequenced_tallies(conn: &mut Conn, most: i64) -> Result<(Vec<Tally>, i64)> {
    match conn.dialect() {
        Dialect::Postgres => {}
        Dialect::Sqlite => return Ok(Default::default()),
    }
    let tallies = sql!(postgres:
        "select e.name, e.stream_type, e.source = '', 0, count(*), min(e.recorded_at), 0
         from (select id from eventstore_pending order by id limit $1) p
         cross join lateral (select * from eventstore_events where id = p.id limit 1) e group by 1, 2, 3"
    );
    let more = sql!(postgres: "select greatest(count(*) - $1, 0) from eventstore_pending");
    Ok((conn.all(tallies, args![most]).await?, conn.one(more, args![most]).await?))
}

/// Moves the lanes on to `position`, unless they have moved or are locked. Gives the indexes of those that it has moved.
///
/// It does not wait for the disk: if it is lost, the events are only looked at again.
pub(crate) async fn advance(conn: &mut Conn, lanes: &[&LaneOutline], position: i64) -> Result<Vec<usize>> {
    let advance = sql!(
        "update eventstore_lanes set position = $1, revision = revision + 1 where (subscriber, lane) in (
             select n.subscriber, n.lane from eventstore_lanes n join {given $2: subscriber text, lane bigint, position bigint}
                 on n.subscriber = given.subscriber and n.lane = given.lane and n.position = given.position
             where not n.paused {pg: and set_config('synchronous_commit', 'off', true) = 'off' for update of n skip locked})
         returning subscriber, lane"
    );
    let table: Vec<Column<'_>> = vec![
        Column::texts(lanes, |lane| lane.subscriber.as_str()),
        Column::ints(lanes, |lane| lane.lane.into()),
        Column::ints(lanes, |lane| lane.position),
    ];
    let mut moved: Vec<(String, u32)> = conn.all(advance, args![position, table]).await?;
    moved.sort_unstable();
    let has_moved = |lane: &LaneOutline| moved.binary_search(&(lane.subscriber.clone(), lane.lane)).is_ok();
    Ok((0..lanes.len()).filter(|index| has_moved(lanes[*index])).collect())
}
