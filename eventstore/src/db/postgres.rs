//! PostgreSQL.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use sqlx::postgres::{PgArguments, PgConnectOptions, PgListener, PgPoolOptions, PgRow};
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, ConnectOptions, Executor, PgConnection, PgPool, Postgres, Result};

use super::connection::STEADY_PLANS;
use super::row::{Row, impl_cells};
use super::sql::{Arg, Column};
use super::{Backend, Conn, Connection, Dialect, Fence, Sealed, Tx, faults};

/// How long a listener may hear nothing before it checks that its connection is alive.
const QUIET: Duration = Duration::from_secs(15);

impl Backend for Postgres {}

impl Sealed for Postgres {
    const DIALECT: Dialect = Dialect::Postgres;

    fn erase(connection: &mut PgConnection) -> &mut Conn {
        connection
    }

    fn erase_ref(connection: &PgConnection) -> &Conn {
        connection
    }

    fn pool_for_command(url: &str, _: bool) -> BoxFuture<'_, crate::Result<PgPool>> {
        Box::pin(async move {
            let options: PgConnectOptions = url.parse()?;
            // A pool would keep trying, and then report a time-out in place of the cause.
            let first = faults::within(Duration::from_secs(10), async { Ok(options.connect().await?) });
            let first = first.await.map_err(|error| {
                let place = format!("{}:{}", options.get_host(), options.get_port());
                crate::Error::Storage(format!("cannot connect to PostgreSQL at {place}: {error}"))
            })?;
            sqlx::Connection::close(first).await?;
            Ok(PgPool::connect_lazy_with(options))
        })
    }

    fn listen(pool: &PgPool, wake: Arc<dyn Fn() + Send + Sync>) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            // A pool of its own: the user's may have only one connection.
            let own = PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
            let own = own.connect_lazy_with((*pool.connect_options()).clone());
            let mut listener = PgListener::connect_with(&own).await?;
            listener.eager_reconnect(false);
            let silent = |_| sqlx::Error::Io(std::io::ErrorKind::TimedOut.into());
            loop {
                tokio::time::timeout(QUIET, (&mut listener).execute("listen eventstore"))
                    .await
                    .map_err(silent)??;
                while let Ok(heard) = tokio::time::timeout(QUIET, listener.try_recv()).await {
                    if heard?.is_none() {
                        return Ok(());
                    }
                    wake();
                }
            }
        })
    }
}

impl_cells!(PgRow);

fn bound(sql: &'static str, args: &[Arg<'_>]) -> Query<'static, Postgres, PgArguments> {
    args.iter().fold(sqlx::query(sql), |query, arg| match arg {
        Arg::Int(value) => query.bind(value),
        Arg::Bool(value) => query.bind(value),
        Arg::Text(value) => query.bind(value),
        Arg::Bytes(value) => query.bind(value),
        Arg::List(values) => query.bind(values),
        Arg::Table(columns) => columns.iter().fold(query, |query, column| match column {
            Column::Ints(cells) => query.bind(cells),
            Column::Texts(cells) => query.bind(cells),
        }),
    })
}

impl Connection for PgConnection {
    fn dialect(&self) -> Dialect {
        Dialect::Postgres
    }

    fn has_transaction(&self) -> bool {
        sqlx::Connection::is_in_transaction(self)
    }

    fn fetch(&mut self, sql: &'static str, args: &[Arg<'_>]) -> BoxStream<'_, Result<Row>> {
        Executor::fetch(self, bound(sql, args)).map_ok(Row::new).boxed()
    }

    fn run(&mut self, sql: &'static str, args: &[Arg<'_>]) -> BoxFuture<'_, Result<u64>> {
        let done = Executor::execute(self, bound(sql, args));
        Box::pin(async move { Ok(done.await?.rows_affected()) })
    }

    fn script(&mut self, sql: String) -> BoxFuture<'_, Result<Vec<Row>>> {
        Box::pin(Executor::fetch(self, sqlx::raw_sql(AssertSqlSafe(sql))).map_ok(Row::new).try_collect())
    }

    fn begin_with(&mut self, statement: String) -> BoxFuture<'_, Result<Tx<'_>>> {
        Box::pin(
            async move { sqlx::Connection::begin_with(self, AssertSqlSafe(statement)).await.map(Tx::new) },
        )
    }

    fn hand_over(&mut self, _: Fence) -> BoxFuture<'_, Result<()>> {
        let resets = STEADY_PLANS.map(|(name, _)| format!("set local {name} to default;")).concat();
        Box::pin(async move { self.script(resets).await.map(drop) })
    }
}
