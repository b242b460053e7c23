//! Lending a batch's transaction to handlers, so that what one does to it costs no other event.
//!
//! | A handler runs | On PostgreSQL | On SQLite |
//! |---|---|---|
//! | `COMMIT` | A cursor `WITH HOLD` is evaluated at the commit, and raises an error | The commit hook refuses |
//! | `ROLLBACK` | The session is read-only outside the batch, so later handlers write nothing. Behind a pooler, where a session's settings would leak, each call is followed by a check | The rollback hook tells |
//! | `SET` | The role and the search path are put back before the library's own statements | So is `query_only` |

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use sqlx::Result;

use super::connection::Conn;
use super::sql::{Dialect, sql};

/// PostgreSQL overrates a range of the log more and more as the log grows. Left alone, it would
/// plan each batch's query anew, and keep plans that suited the tables when they were empty.
/// Every transaction of the library's gets the first two, a status the first three, and a batch gets them all.
pub(super) const STEADY_PLANS: [(&str, &str); 5] = [
    ("jit", "off"),
    ("max_parallel_workers_per_gather", "0"),
    ("enable_seqscan", "off"),
    ("enable_bitmapscan", "off"),
    ("plan_cache_mode", "force_generic_plan"),
];

/// The one SQLite setting with which a handler could stop the library's own statements.
pub(super) const ALLOW_WRITES: &str = "pragma query_only = off;";

/// Keeps a handler from committing, and stops its statement once it has been given up on.
#[derive(Clone, Debug, Default)]
pub struct Fence(Arc<FenceState>);

#[derive(Debug, Default)]
struct FenceState {
    lifted: AtomicBool,
    abandoned: AtomicBool,
    rolled_back: AtomicBool,
}

impl Fence {
    pub(crate) fn lift(&self) {
        self.0.lifted.store(true, Ordering::Release);
    }

    pub(crate) fn abandon(&self) {
        self.0.abandoned.store(true, Ordering::Release);
    }

    pub(crate) fn note_rollback(&self) {
        self.0.rolled_back.store(true, Ordering::Release);
    }

    pub(crate) fn allows_commit(&self) -> bool {
        self.0.lifted.load(Ordering::Acquire)
    }

    pub(crate) fn allows_progress(&self) -> bool {
        self.allows_commit() || !self.0.abandoned.load(Ordering::Acquire)
    }
}

/// Whether the connections have their server processes to themselves, with no pooler between.
pub(crate) async fn can_guard_sessions(conn: &mut Conn) -> Result<bool> {
    // A pooler does not pass this start-up parameter of sqlx's on.
    let is_direct = sql!(
        postgres: "select count(*) = 2 from pg_settings
                   where (name = 'extra_float_digits' and source = 'client') or (name = 'default_transaction_read_only' and source <> 'session')",
        sqlite: "select false",
    );
    conn.one(is_direct, &[]).await
}

/// After a batch was rolled back: undoes what that leaves behind on the connection.
pub(crate) async fn restore_session(conn: &mut Conn, is_guarded: bool) -> Result<()> {
    let statement = match conn.dialect() {
        Dialect::Postgres if is_guarded => "set default_transaction_read_only to default",
        Dialect::Postgres => return Ok(()),
        Dialect::Sqlite => ALLOW_WRITES,
    };
    conn.script(statement.to_owned()).await.map(drop)
}

/// The statements that bound a PostgreSQL transaction of the loop's. Zero lifts the application's limits.
pub(super) fn time_limits(timeout: Duration) -> String {
    let millis = timeout.as_millis().min(i32::MAX as u128);
    // The first covers neither a commit that waits for a lock, nor a reply that nobody reads.
    let limits =
        ["statement_timeout", "lock_timeout", "tcp_user_timeout", "idle_in_transaction_session_timeout"];
    limits[..if timeout.is_zero() { 2 } else { 4 }]
        .iter()
        .map(|limit| format!("; set local {limit} = {millis}"))
        .collect()
}

/// The statement that frees a transaction of the library's from the role's `transaction_timeout`, if the server
/// has that setting. Its timer runs from the `BEGIN`, so a higher value would come too late, and only 0 stops it.
pub(in crate::db) fn lift_transaction_timeout(conn: &Conn) -> &'static str {
    if conn.has_transaction_timeout() { "; set local transaction_timeout = 0" } else { "" }
}

pub(in crate::db) fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

const DECLARE_FENCE: &str = "declare eventstore_fence cursor with hold for select eventstore_refuse_commit()";

/// How a connection was set up before handlers had it.
#[derive(Clone, Default)]
pub(crate) struct Settings {
    /// Statements that put back those that the library depends on.
    restore: String,
    statement_timeout: String,
    lift_transaction_timeout: &'static str,
    deadlock_millis: i64,
    /// Handlers wait for a lock for so many thousandths of the time after which the server looks for
    /// deadlocks. So the batch gives way before the application's transaction is chosen as the victim.
    lock_wait: u32,
}

impl Settings {
    /// Makes the transaction ready for handlers.
    pub(crate) async fn prepare(conn: &mut Conn, fence: &Fence, lock_wait: u32) -> Result<Self> {
        conn.install(fence.clone()).await?;
        match conn.dialect() {
            Dialect::Sqlite => return Ok(Self { restore: ALLOW_WRITES.to_owned(), ..Self::default() }),
            Dialect::Postgres => {}
        }
        let planner = STEADY_PLANS.map(|(name, _)| format!("set local {name} to default;")).concat();
        let script = format!(
            "{planner} {DECLARE_FENCE}; show role; show search_path; show statement_timeout;
             select millis, set_config('lock_timeout', ((millis * {lock_wait} + 999) / 1000)::text, true)
             from int8(date_part('epoch', current_setting('deadlock_timeout')::interval) * 1000) millis"
        );
        let [role, path, statement, deadlock] = &mut conn.script(script).await?[..] else {
            return Err(sqlx::Error::RowNotFound);
        };
        // Not locally, since a handler's plain `SET` would else outlast the commit.
        let put_back = |(name, value): (&str, String)| {
            format!(
                "case when current_setting('{name}') <> {0} then set_config('{name}', {0}, false) end",
                literal(&value)
            )
        };
        Ok(Self {
            restore: format!(
                "select {};",
                [("role", role.take()?), ("search_path", path.take()?)].map(put_back).join(", ")
            ),
            statement_timeout: statement.take()?,
            lift_transaction_timeout: lift_transaction_timeout(conn),
            deadlock_millis: deadlock.take()?,
            lock_wait,
        })
    }

    pub(crate) fn with_lock_wait(self, lock_wait: u32) -> Self {
        Self { lock_wait, ..self }
    }

    fn lock_timeout(&self) -> String {
        let millis = (self.deadlock_millis.cast_unsigned() * u64::from(self.lock_wait)).div_ceil(1000);
        format!("set local lock_timeout = {millis}")
    }

    /// The statements that do the same for a further PostgreSQL transaction on the connection, around its `claim`.
    pub(in crate::db) fn prepare_again(&self, timeout: Duration, claim: &str) -> String {
        let (lift, limits) = (self.lift_transaction_timeout, time_limits(timeout));
        format!("{lift}{limits}; {claim}; {}; {DECLARE_FENCE}", self.lock_timeout())
    }
}

/// The statements that take a transaction back from handlers. They fail if it is no longer the batch's.
#[derive(Default)]
#[must_use]
pub(crate) struct Return(pub(in crate::db) String);

impl Return {
    pub(crate) async fn run(self, conn: &mut Conn) -> Result<()> {
        if self.0.is_empty() { Ok(()) } else { conn.script(self.0).await.map(drop) }
    }
}

/// A batch's transaction while handlers have it.
pub(crate) struct Handover<'c> {
    conn: &'c mut Conn,
    fence: &'c Fence,
    settings: &'c Settings,
    is_guarded: bool,
    has_savepoint: bool,
}

impl<'c> Handover<'c> {
    /// `settings` have prepared the transaction.
    pub(crate) fn new(
        conn: &'c mut Conn,
        fence: &'c Fence,
        settings: &'c Settings,
        is_guarded: bool,
    ) -> Self {
        Self { conn, fence, settings, is_guarded, has_savepoint: false }
    }

    pub(crate) fn conn(&mut self) -> &mut Conn {
        self.conn
    }

    /// Whether the transaction is known to have ended.
    pub(crate) fn has_ended(&self) -> bool {
        !self.conn.has_transaction() || self.fence.0.rolled_back.load(Ordering::Acquire)
    }

    /// Between two calls. Fails if the next could write outside the batch.
    pub(crate) async fn check(&mut self) -> Result<()> {
        if self.is_guarded { Ok(()) } else { self.probe().await }
    }

    /// Fails if the transaction is no longer the batch's, or a statement has aborted it.
    pub(crate) async fn probe(&mut self) -> Result<()> {
        match self.conn.dialect() {
            Dialect::Postgres => self.script("move 0 in eventstore_fence".to_owned()).await,
            // Its hook tells without being asked.
            Dialect::Sqlite => Ok(()),
        }
    }

    /// Keeps what the calls so far have done, apart from their settings.
    pub(crate) async fn savepoint(&mut self) -> Result<()> {
        let release =
            if std::mem::replace(&mut self.has_savepoint, true) { "release eventstore_call;" } else { "" };
        let Settings { restore, statement_timeout, .. } = self.settings;
        let checked = match self.conn.dialect() {
            Dialect::Postgres => format!(
                "move 0 in eventstore_fence; {restore} set local statement_timeout = {}; {};",
                literal(statement_timeout),
                self.settings.lock_timeout()
            ),
            Dialect::Sqlite => restore.clone(),
        };
        self.script(format!("{checked} {release} savepoint eventstore_call")).await
    }

    pub(crate) async fn roll_back_to_savepoint(&mut self) -> Result<()> {
        let beyond_rollback = match self.conn.dialect() {
            Dialect::Postgres => "",
            Dialect::Sqlite => ALLOW_WRITES,
        };
        self.script(format!("{beyond_rollback} rollback to eventstore_call")).await
    }

    pub(crate) fn end(self) -> Return {
        // A lane's row that a subtransaction updates under its parent's lock would cost a multixact.
        let release = if self.has_savepoint { "release eventstore_call;" } else { "" };
        Return(match self.conn.dialect() {
            Dialect::Postgres => format!("close eventstore_fence; {release} {}", self.settings.restore),
            Dialect::Sqlite => self.settings.restore.clone(),
        })
    }

    async fn script(&mut self, statements: String) -> Result<()> {
        self.conn.script(statements).await.map(drop)
    }
}
