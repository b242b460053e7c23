//! A rate limit that processes share. Each takes a window of time, in which only it starts calls.

use std::time::Duration;

use sqlx::Result;

use crate::db::Conn;
use crate::db::sql::{args, sql};

/// A last window that ends further ahead than two of them and this was taken by a wrong clock, or under a lower limit.
const TOLERANCE: Duration = Duration::from_secs(30);

/// Takes the next window of this `length` if it begins `within` that time. Gives the time until it begins,
/// whether or not it was taken. The caller must hold the reactor's lane.
pub(crate) async fn take_window(
    conn: &mut Conn,
    subscriber: &str,
    length: Duration,
    within: Duration,
) -> Result<Duration> {
    let read = sql!("select {now}, (select free_at from eventstore_rates where subscriber = $1)");
    let (now, free_at): (i64, Option<i64>) = conn.one(read, args![subscriber]).await?;
    let wait = Duration::from_micros(free_at.unwrap_or(now).saturating_sub(now).max(0).unsigned_abs());
    let wait = if wait > 2 * length + TOLERANCE { Duration::ZERO } else { wait };
    if wait <= within {
        let take = sql!(
            "insert into eventstore_rates (subscriber, free_at) values ($1, $2)
             on conflict (subscriber) do update set free_at = excluded.free_at"
        );
        conn.execute(take, args![subscriber, now + (wait + length).as_micros() as i64]).await?;
    }
    Ok(wait)
}
