//! What handlers have made for each event, so that a replay does not make it again.
//!
//! Formats 1 and 2 kept no such list. Their follow-ups are found by their causation ids, which a replay indexes.

use serde::{Deserialize, Serialize};
use sqlx::Result;

use crate::db::marks::Mark;
use crate::db::row::{json_text, row_struct};
use crate::db::sql::{Column, Schema, Statement, args, sql};
use crate::db::{Conn, StreamKey, log};

/// One thing that a handler did to one of this service's streams.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct FollowUp {
    pub(crate) stream_type: String,
    pub(crate) stream_id: String,
    /// Whether a bulk handler made it for its whole batch.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_for_batch: bool,
    pub(crate) action: Action,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    Appended {
        name: String,
        version: u32,
        id: String,
        sequence: i64,
    },
    Executed {
        ids: Vec<String>,
        last_sequence: i64,
    },
    /// A command that was refused when its stream ended at `sequence`.
    Refused {
        sequence: i64,
    },
    Scheduled {
        name: String,
        version: u32,
        id: String,
        due_at: i64,
    },
    Cancelled {
        key: String,
    },
    Erased {
        is_new: bool,
    },
}

/// What one call made for the event at `position`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Listing {
    pub(crate) position: i64,
    /// What was made for a whole batch is listed at its last event. The others point there.
    pub(crate) listed_at: i64,
    pub(crate) follow_ups: Vec<FollowUp>,
}

/// Adds to what is listed. No two listings may have the same two positions.
pub(crate) async fn add(conn: &mut Conn, subscriber: &str, listings: &[Listing]) -> Result<()> {
    if listings.is_empty() {
        return Ok(());
    }
    let add = sql!(
        "insert into eventstore_follow_ups as f (position, subscriber, listed_at, made)
         select position, $1, listed_at, made from {given $2: position bigint, listed_at bigint, made text} where true
         on conflict (position, subscriber, listed_at) do update set made = f.made || excluded.made"
    );
    let lines = |listing: &Listing| listing.follow_ups.iter().map(|one| Ok(json_text(one)? + "\n")).collect();
    let texts: Vec<String> = listings.iter().map(lines).collect::<Result<_>>()?;
    let table: Vec<Column<'_>> = vec![
        Column::ints(listings, |listing| listing.position),
        Column::ints(listings, |listing| listing.listed_at),
        Column::texts(&texts, String::as_str),
    ];
    conn.execute(add, args![subscriber, table]).await.map(drop)
}

/// What any subscriber has listed at these positions, with its stored name.
pub(crate) async fn at(
    conn: &mut Conn,
    schema: Option<&Schema>,
    positions: &[i64],
) -> Result<Vec<(String, Listing)>> {
    if positions.is_empty() {
        return Ok(Vec::new());
    }
    let at = sql!(
        "select f.subscriber, f.position, f.listed_at, f.made
         from {given $1: position bigint} cross join {pg: lateral (select * from} eventstore_follow_ups f
         where f.position = given.position {pg: offset 0) f} order by ord"
    );
    let table: Vec<Column<'_>> = vec![Column::ints(positions, |position| *position)];
    let rows: Vec<(String, i64, i64, String)> = conn.all(Statement(at, schema), args![table]).await?;
    let parse = |(subscriber, position, listed_at, made): (String, i64, i64, String)| {
        let follow_ups: serde_json::Result<Vec<FollowUp>> = made.lines().map(serde_json::from_str).collect();
        Ok((
            subscriber,
            Listing { position, listed_at, follow_ups: follow_ups.map_err(sqlx::Error::decode)? },
        ))
    };
    rows.into_iter().map(parse).collect()
}

row_struct! {
    struct ReplayRules {
        /// The follow-ups of the events after this position are made again.
        repeats_after: Option<i64>,
        /// Up to this position, a release that listed nothing may have handled the events.
        unlisted_through: i64,
    }
}

pub(crate) async fn replay_rules(
    conn: &mut Conn,
    schema: Option<&Schema>,
    subscriber: &str,
) -> Result<ReplayRules> {
    let rules = sql!("select repeats_after, unlisted_through from eventstore_subscribers where name = $1");
    conn.one(Statement(rules, schema), args![subscriber]).await
}

/// It holds until the subscriber's next replay.
pub(crate) async fn set_repeats_after(
    conn: &mut Conn,
    subscriber: &str,
    position: Option<i64>,
) -> Result<()> {
    let set = sql!("update eventstore_subscribers set repeats_after = $2 where name = $1");
    conn.execute(set, args![subscriber, position]).await.map(drop)
}

row_struct! {
    /// One of this service's events that has a causation id.
    struct CausedEvent {
        cause_id: String,
        stream: StreamKey,
        sequence: i64,
        id: String,
        name: String,
        version: u32,
    }
}

/// Indexes the next `count` positions by their causation ids, and gives how far the index reaches then.
pub(crate) async fn index_causes(conn: &mut Conn, count: i64) -> Result<i64> {
    let (after, head): (i64, i64) =
        (Mark::CausesIndexed.get(conn).await?.unwrap_or(0), log::head(conn).await?);
    let through: i64 = head.min(after + count);
    // PostgreSQL reads no JSON that has a NUL anywhere, and no id has one.
    let index = sql!(
        postgres: r"insert into eventstore_caused_events
                    select * from (
                        select {position}, replace(e.metadata, '\u0000', '\u0001')::json ->> 'causationid' as cause_id,
                               e.stream_type, e.stream_id, e.sequence, e.event_id, e.name, e.version
                        from {log $1 $2} where e.source = '' and e.metadata like '%causationid%') caused
                    where octet_length(cause_id) <= 2000 on conflict do nothing",
        sqlite: "insert into eventstore_caused_events
                 select {position}, e.metadata ->> 'causationid', e.stream_type, e.stream_id, e.sequence, e.event_id, e.name, e.version
                 from {log $1 $2} where e.source = '' and e.metadata ->> 'causationid' is not null on conflict do nothing",
    );
    conn.execute(index, args![after, through]).await?;
    Mark::CausesIndexed.set(conn, through).await.map(|()| through)
}

macro_rules! caused_columns {
    () => {
        "c.cause_id, c.stream_type, c.stream_id, '', c.sequence, c.event_id, c.name, c.version"
    };
}

/// In the order of the log.
pub(crate) async fn caused_by(
    conn: &mut Conn,
    schema: Option<&Schema>,
    ids: &[&str],
) -> Result<Vec<CausedEvent>> {
    let caused = sql!(concat!(
        "select ",
        caused_columns!(),
        " from {given $1: cause_id text} cross join {pg: lateral (select * from} eventstore_caused_events c
          where c.cause_id = given.cause_id {pg: offset 0) c} order by c.position"
    ));
    conn.all(Statement(caused, schema), args![vec![Column::texts(ids, |id| *id)]]).await
}

/// The first caused event after `position` that has one of these names.
pub(crate) async fn next_caused(
    conn: &mut Conn,
    schema: Option<&Schema>,
    position: i64,
    names: &[String],
) -> Result<Option<CausedEvent>> {
    let next = sql!(concat!(
        "select ",
        caused_columns!(),
        " from eventstore_caused_events c where position > $1 and name {in $2} order by position limit 1"
    ));
    conn.optional(Statement(next, schema), args![position, names]).await
}

/// The highest position at which an event of this stream type was pruned, or 0.
pub(crate) async fn pruned_through(
    conn: &mut Conn,
    schema: Option<&Schema>,
    stream_type: &str,
) -> Result<i64> {
    let pruned = sql!(
        "select coalesce(max(pruned_position), 0) from eventstore_streams where stream_type = $1 and pruned_position > 0"
    );
    conn.one(Statement(pruned, schema), args![stream_type]).await
}

/// For events that are pruned.
pub(crate) async fn forget(conn: &mut Conn, positions: &[i64]) -> Result<()> {
    for forget in [
        sql!(
            "delete from eventstore_follow_ups where position in (select position from {given $1: position bigint})"
        ),
        sql!(
            "delete from eventstore_caused_events where position in (select position from {given $1: position bigint})"
        ),
    ] {
        conn.execute(forget, args![vec![Column::ints(positions, |position| *position)]]).await?;
    }
    Ok(())
}
