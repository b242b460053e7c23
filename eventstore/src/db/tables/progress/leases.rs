//! Which process has which streams of a reactor in hand.
//!
//! Such a stream is a waiting one, so lanes, pruning and status know what it is owed. Its `retry_at` is its
//! lease's token, a time that never comes. When a lease ends, its streams become due.

use sqlx::Result;

use crate::db::sql::{args, sql};
use crate::db::stream_key::same_stream;
use crate::db::waiting::{READY_REASON, State, WaitingStream, waiting_columns};
use crate::db::{Conn, Purpose, StreamKey, suspects};

/// Far beyond any time that a clock can give.
pub(in crate::db) const LOWEST_TOKEN: i64 = 1 << 62;
const LEASE_MICROS: i64 = 3_000_000;
/// An expired lease is first only doubted, for this long. After an outage of the database all leases
/// have expired, and their holders get the time to renew them.
const GRACE_MICROS: i64 = 2_000_000;

/// The reason of a stream that is in hand and has not failed. Only programs of format 1 show it,
/// and they can retry it since its state is `retrying`.
pub(in crate::db) const IN_HAND: &str =
    "a reactor has it in hand; if no process runs that reactor any more, retry it";

const TAKEN_OVER: &str =
    "the process that had it in hand died, froze or lost the database, or a call blocked its thread";
/// For how long after the last takeover status tells of them.
pub(in crate::db) const TAKEOVERS_SHOWN_MICROS: i64 = 3_600_000_000;

/// The microseconds that a lease has left. One that ends too far ahead was renewed by a wrong clock.
macro_rules! time_left {
    () => {
        "(case when expires_at > {now} + 10000000 then 0 else expires_at - {now} end)"
    };
}
pub(in crate::db) use time_left;

#[derive(Clone, Copy)]
pub(crate) struct Token(i64);

impl Token {
    pub(crate) fn new() -> Self {
        // Not fastrand's, which an application may have seeded alike in all its processes.
        Self(LOWEST_TOKEN | (uuid::Uuid::now_v7().as_u64_pair().1 as i64 & (LOWEST_TOKEN / 2 - 1)))
    }
}

impl WaitingStream {
    pub(crate) fn is_leased(&self) -> bool {
        self.retry_at >= Some(LOWEST_TOKEN)
    }

    pub(crate) fn has_failed(&self) -> bool {
        !matches!(self.state, State::Ready | State::Skipping) && self.reason != IN_HAND
    }

    pub(crate) fn leased(self, token: Token) -> Self {
        match self.state {
            State::Ready => {
                Self { state: State::Retrying, reason: IN_HAND.to_owned(), retry_at: Some(token.0), ..self }
            }
            _ => Self { retry_at: Some(token.0), ..self },
        }
    }

    /// Out of hand, and due at once.
    pub(crate) fn released(self) -> Self {
        match self.reason == IN_HAND {
            true => Self { state: State::Ready, reason: READY_REASON.to_owned(), retry_at: Some(0), ..self },
            false => Self { retry_at: Some(0), ..self },
        }
    }
}

pub(crate) async fn begin(conn: &mut Conn, subscriber: &str, token: Token) -> Result<()> {
    let begin = sql!(
        "insert into eventstore_leases (subscriber, token, expires_at, is_doubted) values ($1, $2, {now} + $3, false)"
    );
    conn.execute(begin, args![subscriber, token.0, LEASE_MICROS]).await.map(drop)
}

/// Gives whether the lease was still there. If so, it cannot be taken until this transaction ends.
pub(crate) async fn renew(conn: &mut Conn, subscriber: &str, token: Token) -> Result<bool> {
    let renew = sql!(
        "update eventstore_leases set expires_at = {now} + $3, is_doubted = false where subscriber = $1 and token = $2"
    );
    Ok(conn.execute(renew, args![subscriber, token.0, LEASE_MICROS]).await? > 0)
}

/// In a transaction of its own. A lease that is locked is being renewed by its turn, or is being taken.
pub(crate) async fn renew_unless_locked(conn: &mut Conn, subscriber: &str, token: Token) -> Result<()> {
    let renew = sql!(
        "update eventstore_leases set expires_at = {now} + $3, is_doubted = false where (subscriber, token) in (
             select subscriber, token from eventstore_leases where subscriber = $1 and token = $2 {pg: for update skip locked})"
    );
    let mut tx = conn.begin(Purpose::Brief).await?;
    tx.execute(renew, args![subscriber, token.0, LEASE_MICROS]).await?;
    tx.commit().await
}

/// For a lease that has no streams left.
pub(crate) async fn end(conn: &mut Conn, subscriber: &str, token: Token) -> Result<()> {
    let end = sql!("delete from eventstore_leases where subscriber = $1 and token = $2");
    conn.execute(end, args![subscriber, token.0]).await.map(drop)
}

pub(crate) async fn streams(conn: &mut Conn, subscriber: &str, token: Token) -> Result<Vec<WaitingStream>> {
    let streams = sql!(concat!(
        "select ",
        waiting_columns!(),
        " from eventstore_stalls s where subscriber = $1 and retry_at = $2"
    ));
    conn.all(streams, args![subscriber, token.0]).await
}

pub(crate) async fn any(conn: &mut Conn, subscriber: &str) -> Result<bool> {
    conn.one(sql!("select exists (select 1 from eventstore_leases where subscriber = $1)"), args![subscriber])
        .await
}

/// Doubts the leases that have expired, and ends those that were doubted already. Gives how many streams that freed.
pub(crate) async fn reap(conn: &mut Conn, subscribers: &[String]) -> Result<usize> {
    macro_rules! expired {
        () => {
            concat!(
                "(subscriber, token) in (select subscriber, token from eventstore_leases where subscriber {in $1} and ",
                time_left!(),
                " <= 0 {pg: for update skip locked})"
            )
        };
    }
    let end = sql!(concat!(
        "delete from eventstore_leases where is_doubted and ",
        expired!(),
        " returning subscriber, token"
    ));
    let doubt = sql!(concat!(
        "update eventstore_leases set is_doubted = true, expires_at = {now} + $2 where not is_doubted and ",
        expired!()
    ));
    let (mut tx, mut freed) = (conn.begin(Purpose::Brief).await?, 0);
    for (subscriber, token) in tx.all::<(String, i64)>(end, args![subscribers]).await? {
        freed += take_over(&mut *tx, &subscriber, token).await?;
    }
    tx.execute(doubt, args![subscribers, GRACE_MICROS]).await?;
    tx.commit().await.map(|()| freed)
}

/// Frees the streams of a lease that has ended. Each uses an attempt, but none is parked here: it may be innocent.
async fn take_over(conn: &mut Conn, subscriber: &str, token: i64) -> Result<usize> {
    let free = sql!(
        "update eventstore_stalls set retry_at = 0, attempts = {least}(attempts, 2147483646) + 1,
             state = case when state = 'skipping' then state else 'retrying' end,
             reason = case when state = 'skipping' then reason else $3 end
         where subscriber = $1 and retry_at = $2"
    );
    let count = sql!(
        "insert into eventstore_takeovers as earlier (subscriber, takeovers, last_at) values ($1, 1, {now})
         on conflict (subscriber) do update set last_at = excluded.last_at,
             takeovers = case when abs(excluded.last_at - earlier.last_at) < $2 then earlier.takeovers + 1 else 1 end"
    );
    suspects::count_death(conn, subscriber, token).await?;
    let freed = conn.execute(free, args![subscriber, token, TAKEN_OVER]).await?;
    if freed > 0 {
        conn.execute(count, args![subscriber, TAKEOVERS_SHOWN_MICROS]).await?;
    }
    Ok(freed as usize)
}

/// For each stream and sequence, in order: the position of its first event from there on, if that has one.
/// It is 0 for a stream whose sequences are not in the order of the log, since there that tells nothing.
pub(crate) async fn next_positions(
    conn: &mut Conn,
    places: &[(&StreamKey, i64)],
) -> Result<Vec<Option<i64>>> {
    if places.is_empty() {
        return Ok(Vec::new());
    }
    let next = sql!(concat!(
        "select coalesce(
             (select cast(0 as bigint) from eventstore_incidents i where ",
        same_stream!("i", "given"),
        " and i.kind = 'out_of_order' limit 1),
             (select {position} from {events} where ",
        same_stream!("e", "given"),
        " and e.sequence >= given.sequence
              order by e.sequence limit 1))
         from {given $1: stream_type text, stream_id text, source text, sequence bigint} order by ord"
    ));
    conn.all(next, args![StreamKey::places(places)]).await
}
