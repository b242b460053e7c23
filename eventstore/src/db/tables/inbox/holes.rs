//! Imported streams that lack events, and the bookkeeping for getting them again.

use sqlx::Result;

use crate::db::row::row_struct;
use crate::db::sql::{args, sql};
use crate::db::stream_key::same_stream;
use crate::db::{Conn, StreamKey};

row_struct! {
    struct HoleRow {
        stream: StreamKey,
        /// The producer's sequence of the stream's last stored event.
        after: i64,
        /// The last missing sequence before the first held event.
        through: i64,
        held: i64,
        noticed_at: i64,
        reason: Option<String>,
    }
}

/// The producer's sequence of the last event in an imported stream.
macro_rules! last_sequence {
    ($of:literal) => {
        concat!(
            "(coalesce((select h.last_sequence from eventstore_streams h where ",
            $crate::db::stream_key::same_stream!("h", $of),
            "), 0)
              - coalesce((select b.shift from eventstore_branches b where ",
            $crate::db::stream_key::same_stream!("b", $of),
            "
                          order by b.first_sequence desc limit 1), 0))"
        )
    };
}
pub(in crate::db) use last_sequence;

/// How a producer's refusal begins if its stream is shorter than what was asked for. The number follows.
/// Every release words it so, which makes it part of the wire format.
pub(crate) const ENDS_AT: &str = "the producer's stream ends at sequence ";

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
/// Those that were refused or backing off are due at once.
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
        last_sequence!("o"),
        " and (select 1 from eventstore_held t where ",
        same_stream!("t", "o"),
        " limit 1) is null"
    ));
    let renew = sql!(concat!(
        "update eventstore_holes as o set asks = 0, ask_at = case when reason is null and asks < 2 then ask_at else 0 end, reason = null where ",
        among_given!()
    ));
    for statement in [close, renew] {
        conn.execute(statement, args![StreamKey::columns(streams, |stream| stream)]).await?;
    }
    Ok(())
}

/// Notes that each stream reaches at least that sequence. Where it does not yet, or holds events, that is a hole.
pub(crate) async fn expect(
    conn: &mut Conn,
    heads: &[(&StreamKey, i64)],
    now: i64,
    ask_at: i64,
) -> Result<u64> {
    if heads.is_empty() {
        return Ok(0);
    }
    let expect = sql!(concat!(
        "insert into eventstore_holes as o (stream_type, stream_id, source, through_sequence, noticed_at, ask_at, asks)
         select stream_type, stream_id, source, max(sequence), $1, $2, 0
         from {given $4: stream_type text, stream_id text, source text, sequence bigint}
         where sequence > ", last_sequence!("given"), "
         or (select 1 from eventstore_held t where ", same_stream!("t", "given"), " and t.sequence = given.sequence) is not null
         group by stream_type, stream_id, source
         on conflict (stream_id, stream_type, source) do update
         set through_sequence = {greatest}(o.through_sequence, excluded.through_sequence),
             reason = case when o.reason like $3 || '%' then null else o.reason end"
    ));
    conn.execute(expect, args![now, ask_at, ENDS_AT, StreamKey::places(heads)]).await
}

/// How far the stream is known to reach, and the producer's last refusal.
pub(crate) async fn reach(conn: &mut Conn, stream: &StreamKey) -> Result<Option<(i64, Option<String>)>> {
    let reach = sql!(
        "select through_sequence, reason from eventstore_holes where stream_type = $1 and stream_id = $2 and source = $3"
    );
    conn.optional(reach, args![&stream.stream_type, &stream.stream_id, &stream.source]).await
}

/// Also makes the hole due at once.
pub(crate) async fn set_reach(
    conn: &mut Conn,
    stream: &StreamKey,
    through: i64,
    reason: Option<&str>,
) -> Result<()> {
    let set = sql!(
        "update eventstore_holes set through_sequence = $4, reason = $5, ask_at = 0
         where stream_type = $1 and stream_id = $2 and source = $3"
    );
    conn.execute(set, args![&stream.stream_type, &stream.stream_id, &stream.source, through, reason])
        .await
        .map(drop)
}
