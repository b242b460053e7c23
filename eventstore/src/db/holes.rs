//! Imported streams that lack events, and the bookkeeping for getting them again.

use sqlx::Result;

use super::row::row_struct;
use super::sql::{args, sql};
use super::{Conn, StreamKey};

row_struct! {
    struct HoleRow {
        stream: StreamKey,
        /// The stream's last stored sequence.
        after: i64,
        /// The last missing sequence before the first held event.
        through: i64,
        held: i64,
        noticed_at: i64,
        reason: Option<String>,
    }
}

macro_rules! last_sequence {
    ($of:literal) => {
        concat!(
            "coalesce((select h.last_sequence from eventstore_streams h
             where h.stream_id = ",
            $of,
            ".stream_id and h.stream_type = ",
            $of,
            ".stream_type and h.source = ",
            $of,
            ".source), 0)"
        )
    };
}
#[cfg(feature = "rabbitmq")]
pub(super) use last_sequence;

macro_rules! select_holes {
    ($filter:literal) => {
        sql!(concat!(
            "select o.stream_type, o.stream_id, o.source, ", last_sequence!("o"), ",
             coalesce((select min(sequence) - 1 from eventstore_held t
                       where t.stream_id = o.stream_id and t.stream_type = o.stream_type and t.source = o.source), o.through_sequence),
             (select count(*) from eventstore_held t
              where t.stream_id = o.stream_id and t.stream_type = o.stream_type and t.source = o.source),
             o.noticed_at, o.reason
             from (select * from eventstore_holes ", $filter, ") o order by o.noticed_at, o.stream_id"
        ))
    };
}

/// The oldest first.
pub(crate) async fn list(conn: &mut Conn, limit: u32) -> Result<Vec<HoleRow>> {
    conn.all(select_holes!("order by noticed_at, stream_id limit $1"), args![limit]).await
}

/// Those that the producer has said it cannot fill.
pub(crate) async fn refused(conn: &mut Conn, limit: u32) -> Result<Vec<HoleRow>> {
    conn.all(select_holes!("where reason is not null limit $1"), args![limit]).await
}

pub(crate) async fn get(conn: &mut Conn, stream: &StreamKey) -> Result<Option<HoleRow>> {
    let get = select_holes!("where stream_type = $1 and stream_id = $2 and source = $3");
    conn.optional(get, args![&stream.stream_type, &stream.stream_id, &stream.source]).await
}

/// How many there are, and when the oldest was noticed.
pub(crate) async fn summary(conn: &mut Conn) -> Result<(i64, Option<i64>)> {
    conn.one(sql!("select count(*), min(noticed_at) from eventstore_holes"), &[]).await
}

/// After these streams have advanced: drops the holes that are filled, and forgets why others were not.
pub(crate) async fn review(conn: &mut Conn, streams: &[&StreamKey]) -> Result<()> {
    if streams.is_empty() {
        return Ok(());
    }
    macro_rules! among_given {
        () => {
            "(o.stream_id, o.stream_type, o.source) in
             (select stream_id, stream_type, source from {given $1: stream_type text, stream_id text, source text})"
        };
    }
    let close = sql!(concat!(
        "delete from eventstore_holes as o where ",
        among_given!(),
        " and o.through_sequence <= ",
        last_sequence!("o")
    ));
    let renew = sql!(concat!(
        "update eventstore_holes as o set asks = 0, ask_at = case when reason is null then ask_at else 0 end, reason = null where ",
        among_given!()
    ));
    for statement in [close, renew] {
        conn.execute(statement, args![StreamKey::columns(streams, |stream| stream)]).await?;
    }
    Ok(())
}
