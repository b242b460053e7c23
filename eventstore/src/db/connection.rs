//! A connection and a transaction of either database.

use std::any::Any;
use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use sqlx::Result;

use super::Backend;
use super::row::{FromRow, Row};
use super::sql::{Arg, Dialect, Sql};

pub type Conn = dyn Connection;

pub trait Connection: Any + Send {
    fn dialect(&self) -> Dialect;
    fn has_transaction(&self) -> bool;
    fn fetch(&mut self, sql: &'static str, args: &[Arg<'_>]) -> BoxStream<'_, Result<Row>>;
    /// Gives the number of rows changed.
    fn run(&mut self, sql: &'static str, args: &[Arg<'_>]) -> BoxFuture<'_, Result<u64>>;
    /// Several statements without parameters, in one round trip.
    fn script(&mut self, sql: String) -> BoxFuture<'_, Result<Vec<Row>>>;
    fn begin_with(&mut self, statement: String) -> BoxFuture<'_, Result<Tx<'_>>>;
    /// Readies a batch's transaction for handlers. SQLite goes under `fence`, since it has no settings that
    /// do that job. PostgreSQL gets its own planner settings back.
    fn hand_over(&mut self, fence: Fence) -> BoxFuture<'_, Result<()>>;
}

/// Keeps a handler from committing, and stops its statement once it has been given up on.
#[derive(Clone, Debug, Default)]
pub struct Fence(Arc<FenceState>);

#[derive(Debug, Default)]
struct FenceState {
    lifted: AtomicBool,
    abandoned: AtomicBool,
}

impl Fence {
    pub(crate) fn lift(&self) {
        self.0.lifted.store(true, Ordering::Release);
    }

    pub(crate) fn abandon(&self) {
        self.0.abandoned.store(true, Ordering::Release);
    }

    pub(crate) fn allows_commit(&self) -> bool {
        self.0.lifted.load(Ordering::Acquire)
    }

    pub(crate) fn allows_progress(&self) -> bool {
        self.allows_commit() || !self.0.abandoned.load(Ordering::Acquire)
    }
}

/// What a transaction of the library is for.
#[derive(Clone, Copy)]
pub(crate) enum Purpose {
    /// Work that an operator or a start-up waits for, however long it takes.
    Maintenance,
    /// Reading a range of the log.
    Scan,
    /// Work of the loop. The server ends it if this process stalls for longer than `patience`.
    Loop { patience: Duration },
    /// The same, with the planner held to [`STEADY_PLANS`] until [`Connection::hand_over`].
    Batch { patience: Duration },
}

/// PostgreSQL overrates a range of the log more and more as the log grows. Left alone, it would
/// plan each batch's query anew, and keep plans that suited the tables when they were empty.
/// Every transaction of the library's gets the first two, and a batch gets them all.
pub(super) const STEADY_PLANS: [(&str, &str); 5] = [
    ("jit", "off"),
    ("max_parallel_workers_per_gather", "0"),
    ("enable_seqscan", "off"),
    ("enable_bitmapscan", "off"),
    ("plan_cache_mode", "force_generic_plan"),
];

impl Conn {
    pub(crate) async fn all<T: FromRow>(&mut self, sql: &'static Sql, args: &[Arg<'_>]) -> Result<Vec<T>> {
        let mut rows = self.fetch(sql.text(self.dialect()), args);
        let mut all = Vec::new();
        while let Some(mut row) = rows.try_next().await? {
            all.push(row.take()?);
        }
        Ok(all)
    }

    pub(crate) async fn optional<T: FromRow>(
        &mut self,
        sql: &'static Sql,
        args: &[Arg<'_>],
    ) -> Result<Option<T>> {
        Ok(self.all(sql, args).await?.pop())
    }

    pub(crate) async fn one<T: FromRow>(&mut self, sql: &'static Sql, args: &[Arg<'_>]) -> Result<T> {
        self.optional(sql, args).await?.ok_or(sqlx::Error::RowNotFound)
    }

    pub(crate) async fn execute(&mut self, sql: &'static Sql, args: &[Arg<'_>]) -> Result<u64> {
        self.run(sql.text(self.dialect()), args).await
    }

    /// The library's locking relies on READ COMMITTED, whatever the database's default is.
    pub(crate) async fn begin(&mut self, purpose: Purpose) -> Result<Tx<'_>> {
        if self.dialect() == Dialect::Sqlite {
            let statement = if matches!(purpose, Purpose::Scan) { "begin" } else { "begin immediate" };
            return self.begin_with(statement.to_owned()).await;
        }
        let mut statement = "begin isolation level read committed".to_owned();
        let mut set = |name: &str, value: &str| statement.extend(["; set local ", name, " = ", value]);
        let settings =
            if matches!(purpose, Purpose::Batch { .. }) { &STEADY_PLANS } else { &STEADY_PLANS[..2] };
        settings.iter().for_each(|(name, value)| set(name, value));
        if let Purpose::Loop { patience } | Purpose::Batch { patience } = purpose {
            let millis = patience.as_millis().min(i32::MAX as u128).to_string();
            // The first covers neither a commit that waits for a lock, nor a reply that nobody reads.
            for limit in [
                "statement_timeout",
                "lock_timeout",
                "tcp_user_timeout",
                "idle_in_transaction_session_timeout",
            ] {
                set(limit, &millis);
            }
            set("eventstore.batch", "'open'");
        }
        self.begin_with(statement).await
    }
}

trait Transaction: Send {
    fn conn(&self) -> &Conn;
    fn conn_mut(&mut self) -> &mut Conn;
    fn end<'a>(self: Box<Self>, commit: bool) -> BoxFuture<'a, Result<()>>
    where
        Self: 'a;
}

impl<DB: Backend> Transaction for sqlx::Transaction<'_, DB> {
    fn conn(&self) -> &Conn {
        DB::erase_ref(self)
    }

    fn conn_mut(&mut self) -> &mut Conn {
        DB::erase(self)
    }

    fn end<'a>(self: Box<Self>, commit: bool) -> BoxFuture<'a, Result<()>>
    where
        Self: 'a,
    {
        Box::pin(async move { if commit { self.commit().await } else { self.rollback().await } })
    }
}

/// Rolls back when dropped.
pub struct Tx<'c>(Box<dyn Transaction + 'c>);

impl<'c> Tx<'c> {
    pub(crate) fn new<DB: Backend>(transaction: sqlx::Transaction<'c, DB>) -> Self {
        Self(Box::new(transaction))
    }

    pub(crate) async fn commit(self) -> Result<()> {
        self.0.end(true).await
    }

    pub(crate) async fn rollback(self) -> Result<()> {
        self.0.end(false).await
    }
}

impl Deref for Tx<'_> {
    type Target = Conn;

    fn deref(&self) -> &Conn {
        self.0.conn()
    }
}

impl DerefMut for Tx<'_> {
    fn deref_mut(&mut self) -> &mut Conn {
        self.0.conn_mut()
    }
}
