//! SQLite.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use sqlx::error::DatabaseError;
use sqlx::pool::PoolConnection;
use sqlx::query::Query;
use sqlx::sqlite::{
    SqliteArguments, SqliteConnectOptions, SqliteError, SqliteJournalMode, SqlitePoolOptions, SqliteRow,
    SqliteSynchronous,
};
use sqlx::{AssertSqlSafe, ConnectOptions, Executor, Result, SqlStr, Sqlite, SqliteConnection, SqlitePool};

use super::faults::Fault;
use super::json_rows::Rows;
use super::row::{Row, impl_cells};
use super::sql::Arg;
use super::{Backend, Conn, Connection, Dialect, Fence, Profile, Purpose, Sealed, Tx, faults};

const BUSY_TIMEOUT: Duration = Duration::from_secs(30);
/// Twice the size at which SQLite starts the write-ahead log again. It grows further only while a reader
/// keeps it from that, and by default the file then keeps its size.
const WAL_BYTES: u64 = 8 << 20;

/// Opens or creates a SQLite database, set up for a store: write-ahead log, durable commits,
/// foreign keys, and 30 seconds of patience with other writers.
///
/// `path` is a file, a `sqlite:` URL or `:memory:`. A pool that you made yourself works too.
pub async fn connect(path: impl AsRef<Path>) -> crate::Result<SqlitePool> {
    let path = path.as_ref();
    let text = path.to_str().unwrap_or_default();
    let in_memory = text.ends_with(":memory:") || text.contains("mode=memory");
    if path.as_os_str().is_empty() {
        return Err(crate::Error::InvalidInput(
            "the SQLite path is empty; name a file, or `:memory:`".to_owned(),
        ));
    }
    let is_url = in_memory || text.starts_with("sqlite:");
    let options = if is_url { text.parse()? } else { SqliteConnectOptions::new().filename(path) };
    if let Some(folder) =
        options.get_filename().parent().filter(|folder| !in_memory && *folder != Path::new(""))
        && !folder.is_dir()
    {
        let message =
            format!("the folder {} for the SQLite database does not exist; create it", folder.display());
        return Err(crate::Error::InvalidInput(message));
    }
    let options = options
        .create_if_missing(true)
        .journal_mode(SqliteJournalMode::Wal)
        .synchronous(SqliteSynchronous::Full)
        .pragma("journal_size_limit", WAL_BYTES.to_string())
        .busy_timeout(BUSY_TIMEOUT);
    // An in-memory database lives as long as its connection, which sqlx drops if a test of it is cancelled.
    let single = || {
        SqlitePoolOptions::new()
            .max_connections(1)
            .idle_timeout(None)
            .max_lifetime(None)
            .test_before_acquire(false)
    };
    let pool = if in_memory { single() } else { SqlitePoolOptions::new() };
    // Switching to the write-ahead log takes a lock that the busy time-out does not wait for.
    faults::retry_when_busy(|| async { Ok(pool.clone().connect_with(options.clone()).await?) }).await
}

impl Backend for Sqlite {}

impl Sealed for Sqlite {
    const PROFILE: Profile = Profile {
        has_one_writer: true,
        chains_batches: false,
        batch_time: Duration::from_millis(50),
        poll_interval: Duration::from_millis(300),
        // Else a transaction that reads before it writes fails if the loop wrote in between.
        begin: Some("begin immediate"),
    };

    fn erase(connection: &mut SqliteConnection) -> &mut Conn {
        connection
    }

    fn erase_ref(connection: &SqliteConnection) -> &Conn {
        connection
    }

    /// Closing could destroy an in-memory database, and there is no network to distrust.
    fn discard(mut connection: PoolConnection<Self>, fence: Fence) {
        use sqlx::Connection as _;
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return connection.close_on_drop() };
        runtime.spawn(async move {
            if connection.execute(super::handover::ALLOW_WRITES).await.is_err()
                || connection.is_in_transaction()
            {
                connection.close_on_drop();
            }
            fence.lift();
        });
    }

    fn pool_for_command(url: &str, creates: bool) -> BoxFuture<'_, crate::Result<SqlitePool>> {
        Box::pin(async move {
            if creates {
                return connect(url).await;
            }
            let options = if url.starts_with("sqlite:") {
                url.parse()?
            } else {
                SqliteConnectOptions::new().filename(url)
            };
            let file = options.get_filename();
            if !file.is_file() {
                return Err(crate::Error::NotFound(format!(
                    "there is no SQLite database at {}; check the path",
                    file.display()
                )));
            }
            // Whatever the URL says, and without touching the journal mode of someone else's file.
            Ok(SqlitePool::connect_with(options.create_if_missing(false).busy_timeout(BUSY_TIMEOUT)).await?)
        })
    }

    /// For a pool that [`connect`] did not make, and a database that nobody writes to.
    fn shrink_files(pool: &SqlitePool) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let options = pool.connect_options();
            // An in-memory database has no such file.
            let wal = options.get_filename().canonicalize().and_then(|file| {
                let mut path = file.into_os_string();
                path.push("-wal");
                std::fs::metadata(path)
            });
            if !wal.is_ok_and(|wal| wal.len() > WAL_BYTES) {
                return Ok(());
            }
            // Truncating keeps writers out while it waits for readers, so it gets little patience.
            let mut conn = (*options).clone().busy_timeout(Duration::from_millis(50)).connect().await?;
            let (_, pages, copied): (i64, i64, i64) =
                sqlx::query_as("pragma wal_checkpoint(passive)").fetch_one(&mut conn).await?;
            if pages == copied {
                conn.execute("pragma wal_checkpoint(truncate)").await?;
            }
            sqlx::Connection::close(conn).await
        })
    }

    fn listen(_: &SqlitePool, _: Arc<dyn Fn() + Send + Sync>) -> BoxFuture<'_, Result<()>> {
        Box::pin(std::future::pending())
    }
}

impl_cells!(SqliteRow);

pub(super) fn classify(error: &SqliteError) -> Fault {
    // The low byte of an extended code is its primary one.
    match error.code().and_then(|code| code.parse::<u32>().ok()).map(|code| code & 0xff) {
        // BUSY, LOCKED, PROTOCOL
        Some(5 | 6 | 15) => Fault::Contention,
        // NOMEM, IOERR, FULL, CANTOPEN
        Some(7 | 10 | 13 | 14) => Fault::Outage,
        // READONLY
        Some(8) => Fault::Denied,
        // INTERRUPT
        Some(9) => Fault::Cancelled,
        _ => Fault::Lasting,
    }
}

fn bound(sql: SqlStr, args: &[Arg<'_>]) -> Result<Query<'static, Sqlite, SqliteArguments>> {
    args.iter().try_fold(sqlx::query(sql), |query, arg| {
        Ok(match arg {
            Arg::Int(value) => query.bind(value),
            Arg::Bool(value) => query.bind(value),
            Arg::Text(value) => query.bind(value),
            Arg::Bytes(value) => query.bind(value),
            Arg::List(values) => query.bind(super::row::json_text(values)?),
            Arg::Table(columns) => query.bind(super::row::json_text(&Rows(columns))?),
        })
    })
}

impl Connection for SqliteConnection {
    fn dialect(&self) -> Dialect {
        Dialect::Sqlite
    }

    fn has_transaction(&self) -> bool {
        sqlx::Connection::is_in_transaction(self)
    }

    fn fetch(&mut self, sql: SqlStr, args: &[Arg<'_>]) -> BoxStream<'_, Result<Row>> {
        match bound(sql, args) {
            Ok(query) => Executor::fetch(self, query).map_ok(Row::new).boxed(),
            Err(error) => futures_util::stream::iter([Err(error)]).boxed(),
        }
    }

    fn run(&mut self, sql: SqlStr, args: &[Arg<'_>]) -> BoxFuture<'_, Result<u64>> {
        let done = bound(sql, args).map(|query| Executor::execute(self, query));
        Box::pin(async move { Ok(done?.await?.rows_affected()) })
    }

    fn script(&mut self, sql: String) -> BoxFuture<'_, Result<Vec<Row>>> {
        Box::pin(Executor::fetch(self, sqlx::raw_sql(AssertSqlSafe(sql))).map_ok(Row::new).try_collect())
    }

    fn begin(&mut self, purpose: Purpose) -> BoxFuture<'_, Result<Tx<'_>>> {
        let statement = match purpose {
            Purpose::Scan | Purpose::Status => "begin",
            Purpose::Request
            | Purpose::Maintenance
            | Purpose::Brief
            | Purpose::Loop { .. }
            | Purpose::Batch { .. } => "begin immediate",
        };
        Box::pin(async move { sqlx::Connection::begin_with(self, statement).await.map(Tx::new) })
    }

    /// Some errors end a SQLite transaction by themselves. If a handler ignored one, the writes of
    /// the handlers after it would each commit at once, without the checkpoint.
    fn install(&mut self, fence: Fence) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let mut handle = self.lock_handle().await?;
            let progress = fence.clone();
            handle.set_progress_handler(100_000, move || progress.allows_progress());
            let ended = fence.clone();
            handle.set_rollback_hook(move || ended.note_rollback());
            handle.set_commit_hook(move || fence.allows_commit());
            Ok(())
        })
    }
}
