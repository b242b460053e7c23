//! What has become of the events that callers wait for. Each query asks about them all.

use sqlx::Result;

use crate::db::row::row_struct;
use crate::db::sql::{Column, args, sql};
use crate::db::stream_key::same_stream;
use crate::db::waiting::{WaitingStream, waiting_columns};
use crate::db::{Conn, StreamKey};

#[derive(Clone)]
pub(crate) struct Awaited {
    /// The name that it is stored under.
    pub(crate) subscriber: String,
    pub(crate) stream: StreamKey,
    pub(crate) sequence: i64,
}

fn table<'a>(awaited: &'a [&'a Awaited]) -> Vec<Column<'a>> {
    let mut table: Vec<Column<'_>> = StreamKey::columns(awaited, |one| &one.stream);
    table.extend([
        Column::ints(awaited, |one| one.sequence),
        Column::texts(awaited, |one| one.subscriber.as_str()),
    ]);
    table
}

macro_rules! given {
    () => {
        "{given $1: stream_type text, stream_id text, source text, sequence bigint, subscriber text}"
    };
}

row_struct! {
    struct InLog {
        position: Option<i64>,
        is_pruned: bool,
    }
}

/// For each, in order.
pub(crate) async fn in_log(conn: &mut Conn, awaited: &[&Awaited]) -> Result<Vec<InLog>> {
    let in_log = sql!(concat!(
        "select (select {position} from {events} where ",
        same_stream!("e", "given"),
        " and e.sequence = given.sequence),
                coalesce((select h.pruned_sequence from eventstore_streams h where ",
        same_stream!("h", "given"),
        "), 0) >= given.sequence
         from ",
        given!(),
        " order by ord"
    ));
    conn.all(in_log, args![table(awaited)]).await
}

/// The streams that wait at or before these events, by the events' indexes.
pub(crate) async fn waiting(conn: &mut Conn, awaited: &[&Awaited]) -> Result<Vec<(u32, WaitingStream)>> {
    let waiting = sql!(concat!(
        "select ord - 1, ",
        waiting_columns!(),
        " from ",
        given!(),
        " cross join {pg: lateral (select * from} eventstore_stalls s
         where s.subscriber = given.subscriber and ",
        same_stream!("s", "given"),
        " and s.sequence <= given.sequence {pg: offset 0) s}"
    ));
    conn.all(waiting, args![table(awaited)]).await
}

/// The indexes of those that an operator has skipped.
pub(crate) async fn skipped(conn: &mut Conn, awaited: &[&Awaited]) -> Result<Vec<u32>> {
    let skipped = sql!(concat!(
        "select ord - 1 from ",
        given!(),
        " join eventstore_skipped k on k.subscriber = given.subscriber and ",
        same_stream!("k", "given"),
        " and given.sequence between k.first_sequence and k.last_sequence"
    ));
    conn.all(skipped, args![table(awaited)]).await
}
