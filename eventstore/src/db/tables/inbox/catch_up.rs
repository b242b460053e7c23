//! The queries by which a consumer and a producer compare their logs.

use sqlx::Result;

use crate::db::holes::last_sequence;
use crate::db::row::row_struct;
use crate::db::sql::{Column, args, sql};
use crate::db::stream_key::same_stream;
use crate::db::subscribers::{Interest, interested};
use crate::db::{Conn, Purpose, StreamKey};

row_struct! {
    struct Due {
        stream: StreamKey,
        after: i64,
        through: i64,
        asks: u32,
    }
}

/// The holes to ask for now, leaving out those of the `busy` producers.
/// One that is due in over ten minutes was put off by a wrong clock.
///
/// If an answer has not helped and the next event is held all the same, the two sides have different histories.
/// Only that event is then asked for, since whole answers would crowd out the questions that settle it.
pub(crate) async fn due(conn: &mut Conn, now: i64, busy: &[String], limit: u32) -> Result<Vec<Due>> {
    let due = sql!(concat!(
        "select o.stream_type, o.stream_id, o.source, ",
        last_sequence!("o"),
        ", coalesce((select t.sequence from eventstore_held t where o.asks > 0 and ",
        same_stream!("t", "o"),
        " and t.sequence <= o.through_sequence and t.sequence = ",
        last_sequence!("o"),
        " + 1), o.through_sequence), o.asks from eventstore_holes o
         where (o.ask_at <= $1 or o.ask_at > $1 + 600000000) and not (o.source {in $2}) order by o.ask_at limit $3"
    ));
    conn.all(due, args![now, busy, limit]).await
}

pub(crate) struct Rescheduled<'a> {
    pub(crate) stream: &'a StreamKey,
    pub(crate) ask_at: i64,
    pub(crate) asks: u32,
    /// `None` keeps the one that the hole has.
    pub(crate) reason: Option<&'a str>,
}

pub(crate) async fn reschedule(conn: &mut Conn, holes: &[Rescheduled<'_>]) -> Result<()> {
    let mut table = StreamKey::columns(holes, |hole| hole.stream);
    table.push(Column::ints(holes, |hole| hole.ask_at));
    table.push(Column::ints(holes, |hole| hole.asks.into()));
    table.push(Column::texts(holes, |hole| hole.reason));
    let reschedule = sql!(
        "update eventstore_holes as o set ask_at = given.ask_at, asks = given.asks, reason = coalesce(given.reason, o.reason)
         from {given $1: stream_type text, stream_id text, source text, ask_at bigint, asks bigint, reason text}
         where o.stream_id = given.stream_id and o.stream_type = given.stream_type and o.source = given.source"
    );
    conn.execute(reschedule, args![table]).await.map(drop)
}

/// After a partial answer. Holes of which nothing was sent are due at once, as if not asked for. So are
/// those that have advanced. One whose next event is in quarantine has not, and keeps its back-off.
pub(crate) async fn after_partial_answer(conn: &mut Conn, was_sent: &[(StreamKey, bool)]) -> Result<()> {
    let mut table = StreamKey::columns(was_sent, |(stream, _)| stream);
    table.push(Column::ints(was_sent, |(_, was_sent)| (*was_sent).into()));
    let after_partial_answer = sql!(
        "update eventstore_holes as o set ask_at = 0, asks = {greatest}(o.asks - 1, 0)
         from {given $1: stream_type text, stream_id text, source text, was_sent bigint}
         where o.stream_id = given.stream_id and o.stream_type = given.stream_type and o.source = given.source
         and (given.was_sent = 0 or o.asks = 0)"
    );
    conn.execute(after_partial_answer, args![table]).await.map(drop)
}

/// Makes holes due at once: those of one producer, or all.
pub(crate) async fn ask_again(conn: &mut Conn, source: Option<&str>) -> Result<()> {
    let again = sql!(
        "update eventstore_holes set ask_at = 0, asks = 0 where ($1 is null or source = $1) and asks > 0"
    );
    conn.execute(again, args![source]).await.map(drop)
}

row_struct! {
    struct DueWork {
        next_ask: Option<i64>,
        has_quarantine_retries: bool,
        has_republishing: bool,
        has_lost_held: bool,
        has_unbindings: bool,
    }
}

pub(crate) async fn due_work(conn: &mut Conn, now: i64) -> Result<DueWork> {
    let due_work = sql!(
        "select case when (select max(ask_at) from eventstore_holes) > $1 + 600000000 then 0 else (select min(ask_at) from eventstore_holes) end,
                exists (select 1 from eventstore_quarantine where retry),
                exists (select 1 from eventstore_republish), exists (select 1 from eventstore_held where lost_at is not null),
                exists (select 1 from eventstore_unbindings)"
    );
    conn.one(due_work, args![now]).await
}

/// By stream type: the position and its anchor.
pub(crate) async fn cursors(conn: &mut Conn, source: &str) -> Result<Vec<(String, i64, Option<String>)>> {
    conn.all(
        sql!("select stream_type, position, anchor from eventstore_cursors where source = $1"),
        args![source],
    )
    .await
}

pub(crate) async fn set_cursor(
    conn: &mut Conn,
    source: &str,
    stream_type: &str,
    position: i64,
    anchor: Option<&str>,
) -> Result<()> {
    let set = sql!(
        "insert into eventstore_cursors (source, stream_type, position, anchor) values ($1, $2, $3, $4)
         on conflict (source, stream_type) do update set position = $3, anchor = $4"
    );
    conn.execute(set, args![source, stream_type, position, anchor]).await.map(drop)
}

/// The id of the event at `position`, unless it was pruned.
pub(crate) async fn anchor(conn: &mut Conn, position: i64) -> Result<Option<String>> {
    let anchor = sql!(
        postgres: "select event_id from eventstore_events where id = (
             select last_id - position + $1 from (select * from eventstore_log where position >= $1 order by position limit 1) run
             where last_id - position + $1 >= first_id)",
        sqlite: "select event_id from eventstore_events where id = $1",
    );
    conn.optional(anchor, args![position]).await
}

/// How far each of this service's streams of these types got between two positions, pruned or not.
pub(crate) async fn stream_heads(
    conn: &mut Conn,
    stream_types: &[String],
    after: i64,
    through: i64,
) -> Result<Vec<(String, String, i64)>> {
    let heads = sql!(
        "select e.stream_type, e.stream_id, max(e.sequence) from {log $2 $3}
         where e.source = '' and e.stream_type {in $1}
         group by e.stream_type, e.stream_id
         union all
         select stream_type, stream_id, pruned_sequence from eventstore_streams
         where pruned_position > 0 and pruned_position > $2 and pruned_position <= $3 and source = '' and stream_type {in $1}"
    );
    let mut tx = conn.begin(Purpose::Scan).await?;
    let heads = tx.all(heads, args![stream_types, after, through]).await?;
    tx.commit().await.map(|()| heads)
}

/// Takes the oldest range that is waiting to be published again, unless another process has it.
/// Gives its id, and the positions after and through. A claim far past `until` was made by a wrong clock.
pub(crate) async fn claim_republishing(
    conn: &mut Conn,
    now: i64,
    until: i64,
) -> Result<Option<(i64, i64, i64)>> {
    let claim = sql!(
        "update eventstore_republish set claimed_until = $2
         where id = (select min(id) from eventstore_republish) and not (coalesce(claimed_until, 0) between $1 and 2 * $2 - $1)
         returning id, after_position, through_position"
    );
    conn.optional(claim, args![now, until]).await
}

/// Also gives up the claim.
pub(crate) async fn advance_republishing(conn: &mut Conn, id: i64, after: i64) -> Result<()> {
    let advance = sql!(
        "update eventstore_republish set after_position = {greatest}(after_position, $2), claimed_until = null where id = $1"
    );
    conn.execute(advance, args![id, after]).await?;
    conn.execute(sql!("delete from eventstore_republish where after_position >= through_position"), &[])
        .await
        .map(drop)
}

pub(crate) async fn published_events(
    conn: &mut Conn,
    relay: &Interest,
    after: i64,
    through: i64,
    limit: u32,
) -> Result<crate::db::events::Page<()>> {
    use crate::db::events::{event_columns, paged};
    let read = paged!(
        "select ",
        event_columns!(),
        " from {log $5 $6} where ",
        interested!(),
        " {by_position} limit $7"
    );
    conn.scan(read, &relay.with([after.into(), through.into(), limit.into()]), limit).await
}
