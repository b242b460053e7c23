//! Finding and undoing what reset id counters and emptied tables do to a store.

use sqlx::Result;

use crate::db::replication::is_replica;
use crate::db::sql::{args, sql};
use crate::db::{Conn, Dialect};

/// Of the waiting stream `s`: it no longer reaches the event that it waits at.
macro_rules! is_stale {
    () => {
        "(s.sequence - 1 > coalesce((
             select h.last_sequence from eventstore_streams h
             where h.stream_id = s.stream_id and h.stream_type = s.stream_type and h.source = s.source), 0)
          or s.state <> 'ready' and (
             select e.sequence from eventstore_events e
             where e.stream_id = s.stream_id and e.stream_type = s.stream_type and e.source = s.source
             and e.sequence >= s.sequence limit 1) is null)"
    };
}

macro_rules! was_emptied {
    () => {
        "((select min(id) from eventstore_events) is null and not exists (select 1 from eventstore_streams where pruned_position > 0))"
    };
}

macro_rules! lacks_streams {
    () => {
        "((select min(id) from eventstore_events) is not null and (select min(stream_id) from eventstore_streams) is null)"
    };
}

/// Only reads, and costs the same for any size of store. A replica is mended where its rows come from.
pub(crate) async fn is_needed(conn: &mut Conn) -> Result<bool> {
    let is_needed = sql!(concat!(
        "select (exists (select 1 from eventstore_lanes where position > {head})
         or exists (select 1 from eventstore_starts where position > {head})
         or exists (select 1 from eventstore_pruning where position > {head})
         or exists (select 1 from eventstore_confirmations where through_position > {head})
         or exists (select 1 from (select * from eventstore_stalls limit 1) s where ",
        is_stale!(),
        ")
         or ",
        lacks_streams!(),
        " or (exists (select 1 from eventstore_subscriptions) and ",
        was_emptied!(),
        ")
         {pg: or eventstore_needs_mending()}) {pg: and not ",
        is_replica!(),
        "}"
    ));
    conn.one(is_needed, &[]).await
}

/// Each table that has an id counter, with the counter's name and the highest id that was used.
macro_rules! counters {
    () => {
        "(values
             ('eventstore_events', greatest((select max(id) from eventstore_events), (select max(last_id) from eventstore_log))),
             ('eventstore_schemas', (select max(id) from eventstore_schemas)),
             ('eventstore_releases', (select max(id) from eventstore_releases)),
             ('eventstore_skipped', (select max(id) from eventstore_skipped)),
             ('eventstore_quarantine', (select max(id) from eventstore_quarantine)),
             ('eventstore_republish', (select max(id) from eventstore_republish)),
             ('eventstore_incidents', (select max(id) from eventstore_incidents))
         ) as tables (counted, used), pg_get_serial_sequence(counted, 'id') counter"
    };
}

/// The id counters that this role draws from, can see to be behind, and may not set.
pub(crate) async fn stuck_counters(conn: &mut Conn) -> Result<Vec<String>> {
    let stuck = sql!(
        postgres: concat!(
            "select counter from ", counters!(), "
             where case when has_table_privilege(counted, 'insert') and has_sequence_privilege(counter, 'select, usage')
                         and not has_sequence_privilege(counter, 'update') and not ", is_replica!(), "
                   then coalesce(pg_sequence_last_value(counter::regclass), 0) < used end"
        ),
        sqlite: "select '' where false",
    );
    conn.all(stuck, &[]).await
}

/// The id counters that this role may not both read and set.
#[cfg(feature = "cli")]
pub(crate) async fn forbidden_counters(conn: &mut Conn) -> Result<Vec<String>> {
    let forbidden = sql!(
        postgres: concat!(
            "select counter from ", counters!(), "
             where not (has_sequence_privilege(counter, 'update') and has_sequence_privilege(counter, 'select, usage'))"
        ),
        sqlite: "select '' where false",
    );
    conn.all(forbidden, &[]).await
}

/// Sets the id counters, and gives stranded events their positions. Must not be called inside a transaction.
pub(crate) async fn log(conn: &mut Conn) -> Result<()> {
    match conn.dialect() {
        Dialect::Postgres => crate::db::log::as_sequencer(conn, "select eventstore_mend()").await.map(drop),
        // The id is the position, and a trigger keeps it above the checkpoints.
        Dialect::Sqlite => Ok(()),
    }
}

/// Removes what is said about events that are gone, and restores the streams of those that are left.
pub(crate) async fn leftovers(conn: &mut Conn) -> Result<()> {
    for statement in
        [
            sql!(concat!(
            "insert into eventstore_streams (stream_type, stream_id, source, last_sequence, pruned_sequence)
             select stream_type, stream_id, source, max(sequence), min(sequence) - 1 from eventstore_events
             where ", lacks_streams!(), " group by stream_type, stream_id, source on conflict do nothing"
        )),
            sql!(concat!("delete from eventstore_stalls as s where ", is_stale!())),
            sql!(concat!("delete from eventstore_subscriptions where ", was_emptied!())),
            sql!("delete from eventstore_pruning where position > {head}"),
            sql!("delete from eventstore_confirmations where through_position > {head}"),
        ]
    {
        conn.execute(statement, &[]).await?;
    }
    Ok(())
}

/// Moves checkpoints that lie past the end of the log back to where the log started again.
/// Gives that position, if any subscriber now has events to handle that it would have passed over.
pub(crate) async fn checkpoints(conn: &mut Conn, now: i64) -> Result<Option<i64>> {
    let is_past = sql!(
        "select exists (select 1 from eventstore_lanes where position > {head})
         or exists (select 1 from eventstore_starts where position > {head}), {head}"
    );
    let (is_past, head): (bool, i64) = conn.one(is_past, &[]).await?;
    if !is_past {
        return Ok(None);
    }
    // Positions only come free by pruning, so what is younger than all that was pruned came afterwards.
    let first_new = sql!(
        "select {position} from {log 0 $1}
         where e.recorded_at > coalesce((select max(pruned_time) from eventstore_streams where pruned_position > 0 and pruned_time <= $2), 0)
         {by_position} limit 1"
    );
    let restart = conn.optional::<i64>(first_new, args![head, now]).await?.map_or(head, |first| first - 1);
    let rewind = sql!(
        "update eventstore_lanes set position = $1, ahead = null, replay_until = 0, revision = revision + 1
         where position > {head}"
    );
    let rewound = conn.execute(rewind, args![restart]).await?;
    for statement in [
        sql!("update eventstore_starts set position = $1 where position > {head}"),
        sql!(
            "update eventstore_streams set pruned_position = {greatest}($1, 1) where pruned_position > 0 and pruned_position > {head}"
        ),
    ] {
        conn.execute(statement, args![restart]).await?;
    }
    Ok((rewound > 0 && restart < head).then_some(restart))
}
