//! The log: all events, in an order that never changes.

use sqlx::Result;

use crate::db::events::{Page, event_columns, paged};
use crate::db::faults::{Fault, classify};
use crate::db::handover::lift_transaction_timeout;
use crate::db::replication::is_replica;
use crate::db::row::{Row, row_struct};
use crate::db::sql::{Column, args, sql};
use crate::db::{Conn, Dialect};

const SEQUENCER_BATCH: i64 = 5000;

#[derive(Clone, Copy)]
pub(crate) struct Sequenced {
    pub(crate) head: i64,
    /// Whether more events may be waiting for a position.
    pub(crate) more: bool,
}

pub(crate) async fn head(conn: &mut Conn) -> Result<i64> {
    conn.one(sql!("select {head}"), &[]).await
}

/// Gives committed events their positions. Must not be called inside a transaction.
pub(crate) async fn sequence(conn: &mut Conn) -> Result<Sequenced> {
    match conn.dialect() {
        Dialect::Postgres => {}
        // The id is the position.
        Dialect::Sqlite => return Ok(Sequenced { head: head(conn).await?, more: false }),
    }
    let call = format!("select head, moved from eventstore_sequence({SEQUENCER_BATCH})");
    let (head, moved): (i64, i64) = as_sequencer(conn, &call).await?.take()?;
    Ok(Sequenced { head, more: moved == SEQUENCER_BATCH })
}

/// One message is one transaction, so the sequencer's lock is never held while the server waits for this process.
pub(in crate::db) async fn as_sequencer(conn: &mut Conn, call: &str) -> Result<Row> {
    let lift = lift_transaction_timeout(conn);
    let script =
        format!("set transaction isolation level read committed; set local lock_timeout = 0{lift}; {call}");
    conn.script(script).await?.pop().ok_or(sqlx::Error::RowNotFound)
}

/// Brings everything committed so far into the log, and gives the head.
/// A replica, or a role that may only read, gets the log as far as others have brought it.
pub(crate) async fn sequence_all(conn: &mut Conn) -> Result<i64> {
    let look =
        sql!(concat!("select {head}, false {pg: or (eventstore_has_pending() and not ", is_replica!(), ")}"));
    let (mut head, mut more) = conn.one(look, &[]).await?;
    while more {
        match sequence(conn).await {
            Ok(sequenced) => Sequenced { head, more } = sequenced,
            Err(error) if matches!(classify(&error), Fault::ReadOnly | Fault::Denied) => break,
            Err(error) => return Err(error),
        }
    }
    Ok(head)
}

pub(crate) async fn read(conn: &mut Conn, after: i64, through: i64, limit: u32) -> Result<Page<()>> {
    let read = paged!("select ", event_columns!(), " from {log $1 $2} {by_position} limit $3");
    conn.scan(read, args![after, through, limit], limit).await
}

row_struct! {
    /// What shows whether events that were read earlier still hold.
    struct LogState {
        head: i64,
        is_replica: bool,
        /// Changes whenever stored events are blanked.
        generation: i64,
    }
}

/// The state of the log, and the id of the event at each position, if there is one. There must be a position.
pub(crate) async fn ids_at(conn: &mut Conn, positions: &[i64]) -> Result<(LogState, Vec<Option<String>>)> {
    macro_rules! ids_at {
        ($is_replica:expr, $row_id:literal) => {
            concat!(
                "select {head}, ", $is_replica, ",
                     coalesce((select generation from eventstore_keys where source = '' and subject = ''), 0),
                     (select event_id from eventstore_events where id = ", $row_id, ")
                 from {given $1: position bigint} order by ord"
            )
        };
    }
    let ids_at = sql!(
        postgres: ids_at!(
            is_replica!(),
            "(select case when run.position - given.position <= last_id - first_id then last_id - run.position + given.position end
              from eventstore_log run where run.position >= given.position order by run.position limit 1)"
        ),
        sqlite: ids_at!("false", "given.position"),
    );
    let rows: Vec<(LogState, Option<String>)> =
        conn.all(ids_at, args![vec![Column::ints(positions, |position| *position)]]).await?;
    let (mut states, ids): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
    Ok((states.pop().ok_or(sqlx::Error::RowNotFound)?, ids))
}

/// Asks the relay to publish the positions after `after`, up to `through`, again.
pub(crate) async fn request_republishing(conn: &mut Conn, after: i64, through: i64) -> Result<()> {
    let request = sql!("insert into eventstore_republish (after_position, through_position) values ($1, $2)");
    conn.execute(request, args![after, through]).await.map(drop)
}

/// How many positions are still to be published again.
pub(crate) async fn republishing(conn: &mut Conn) -> Result<i64> {
    let left = sql!(
        "select cast(coalesce(sum(through_position - after_position), 0) as bigint) from eventstore_republish"
    );
    conn.one(left, &[]).await
}

/// How many committed events have no position yet, counted up to `most`.
pub(crate) async fn unsequenced(conn: &mut Conn, most: i64) -> Result<i64> {
    conn.one(sql!(postgres: "select count(*) from (select from eventstore_pending limit $1) pending", sqlite: "select 0 * $1"), args![most]).await
}
