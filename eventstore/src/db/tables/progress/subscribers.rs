//! What is stored about each subscriber as a whole.

use serde::{Deserialize, Serialize};
use sqlx::Result;

use crate::db::Conn;
use crate::db::leases::IN_HAND;
use crate::db::row::{Json, json_text, row_struct};
use crate::db::sql::{Arg, args, sql};

/// The subscriber whose handler publishes to the broker.
pub(crate) const RELAY: &str = "eventstore.relay";
/// The name under which accepted holes are recorded.
pub(crate) const INBOX: &str = "eventstore.inbox";

/// Which events a subscriber takes. It is stored, so that tools without its code can tell.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Interest {
    /// Event names, with aliases and with the start and end events.
    pub(crate) names: Vec<String>,
    /// Stream types of which it takes every event.
    pub(crate) stream_types: Vec<String>,
    pub(crate) everything: bool,
    /// Whether it passes over imported events.
    pub(crate) local_only: bool,
    pub(crate) starts: Vec<String>,
    pub(crate) ends: Vec<String>,
    /// Events that may be split into a start or an end event.
    pub(crate) gating_wholes: Vec<String>,
    pub(crate) is_reactor: bool,
}

pub(crate) fn stream_type_of(event_name: &str) -> &str {
    event_name.split_once('.').map_or(event_name, |(stream_type, _)| stream_type)
}

impl Interest {
    /// The stream types that it names, one way or the other.
    pub(crate) fn named_types(&self) -> impl Iterator<Item = &str> {
        self.names.iter().map(|name| stream_type_of(name)).chain(self.stream_types.iter().map(String::as_str))
    }

    pub(crate) fn covers(&self, stream_type: &str) -> bool {
        self.everything || self.named_types().any(|named| named == stream_type)
    }

    pub(crate) fn has_lifecycle(&self) -> bool {
        !self.starts.is_empty() || !self.ends.is_empty()
    }

    /// Whether an event of this name is handled, and whether its stream is open after it.
    pub(crate) fn admit(&self, was_open: bool, name: &str) -> (bool, bool) {
        let is_admitted = was_open || self.starts.iter().any(|start| start == name);
        (is_admitted, is_admitted && self.ends.iter().all(|end| end != name))
    }

    /// A stream type without a start event has nothing to wait for.
    pub(crate) fn is_open_at_first(&self, stream_type: &str) -> bool {
        !self.starts.iter().any(|name| stream_type_of(name) == stream_type)
    }

    /// `$1` to `$4` of a statement that uses `interested!`, followed by `rest`.
    pub(in crate::db) fn with<'a>(&'a self, rest: impl IntoIterator<Item = Arg<'a>>) -> Vec<Arg<'a>> {
        let own = [
            (&self.names).into(),
            (&self.stream_types).into(),
            self.everything.into(),
            self.local_only.into(),
        ];
        own.into_iter().chain(rest).collect()
    }
}

macro_rules! interested {
    () => {
        "(e.name {in $1} or e.stream_type {in $2} or $3) and (e.source = '' or not $4)"
    };
}
pub(in crate::db) use interested;

row_struct! {
    struct SubscriberRow {
        /// The name that it is stored under.
        key: String,
        /// Its present name.
        name: String,
        interest: Json<Interest>,
        paused: bool,
        seen_at: Option<i64>,
        problem: Option<String>,
    }
}

pub(crate) async fn all(conn: &mut Conn) -> Result<Vec<SubscriberRow>> {
    conn.all(
        sql!(
            "select s.name, coalesce(n.name, s.name), s.interest, s.paused, s.seen_at, s.problem
             from eventstore_subscribers s left join eventstore_subscriber_names n on n.subscriber = s.name and n.is_current
             order by 2"
        ),
        &[],
    )
    .await
}

/// Makes the subscriber known, so that status lists it and pruning spares its events.
pub(crate) async fn announce(conn: &mut Conn, name: &str, interest: &Interest) -> Result<()> {
    let announce =
        sql!("insert into eventstore_subscribers (name, interest) values ($1, $2) on conflict do nothing");
    conn.execute(announce, args![name, &json_text(interest)?]).await.map(drop)
}

/// Notes the events that this release of a subscriber takes, unless it has started here before.
pub(crate) async fn note_release(conn: &mut Conn, name: &str, interest: &Interest) -> Result<()> {
    let names = json_text(&interest.names)?;
    let is_noted =
        sql!("select exists (select 1 from eventstore_releases where subscriber = $1 and names = $2)");
    if !conn.one::<bool>(is_noted, args![name, &names]).await? {
        conn.execute(
            sql!("insert into eventstore_releases (subscriber, names) values ($1, $2)"),
            args![name, &names],
        )
        .await?;
    }
    Ok(())
}

/// Records what the subscriber takes now, and locks it as [`lock`] does.
pub(crate) async fn register(conn: &mut Conn, name: &str, interest: &Interest, now: i64) -> Result<()> {
    let register = sql!(
        "insert into eventstore_subscribers (name, interest, seen_at) values ($1, $2, $3)
         on conflict (name) do update set interest = excluded.interest, seen_at = excluded.seen_at"
    );
    conn.execute(register, args![name, &json_text(interest)?, now]).await.map(drop)
}

/// Keeps other repairs, registrations and pruning away until the transaction ends.
pub(crate) async fn lock(conn: &mut Conn, name: &str) -> Result<Option<Interest>> {
    let lock = sql!("select interest from eventstore_subscribers where name = $1 {pg: for update}");
    Ok(conn.optional::<Json<Interest>>(lock, args![name]).await?.map(|interest| interest.0))
}

pub(crate) async fn lock_all(conn: &mut Conn) -> Result<()> {
    conn.execute(sql!("select 1 from eventstore_subscribers order by name {pg: for share}"), &[])
        .await
        .map(drop)
}

pub(crate) async fn mark_seen(conn: &mut Conn, names: &[String], now: i64) -> Result<()> {
    let mark = sql!(
        "update eventstore_subscribers set seen_at = $2
         where name in (select name from eventstore_subscribers where name {in $1} {pg: for update skip locked})"
    );
    conn.execute(mark, args![names, now]).await.map(drop)
}

/// Those of the lanes, and of the streams that are apart from their lanes without having failed.
macro_rules! checkpoints {
    () => {
        "(select subscriber, position from eventstore_lanes
          union all select subscriber, position - 1 from eventstore_stalls where state = 'ready' or reason = $3) checkpoints"
    };
}

/// Stores how many positions each subscriber is behind, and notes the time if that is none or fewer than before.
pub(crate) async fn sample_lag(conn: &mut Conn, names: &[String], now: i64) -> Result<()> {
    macro_rules! by_minute {
        ($new:literal, $same:literal) => {
            concat!("case when abs($1 - earlier.minute_at) >= 60000000 then ", $new, " else ", $same, " end")
        };
    }
    let sample = sql!(concat!(
        "insert into eventstore_lag as earlier (subscriber, positions, shrank_at, minute_at, low, previous_low, rises)
         select subscriber, {head} - min(position), $1, $1, {head} - min(position), 0, 0
         from ", checkpoints!(), " where subscriber {in $2} group by subscriber order by subscriber
         on conflict (subscriber) do update set positions = excluded.positions,
             shrank_at = case when excluded.positions = 0 or excluded.positions < earlier.positions or earlier.shrank_at > $1
                         then $1 else earlier.shrank_at end,
             minute_at = ", by_minute!("$1", "earlier.minute_at"), ",
             low = ", by_minute!("excluded.low", "{least}(earlier.low, excluded.low)"), ",
             previous_low = ", by_minute!("earlier.low", "earlier.previous_low"), ",
             rises = case when excluded.low < earlier.previous_low or earlier.low = 0 then 0
                     else ", by_minute!("earlier.rises + 1", "earlier.rises"), " end"
    ));
    conn.execute(sample, args![now, names, IN_HAND]).await.map(drop)
}

/// How many positions the subscriber is behind now, counted as [`sample_lag`] does.
pub(crate) async fn positions_behind(conn: &mut Conn, name: &str, head: i64) -> Result<i64> {
    let behind = sql!(concat!(
        "select coalesce($1 - min(position), $1) from ",
        checkpoints!(),
        " where subscriber = $2"
    ));
    conn.one(behind, args![head, name, IN_HAND]).await
}

row_struct! {
    struct LagSample {
        positions: i64,
        shrank_at: i64,
        /// For how many minutes its low has not fallen.
        rises: i64,
        /// Its low in the minute before this one.
        previous_low: i64,
    }
}

pub(crate) async fn lag_sample(conn: &mut Conn, name: &str) -> Result<Option<LagSample>> {
    conn.optional(
        sql!("select positions, shrank_at, rises, previous_low from eventstore_lag where subscriber = $1"),
        args![name],
    )
    .await
}

pub(crate) async fn set_problem(conn: &mut Conn, name: &str, problem: Option<&str>) -> Result<()> {
    conn.execute(sql!("update eventstore_subscribers set problem = $2 where name = $1"), args![name, problem])
        .await
        .map(drop)
}

pub(crate) async fn set_paused(conn: &mut Conn, name: &str, paused: bool) -> Result<()> {
    conn.execute(sql!("update eventstore_subscribers set paused = $2 where name = $1"), args![name, paused])
        .await?;
    conn.execute(sql!("update eventstore_lanes set paused = $2 where subscriber = $1"), args![name, paused])
        .await
        .map(drop)
}

pub(crate) async fn remove(conn: &mut Conn, name: &str) -> Result<()> {
    for delete in [
        sql!("delete from eventstore_lanes where subscriber = $1"),
        // One that is locked belongs to a turn that waits for this transaction, and will end it.
        sql!(
            "delete from eventstore_leases where token in (select token from eventstore_leases where subscriber = $1 {pg: for update skip locked})"
        ),
        sql!("delete from eventstore_stalls where subscriber = $1"),
        sql!("delete from eventstore_parts where subscriber = $1"),
        sql!("delete from eventstore_suspects where subscriber = $1"),
        sql!("delete from eventstore_trials where subscriber = $1"),
        sql!("delete from eventstore_takeovers where subscriber = $1"),
        sql!("delete from eventstore_rates where subscriber = $1"),
        sql!("delete from eventstore_unhandled where subscriber = $1"),
        sql!("delete from eventstore_replays where subscriber = $1"),
        sql!("delete from eventstore_follow_ups where subscriber = $1"),
        sql!("delete from eventstore_lag where subscriber = $1"),
        sql!("delete from eventstore_starts where subscriber = $1"),
        sql!("delete from eventstore_incidents where kind = 'possible_rename' and $1 in (stream_id, source)"),
        sql!("delete from eventstore_subscriber_names where subscriber = $1"),
        sql!("delete from eventstore_releases where subscriber = $1"),
        sql!("delete from eventstore_subscriptions where subscriber = $1"),
        sql!("delete from eventstore_skipped where subscriber = $1"),
        sql!("delete from eventstore_subscribers where name = $1"),
    ] {
        conn.execute(delete, args![name]).await?;
    }
    Ok(())
}

row_struct! {
    #[derive(Default)]
    struct Backlog {
        events: i64,
        oldest: Option<i64>,
    }
}
