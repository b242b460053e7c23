//! Running statements through SeaORM's connection trait. Its transaction is borrowed and a [`Conn`]
//! cannot borrow, so the statements cross a channel to a future that is polled beside the work.

use std::convert::Infallible;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryFutureExt};
use sea_orm::{
    ConnectionTrait, DatabaseTransaction, DbBackend, DbErr, QueryResult, RuntimeErr, Statement, Value,
};
use sqlx::{Result, SqlStr};
use tokio::sync::{mpsc, oneshot};

use super::row::{Cells, Row, json_text};
use super::sql::{Arg, Column};
use super::{Conn, Connection, Dialect, Fence, Purpose, Tx};

enum Request {
    Fetch(Statement, oneshot::Sender<Result<Vec<Row>>>),
    Run(Statement, oneshot::Sender<Result<u64>>),
}

pub(crate) struct Bridge<'a> {
    transaction: &'a DatabaseTransaction,
    remote: Remote,
    requests: mpsc::UnboundedReceiver<Request>,
}

struct Remote {
    dialect: Dialect,
    backend: DbBackend,
    /// The store's database.
    name: &'static str,
    requests: mpsc::UnboundedSender<Request>,
}

impl<'a> Bridge<'a> {
    /// `name` is what sqlx calls the store's database.
    pub(crate) fn new(transaction: &'a DatabaseTransaction, name: &'static str) -> Self {
        let (sender, requests) = mpsc::unbounded_channel();
        let dialect = if name == "SQLite" { Dialect::Sqlite } else { Dialect::Postgres };
        Self {
            transaction,
            requests,
            remote: Remote { dialect, backend: transaction.get_database_backend(), name, requests: sender },
        }
    }

    pub(super) fn split(&mut self) -> (&mut Conn, BoxFuture<'_, Infallible>) {
        let Self { transaction, remote, requests } = self;
        let serve = async {
            while let Some(request) = requests.recv().await {
                // Only work that has been dropped no longer listens.
                match request {
                    Request::Fetch(statement, reply) => {
                        let rows = transaction.query_all_raw(statement).await.map_err(to_sqlx);
                        drop(reply.send(rows.map(|rows| rows.into_iter().map(Row::new).collect())));
                    }
                    Request::Run(statement, reply) => {
                        drop(
                            reply.send(
                                transaction
                                    .execute_raw(statement)
                                    .await
                                    .map(|done| done.rows_affected())
                                    .map_err(to_sqlx),
                            ),
                        );
                    }
                }
            }
            std::future::pending().await
        };
        (remote, Box::pin(serve))
    }
}

/// The driver's own error tells whether a retry may help.
fn to_sqlx(error: DbErr) -> sqlx::Error {
    match error {
        DbErr::Conn(RuntimeErr::SqlxError(inner))
        | DbErr::Exec(RuntimeErr::SqlxError(inner))
        | DbErr::Query(RuntimeErr::SqlxError(inner)) => {
            Arc::try_unwrap(inner).unwrap_or_else(|shared| sqlx::Error::AnyDriverError(Box::new(shared)))
        }
        other => sqlx::Error::AnyDriverError(Box::new(other)),
    }
}

/// As PostgreSQL writes an array, since SeaORM cannot bind one that has nulls.
fn array(cells: impl Iterator<Item = Option<impl ToString>>) -> Value {
    let quote = |cell: String| format!("\"{}\"", cell.replace('\\', "\\\\").replace('"', "\\\""));
    format!(
        "{{{}}}",
        Vec::from_iter(cells.map(|cell| cell.map_or("NULL".to_owned(), |cell| quote(cell.to_string()))))
            .join(",")
    )
    .into()
}

impl Remote {
    fn statement(&self, sql: &str, args: &[Arg<'_>]) -> Result<Statement> {
        let expected = match self.dialect {
            Dialect::Postgres => DbBackend::Postgres,
            Dialect::Sqlite => DbBackend::Sqlite,
        };
        if self.backend != expected {
            let message = format!(
                "the SeaORM transaction is on {:?} and the store on {}; open both on one database",
                self.backend, self.name
            );
            return Err(sqlx::Error::InvalidArgument(message));
        }
        let mut values: Vec<Value> = Vec::new();
        for arg in args {
            match (arg, self.dialect) {
                (Arg::Int(value), _) => values.push((*value).into()),
                (Arg::Bool(value), _) => values.push((*value).into()),
                (Arg::Text(value), _) => values.push(value.map(str::to_owned).into()),
                (Arg::Bytes(value), _) => values.push(value.to_vec().into()),
                (Arg::List(texts), Dialect::Postgres) => values.push(array(texts.iter().map(Some))),
                (Arg::List(texts), Dialect::Sqlite) => values.push(json_text(texts)?.into()),
                (Arg::Table(columns), Dialect::Postgres) => {
                    values.extend(columns.iter().map(|column| match column {
                        Column::Ints(cells) => array(cells.iter().map(Some)),
                        Column::Texts(cells) => array(cells.iter().copied()),
                    }))
                }
                (Arg::Table(columns), Dialect::Sqlite) => {
                    values.push(json_text(&super::json_rows::Rows(columns))?.into())
                }
            }
        }
        // sqlx keeps prepared statements by their text, and the store prepares this one with other types.
        let sql = format!("/* SeaORM */ {sql}");
        // The connection decides how a statement runs, and its backend only how it prints. SQLite's way puts no values
        // in the place of `$1`, which keeps subjects' keys out of the log of SeaORM's `debug-print`.
        Ok(Statement::from_sql_and_values(DbBackend::Sqlite, sql, values))
    }

    fn ask<T: Send + 'static>(
        &self,
        sql: &str,
        args: &[Arg<'_>],
        request: fn(Statement, oneshot::Sender<Result<T>>) -> Request,
    ) -> BoxFuture<'_, Result<T>> {
        let statement = self.statement(sql, args);
        Box::pin(async move {
            let (sender, reply) = oneshot::channel();
            self.requests.send(request(statement?, sender)).map_err(|_| sqlx::Error::WorkerCrashed)?;
            reply.await.map_err(|_| sqlx::Error::WorkerCrashed)?
        })
    }
}

fn unsupported<'a, T: Send + 'a>() -> BoxFuture<'a, Result<T>> {
    Box::pin(std::future::ready(Err(sqlx::Error::InvalidArgument(
        "this needs a sqlx connection, and SeaORM hides it".to_owned(),
    ))))
}

impl Connection for Remote {
    fn dialect(&self) -> Dialect {
        self.dialect
    }

    fn has_transaction(&self) -> bool {
        true
    }

    fn fetch(&mut self, sql: SqlStr, args: &[Arg<'_>]) -> BoxStream<'_, Result<Row>> {
        self.ask(sql.as_str(), args, Request::Fetch)
            .map_ok(|rows| stream::iter(rows).map(Ok))
            .try_flatten_stream()
            .boxed()
    }

    fn run(&mut self, sql: SqlStr, args: &[Arg<'_>]) -> BoxFuture<'_, Result<u64>> {
        self.ask(sql.as_str(), args, Request::Run)
    }

    fn script(&mut self, sql: String) -> BoxFuture<'_, Result<Vec<Row>>> {
        self.ask(&sql, &[], Request::Fetch)
    }

    fn begin(&mut self, _: Purpose) -> BoxFuture<'_, Result<Tx<'_>>> {
        unsupported()
    }

    fn install(&mut self, _: Fence) -> BoxFuture<'_, Result<()>> {
        unsupported()
    }
}

fn cells(row: &QueryResult) -> Result<&dyn Cells> {
    #[cfg(feature = "postgres")]
    if let Some(row) = row.try_as_pg_row() {
        return Ok(row);
    }
    #[cfg(feature = "sqlite")]
    if let Some(row) = row.try_as_sqlite_row() {
        return Ok(row);
    }
    Err(sqlx::Error::Decode(
        format!("{} is no row of a sqlx driver's", std::any::type_name_of_val(row)).into(),
    ))
}

impl Cells for QueryResult {
    fn int(&self, index: usize) -> Result<Option<i64>> {
        cells(self)?.int(index)
    }

    fn bool(&self, index: usize) -> Result<Option<bool>> {
        cells(self)?.bool(index)
    }

    fn text(&self, index: usize) -> Result<Option<String>> {
        cells(self)?.text(index)
    }

    fn bytes(&self, index: usize) -> Result<Option<Vec<u8>>> {
        cells(self)?.bytes(index)
    }
}
