//! How far a subscriber had come before a replay, so that a handler can tell repeats from new events.

use sqlx::Result;

use crate::db::lanes::Lane;
use crate::db::sql::{Column, args, sql};
use crate::db::{Conn, SLOTS};

struct Slot {
    number: u32,
    checkpoint: i64,
    /// Events up to here had been passed before an earlier replay.
    replay_until: i64,
}

type Position = fn(&Slot) -> i64;

async fn slots(conn: &mut Conn, subscriber: &str, lanes: &[Lane]) -> Result<Vec<Slot>> {
    let stored = sql!("select slot, position, bound from eventstore_replays where subscriber = $1");
    let stored: Vec<(u32, i64, i64)> = conn.all(stored, args![subscriber]).await?;
    let describe = |number: u32| {
        let lane = lanes.iter().find(|lane| lane.has(number))?;
        // A format-1 program replays without these rows, and then only the lane's own figure holds.
        let exact = stored.iter().find(|(slot, _, bound)| *slot == number && lane.replay_until <= *bound);
        let replay_until =
            exact.map_or(lane.replay_until, |(_, position, _)| lane.replay_until.min(*position));
        Some(Slot { number, checkpoint: lane.checkpoint(number), replay_until })
    };
    Ok((0..SLOTS).filter_map(describe).collect())
}

async fn store(conn: &mut Conn, subscriber: &str, slots: &[Slot], position: Position) -> Result<()> {
    let store = sql!(
        "insert into eventstore_replays (subscriber, slot, position, bound)
         select $1, slot, position, $2 from {given $3: slot bigint, position bigint} where true
         on conflict (subscriber, slot) do update set position = excluded.position, bound = excluded.bound"
    );
    let bound = slots.iter().map(position).max().unwrap_or(0);
    let table = vec![Column::ints(slots, |slot| slot.number.into()), Column::ints(slots, position)];
    conn.execute(store, args![subscriber, bound, table]).await.map(drop)
}

/// Before the slots are dealt to other lanes, each of which has only one figure for all its slots.
pub(crate) async fn keep_by_slot(conn: &mut Conn, subscriber: &str, lanes: &[Lane]) -> Result<()> {
    if lanes.iter().all(|lane| lane.replay_until == 0) {
        return Ok(());
    }
    let slots = slots(conn, subscriber, lanes).await?;
    store(conn, subscriber, &slots, |slot| slot.replay_until).await
}

/// Before a replay moves the checkpoints back: notes how far each slot has come, and from where on each
/// waiting stream has never been handled. Also raises the lanes' `replay_until`.
pub(crate) async fn begin(conn: &mut Conn, subscriber: &str, lanes: &mut [Lane]) -> Result<()> {
    // What an earlier replay noted moves on with the progress since.
    let advance = sql!(
        "update eventstore_unhandled as u set position = {greatest}(u.position, coalesce((
             select s.position from eventstore_stalls s
             where s.subscriber = $1 and s.stream_id = u.stream_id and s.stream_type = u.stream_type and s.source = u.source
         ), given.position + 1))
         from {given $2: slot bigint, position bigint} where u.subscriber = $1 and u.slot = given.slot"
    );
    let add = sql!(
        "insert into eventstore_unhandled (subscriber, stream_type, stream_id, source, slot, position)
         select s.subscriber, s.stream_type, s.stream_id, s.source, s.slot, {greatest}(s.position, given.position + 1)
         from eventstore_stalls s join {given $2: slot bigint, position bigint} on s.slot = given.slot
         where s.subscriber = $1 on conflict do nothing"
    );
    let forget = sql!(
        "delete from eventstore_unhandled where (subscriber, stream_id, stream_type, source) in (
             select u.subscriber, u.stream_id, u.stream_type, u.source
             from eventstore_unhandled u join {given $2: slot bigint, position bigint} on u.slot = given.slot
             where u.subscriber = $1 and u.position > given.position)"
    );
    let slots = slots(conn, subscriber, lanes).await?;
    let reached: Position = |slot| slot.replay_until.max(slot.checkpoint);
    let steps: [(_, Position); 3] =
        [(advance, |slot| slot.checkpoint), (add, |slot| slot.replay_until), (forget, reached)];
    for (statement, position) in steps {
        let table = vec![Column::ints(&slots, |slot| slot.number.into()), Column::ints(&slots, position)];
        conn.execute(statement, args![subscriber, table]).await?;
    }
    for lane in lanes {
        lane.replay_until = slots.iter().filter(|slot| lane.has(slot.number)).map(reached).max().unwrap_or(0);
    }
    store(conn, subscriber, &slots, reached).await
}
