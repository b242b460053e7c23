//! A connection and a transaction of either database.

use std::any::Any;
use std::ops::{Deref, DerefMut};
use std::time::Duration;

use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use sqlx::{Result, SqlStr};

use super::Backend;
use super::handover::Fence;
use super::row::{FromRow, Row};
use super::sql::{Arg, Dialect, Statement};

pub type Conn = dyn Connection;

pub trait Connection: Any + Send {
    fn dialect(&self) -> Dialect;
    fn has_transaction(&self) -> bool;
    /// Whether the server has the setting `transaction_timeout`.
    fn has_transaction_timeout(&self) -> bool {
        false
    }
    fn fetch(&mut self, sql: SqlStr, args: &[Arg<'_>]) -> BoxStream<'_, Result<Row>>;
    /// Gives the number of rows changed.
    fn run(&mut self, sql: SqlStr, args: &[Arg<'_>]) -> BoxFuture<'_, Result<u64>>;
    /// Several statements without parameters, in one round trip.
    fn script(&mut self, sql: String) -> BoxFuture<'_, Result<Vec<Row>>>;
    fn begin(&mut self, purpose: Purpose) -> BoxFuture<'_, Result<Tx<'_>>>;
    /// Puts the connection under `fence`, if the driver has hooks for that.
    fn install(&mut self, fence: Fence) -> BoxFuture<'_, Result<()>>;
}

/// What a transaction of the library is for.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// Work that an operator or a start-up waits for, however long it takes.
    Maintenance,
    /// A request of the application's, under its own time limits.
    Request,
    /// Reading a range of the log.
    Scan,
    /// As `Scan`, by indexes alone. A table that a backlog has once filled keeps its size when it is empty.
    Status,
    /// Work of the loop. The server ends it if this process stalls for longer than `timeout`.
    Loop { timeout: Duration },
    /// Work of the loop that calls no handler, with steady plans. Since it never pauses, the server ends it
    /// within seconds if this process freezes.
    Brief,
    /// As `Loop`, with the planner held to steady plans until handlers get it.
    /// With `guards_session`, nothing can be written after a handler has ended it. See [`super::handover`].
    Batch { timeout: Duration, guards_session: bool },
}

impl Conn {
    pub(crate) async fn all<T: FromRow>(
        &mut self,
        sql: impl Into<Statement<'_>>,
        args: &[Arg<'_>],
    ) -> Result<Vec<T>> {
        let mut rows = self.fetch(sql.into().text(self.dialect())?, args);
        let mut all = Vec::new();
        while let Some(mut row) = rows.try_next().await? {
            all.push(row.take()?);
        }
        Ok(all)
    }

    pub(crate) async fn optional<T: FromRow>(
        &mut self,
        sql: impl Into<Statement<'_>>,
        args: &[Arg<'_>],
    ) -> Result<Option<T>> {
        Ok(self.all(sql, args).await?.pop())
    }

    pub(crate) async fn one<T: FromRow>(
        &mut self,
        sql: impl Into<Statement<'_>>,
        args: &[Arg<'_>],
    ) -> Result<T> {
        self.optional(sql, args).await?.ok_or(sqlx::Error::RowNotFound)
    }

    pub(crate) async fn execute(&mut self, sql: impl Into<Statement<'_>>, args: &[Arg<'_>]) -> Result<u64> {
        self.run(sql.into().text(self.dialect())?, args).await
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
