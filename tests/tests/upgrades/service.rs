//! One database, on which programs of both releases run.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use eventstore_tests::{Database, TestBackend, until};
use sqlx::{AssertSqlSafe, Connection, PgConnection};
use tempfile::TempDir;

use super::Db;
use crate::exchange::Exchange;
use crate::program::{Call, Process, Release};

/// A stream, with its source before it if it was imported, and the numbers of its orders.
pub type Stream = (&'static str, RangeInclusive<i64>);

pub struct Service {
    pub db: Database<Db>,
    /// Its name and its exchange.
    broker: Option<(&'static str, String)>,
    _folder: TempDir,
}

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("format-1").join(name)
}

impl Service {
    /// It has the subscriber's table, and none of the library's yet.
    pub async fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let service = Self { db: Database::at(&Db::create(&folder).await).await, broker: None, _folder: folder };
        service.call(Release::New, "setup").ok().await;
        service
    }

    /// A copy of what format 1 wrote for `shop` or `depot`.
    pub async fn from_fixture(name: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let url = Db::create(&folder).await;
        if Db::IS_POSTGRES {
            // The dump changes its connection's settings, so it gets one of its own.
            let dump = std::fs::read_to_string(fixture(&format!("{name}.sql"))).unwrap();
            let mut conn = PgConnection::connect(&url).await.unwrap();
            sqlx::raw_sql(AssertSqlSafe(dump)).execute(&mut conn).await.unwrap();
        } else {
            std::fs::copy(fixture(&format!("{name}.sqlite")), url.trim_start_matches("sqlite:")).unwrap();
        }
        Self { db: Database::at(&url).await, broker: None, _folder: folder }
    }

    pub fn named(self, name: &'static str, exchange: &Exchange) -> Self {
        Self { broker: Some((name, exchange.0.clone())), ..self }
    }

    pub fn call(&self, release: Release, arguments: &str) -> Call {
        let call = release.command(arguments).env("DATABASE_URL", &self.db.url);
        match &self.broker {
            Some((name, exchange)) => call.env("SERVICE", name).env("EXCHANGE", exchange),
            None => call,
        }
    }

    pub async fn ok(&self, release: Release, arguments: &str) -> String {
        self.call(release, arguments).ok().await
    }

    /// Starts a loop, and waits until it has opened the store.
    pub async fn run(&self, release: Release) -> Process {
        let mut process = self.call(release, "run").start();
        until("the loop runs", async || {
            process.assert_running();
            process.log().contains("Running.")
        })
        .await;
        process
    }

    pub async fn sql(&self, sql: &str) {
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&self.db.pool).await.unwrap();
    }

    pub async fn number(&self, sql: &str) -> i64 {
        sqlx::query_scalar(AssertSqlSafe(sql)).fetch_one(&self.db.pool).await.unwrap()
    }

    /// Waits for as many deliveries as `expected` has, and asserts that they are those, in order in each stream.
    pub async fn until_delivered(&self, expected: &[Stream]) {
        let count = expected.iter().map(|(_, numbers)| numbers.clone().count() as i64).sum();
        let what = format!("{expected:?} are delivered");
        until(&what, async || self.number("select count(*) from deliveries").await >= count).await;

        let select = sqlx::query_as("select source, stream_id, number from deliveries order by id");
        let rows: Vec<(String, String, i64)> = select.fetch_all(&self.db.pool).await.unwrap();
        let mut delivered: BTreeMap<String, Vec<i64>> = BTreeMap::new();
        for (source, stream_id, number) in rows {
            let stream = if source.is_empty() { stream_id } else { format!("{source}/{stream_id}") };
            delivered.entry(stream).or_default().push(number);
        }
        let expected = expected.iter().map(|(stream, numbers)| ((*stream).to_owned(), numbers.clone().collect()));
        assert_eq!(delivered, expected.collect());
    }

    /// Asserts that `release` finds nothing waiting, missing, quarantined or unreadable.
    pub async fn assert_sound(&self, release: Release) {
        for listing in ["parked", "holes", "quarantine"] {
            let items = self.call(release, listing).list().await;
            assert!(items.is_empty(), "`{listing}` of the {release:?} release lists {items:#?}");
        }
        self.ok(release, "verify").await;
        // A loop that has just started reports that it has no connection yet.
        until("status is healthy", async || self.call(release, "status").succeeds().await).await;
    }
}
