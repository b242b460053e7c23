//! An empty database for each test.

use eventstore::Backend;
use sqlx::pool::PoolOptions;
use sqlx::{AssertSqlSafe, Connection, PgConnection, Pool, Postgres, Sqlite};
use tempfile::TempDir;

pub trait TestBackend: Backend {
    const IS_POSTGRES: bool;
    /// The type of a column that numbers rows in the order of their insertion.
    const SERIAL: &'static str;

    /// The URL of an empty database.
    fn create(folder: &TempDir) -> impl Future<Output = String>;
    fn connect(url: &str) -> impl Future<Output = Pool<Self>> + Send;
}

impl TestBackend for Sqlite {
    const IS_POSTGRES: bool = false;
    const SERIAL: &'static str = "integer primary key autoincrement";

    async fn create(folder: &TempDir) -> String {
        format!("sqlite:{}", folder.path().join("test.db").display())
    }

    async fn connect(url: &str) -> Pool<Self> {
        eventstore::sqlite::connect(url).await.unwrap()
    }
}

impl TestBackend for Postgres {
    const IS_POSTGRES: bool = true;
    const SERIAL: &'static str = "bigserial primary key";

    async fn create(_: &TempDir) -> String {
        let (server, name) = (crate::postgres_url(), format!("test_{}", uuid::Uuid::now_v7().simple()));
        let mut conn = PgConnection::connect(&server).await.unwrap();
        sqlx::raw_sql(AssertSqlSafe(format!("create database {name}"))).execute(&mut conn).await.unwrap();
        format!("{}/{name}", server.rsplit_once('/').unwrap().0)
    }

    async fn connect(url: &str) -> Pool<Self> {
        Pool::connect(url).await.unwrap()
    }
}

pub struct Database<DB: TestBackend> {
    pub url: String,
    pub pool: Pool<DB>,
    _folder: TempDir,
}

impl<DB: TestBackend> Database<DB> {
    pub async fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let url = DB::create(&folder).await;
        Self { pool: DB::connect(&url).await, url, _folder: folder }
    }

    /// An existing database, on a server of the test's own or behind a proxy.
    pub async fn at(url: &str) -> Self {
        Self { url: url.to_owned(), pool: DB::connect(url).await, _folder: tempfile::tempdir().unwrap() }
    }

    /// Another file in this one's folder.
    pub async fn moved_to(self, url: &str) -> Self {
        Self { url: url.to_owned(), pool: DB::connect(url).await, ..self }
    }

    /// Another pool, as another process would have.
    pub async fn connect(&self) -> Pool<DB> {
        DB::connect(&self.url).await
    }

    /// A copy of the database as it is now, made as the manual says.
    pub async fn backup(&self) -> Self {
        let copy = Self::new().await;
        if DB::IS_POSTGRES {
            let script = r#"set -o pipefail; "$0/pg_dump" --format custom "$1" | "$0/pg_restore" --single-transaction --dbname "$2""#;
            let mut command = tokio::process::Command::new("bash");
            command.args(["-c", script]).arg(crate::Server::postgres_programs()).args([&self.url, &copy.url]);
            assert!(command.status().await.unwrap().success());
            return copy;
        }
        let (file, pool) =
            (format!("{}.backup", copy.url.trim_start_matches("sqlite:")), Sqlite::connect(&self.url).await);
        sqlx::raw_sql(AssertSqlSafe(format!("vacuum into '{file}'"))).execute(&pool).await.unwrap();
        pool.close().await;
        copy.moved_to(&format!("sqlite:{file}")).await
    }

    /// Whether `text` is in a dump of PostgreSQL, or anywhere in SQLite's files.
    pub async fn holds(&self, text: &str) -> bool {
        let file = self.url.trim_start_matches("sqlite:");
        let bytes = if DB::IS_POSTGRES {
            let mut dump = tokio::process::Command::new(crate::Server::postgres_programs().join("pg_dump"));
            let dump = dump.arg(&self.url).output().await.unwrap();
            assert!(dump.status.success());
            dump.stdout
        } else {
            // Closing a file in this process would drop SQLite's locks on it.
            let mut read = tokio::process::Command::new("cat");
            read.args([file, &format!("{file}-wal")]).output().await.unwrap().stdout
        };
        let (all, hex) = (
            String::from_utf8_lossy(&bytes),
            String::from_iter(text.bytes().map(|byte| format!("{byte:02x}"))),
        );
        assert!(all.contains("eventstore_events"));
        all.contains(text) || all.contains(&hex)
    }

    pub fn pool_of(&self, connections: u32) -> Pool<DB> {
        PoolOptions::new()
            .max_connections(connections)
            .connect_lazy_with((*self.pool.connect_options()).clone())
    }
}

impl Database<Postgres> {
    /// Makes a role with these privileges on the tables and sequences that exist. Gives its name and its URL.
    pub async fn role(&self, on_tables: &str, on_sequences: &str) -> (String, String) {
        let name = format!("role_{}", uuid::Uuid::now_v7().simple());
        let create = format!(
            "create role {name} login;
             grant {on_tables} on all tables in schema public to {name};
             grant {on_sequences} on all sequences in schema public to {name}"
        );
        sqlx::raw_sql(AssertSqlSafe(create)).execute(&self.pool).await.unwrap();
        let url = self.url.replacen("postgres@", &format!("{name}@"), 1);
        (name, url)
    }
}
