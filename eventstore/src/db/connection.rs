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
    /// Puts the connection under `fence`, where the database has no settings that do its job.
    fn install(&mut self, fence: Fence) -> BoxFuture<'_, Result<()>>;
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
}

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
        const BEGIN: &str = "begin isolation level read committed; set local jit = off";
        let statement = match (self.dialect(), purpose) {
            (Dialect::Sqlite, Purpose::Scan) => "begin".to_owned(),
            (Dialect::Sqlite, _) => "begin immediate".to_owned(),
            (Dialect::Postgres, Purpose::Maintenance | Purpose::Scan) => BEGIN.to_owned(),
            // The statement time-out covers neither a commit that waits for a lock, nor a reply that nobody reads.
            (Dialect::Postgres, Purpose::Loop { patience }) => {
                let millis = patience.as_millis().min(i32::MAX as u128);
                format!(
                    "{BEGIN}; set local statement_timeout = {millis}; set local lock_timeout = {millis}; \
                     set local idle_in_transaction_session_timeout = {millis}; set local tcp_user_timeout = {millis}; \
                     set local eventstore.batch = 'open'"
                )
            }
        };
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
