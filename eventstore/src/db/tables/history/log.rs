//! The log: all events, in an order that never changes.

use sqlx::Result;

use crate::db::events::{Page, event_columns, paged};
use crate::db::faults::{Fault, classify};
use crate::db::row::Row;
use crate::db::sql::{args, sql};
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
    let script =
        format!("set transaction isolation level read committed; set local lock_timeout = 0; {call}");
    conn.script(script).await?.pop().ok_or(sqlx::Error::RowNotFound)
}

/// Brings everything committed so far into the log, and gives the head.
pub(crate) async fn sequence_all(conn: &mut Conn) -> Result<i64> {
    let (mut head, mut more) =
        conn.one(sql!("select {head}, false {pg: or eventstore_has_pending()}"), &[]).await?;
    while more {
        match sequence(conn).await {
            Ok(sequenced) => Sequenced { head, more } = sequenced,
            // A replica, or a role that may only read, gets the log as far as a loop has brought it.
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
