//! The loops that run each subscriber, so that one which has exited is not taken for running.

use sqlx::Result;

use crate::db::Conn;
use crate::db::sql::{Column, args, sql};

/// A loop that has not been heard of for this long counts as dead.
pub(crate) const SILENCE_MICROS: i64 = 60_000_000;

pub(crate) async fn note(
    conn: &mut Conn,
    names: &[String],
    token: i64,
    now: i64,
    has_ended: bool,
) -> Result<()> {
    let note = sql!(
        "insert into eventstore_loops (subscriber, token, seen_at, has_ended) select name, $1, $2, $3 from {given $4: name text} where true
         on conflict (subscriber, token) do update set seen_at = excluded.seen_at, has_ended = excluded.has_ended"
    );
    conn.execute(note, args![token, now, has_ended, vec![Column::texts(names, String::as_str)]])
        .await
        .map(drop)
}

/// Forgets the dead loops, and the ended ones that this one follows.
pub(crate) async fn tidy(conn: &mut Conn, names: &[String], now: i64) -> Result<()> {
    let tidy = sql!(
        "delete from eventstore_loops where (subscriber, token) in (
             select subscriber, token from eventstore_loops where abs($1 - seen_at) > $2 or has_ended and subscriber {in $3} {pg: for update skip locked})"
    );
    conn.execute(tidy, args![now, SILENCE_MICROS, names]).await.map(drop)
}
