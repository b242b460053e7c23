//! PostgreSQL.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use sqlx::pool::PoolConnection;
use sqlx::postgres::{PgArguments, PgConnectOptions, PgDatabaseError, PgListener, PgPoolOptions, PgRow};
use sqlx::query::Query;
use sqlx::{AssertSqlSafe, ConnectOptions, Executor, PgConnection, PgPool, Postgres, Result, SqlStr};

use super::faults::Fault;
use super::handover::{STEADY_PLANS, lift_transaction_timeout, time_limits};
use super::row::{Row, impl_cells};
use super::sql::{Arg, Column};
use super::{Backend, Conn, Connection, Dialect, Fence, Profile, Purpose, Sealed, Tx, faults};

/// How long a listener may hear nothing before it checks that its connection is alive.
const QUIET: Duration = Duration::from_secs(15);

impl Backend for Postgres {}

impl Sealed for Postgres {
    const PROFILE: Profile = Profile {
        has_one_writer: false,
        batch_time: Duration::from_millis(250),
        poll_interval: Duration::from_millis(500),
        begin: None,
        chains_batches: true,
    };

    fn erase(connection: &mut PgConnection) -> &mut Conn {
        connection
    }

    fn erase_ref(connection: &PgConnection) -> &Conn {
        connection
    }

    /// The pool would wait for ever for an answer from a peer that has gone silent.
    fn discard(mut connection: PoolConnection<Self>, _: Fence) {
        connection.close_on_drop();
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

    fn shrink_files(_: &PgPool) -> BoxFuture<'_, Result<()>> {
        Box::pin(std::future::ready(Ok(())))
    }

    fn listen(pool: &PgPool, wake: Arc<dyn Fn() + Send + Sync>) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            // A pool of its own: the user's may have only one connection.
            let own = PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
            let own = own.connect_lazy_with((*pool.connect_options()).clone());
            let silent = |_| sqlx::Error::Io(std::io::ErrorKind::TimedOut.into());
            // A standby refuses `LISTEN`, so its readers poll until it is promoted.
            let is_standby = || sqlx::query_scalar("select pg_is_in_recovery()").fetch_one(&own);
            while tokio::time::timeout(QUIET, is_standby()).await.map_err(silent)?? {
                tokio::time::sleep(QUIET).await;
            }
            let mut listener = PgListener::connect_with(&own).await?;
            listener.eager_reconnect(false);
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

pub(super) fn classify(error: &PgDatabaseError) -> Fault {
    match error.code() {
        "40001" | "40P01" | "55P03" => Fault::Contention,
        "57014" => Fault::Cancelled,
        "25P02" => Fault::AlreadyAborted,
        "25006" => Fault::ReadOnly,
        // No transaction; no such cursor; no such savepoint.
        "25P01" | "34000" | "3B001" => Fault::TransactionEnded,
        "42501" => Fault::Denied,
        // This process stalled in a transaction, or a handler has dropped the prepared statements.
        "25P03" | "25P04" | "26000" => Fault::Outage,
        state => match state.get(..2) {
            Some("08" | "53" | "57" | "58") => Fault::Outage,
            Some("22" | "54") => Fault::BadData,
            _ => Fault::Lasting,
        },
    }
}

/// The statements that follow `BEGIN`.
fn settings(conn: &Conn, purpose: Purpose) -> String {
    let (plans, timeout) = match purpose {
        Purpose::Request => return String::new(),
        Purpose::Scan => (&STEADY_PLANS[..2], None),
        Purpose::Status => (&STEADY_PLANS[..3], None),
        Purpose::Maintenance => (&STEADY_PLANS[..2], Some(Duration::ZERO)),
        Purpose::Loop { timeout } => (&STEADY_PLANS[..2], Some(timeout)),
        Purpose::Brief => (&STEADY_PLANS[..], Some(crate::db::DATABASE_TIMEOUT)),
        Purpose::Batch { timeout, .. } => (&STEADY_PLANS[..], Some(timeout)),
    };
    let mut statements = match purpose {
        // The chained transaction may write if this one may.
        Purpose::Batch { guards_session: true, .. } => {
            "; set default_transaction_read_only = on; commit and chain".to_owned()
        }
        _ => String::new(),
    };
    statements += lift_transaction_timeout(conn);
    statements.extend(plans.iter().flat_map(|(name, value)| ["; set local ", name, " = ", value]));
    statements.extend(timeout.map(time_limits));
    if matches!(purpose, Purpose::Brief) {
        statements +=
            "; set local tcp_user_timeout = 3000; set local idle_in_transaction_session_timeout = 3000";
    }
    statements
}

fn bound(sql: SqlStr, args: &[Arg<'_>]) -> Query<'static, Postgres, PgArguments> {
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

    fn has_transaction_timeout(&self) -> bool {
        self.server_version_num() >= Some(170_000)
    }

    fn fetch(&mut self, sql: SqlStr, args: &[Arg<'_>]) -> BoxStream<'_, Result<Row>> {
        Executor::fetch(self, bound(sql, args)).map_ok(Row::new).boxed()
    }

    fn run(&mut self, sql: SqlStr, args: &[Arg<'_>]) -> BoxFuture<'_, Result<u64>> {
        let done = Executor::execute(self, bound(sql, args));
        Box::pin(async move { Ok(done.await?.rows_affected()) })
    }

    fn script(&mut self, sql: String) -> BoxFuture<'_, Result<Vec<Row>>> {
        Box::pin(Executor::fetch(self, sqlx::raw_sql(AssertSqlSafe(sql))).map_ok(Row::new).try_collect())
    }

    /// The library's locking relies on READ COMMITTED, whatever the database's default is.
    fn begin(&mut self, purpose: Purpose) -> BoxFuture<'_, Result<Tx<'_>>> {
        let isolation = match purpose {
            // One snapshot, or a status would miss the events that get their positions between two of its queries.
            Purpose::Scan | Purpose::Status => "repeatable read",
            Purpose::Request
            | Purpose::Maintenance
            | Purpose::Brief
            | Purpose::Loop { .. }
            | Purpose::Batch { .. } => "read committed",
        };
        let statement = format!("begin isolation level {isolation}{}", settings(self, purpose));
        Box::pin(
            async move { sqlx::Connection::begin_with(self, AssertSqlSafe(statement)).await.map(Tx::new) },
        )
    }

    fn install(&mut self, _: Fence) -> BoxFuture<'_, Result<()>> {
        Box::pin(std::future::ready(Ok(())))
    }
}
