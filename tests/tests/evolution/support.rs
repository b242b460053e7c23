use eventstore::{EventSet, EventStore, Value, json};
use eventstore_tests::Database;
use sqlx::AssertSqlSafe;

use super::Db;
use crate::library::{Seen, Shelf};

pub struct Fixture {
    pub db: Database<Db>,
    pub store: EventStore<Db>,
    pub seen: Seen,
}

/// A CloudEvent without a sequence.
pub fn line(id: &str, name: &str, data: Value) -> Value {
    json!({ "specversion": "1.0", "id": id, "source": "old", "type": name, "subject": "s", "data": data })
}

pub fn lines(events: &[Value]) -> String {
    events.iter().map(|event| format!("{event}\n")).collect()
}

impl Fixture {
    pub async fn new(only: &[&str]) -> Self {
        let (db, seen) = (Database::new().await, Seen::default());
        let store = EventStore::builder(db.pool.clone()).only(only.iter().copied()).provide(seen.clone()).open().await.unwrap();
        Self { db, store, seen }
    }

    pub async fn open_again(&self) -> eventstore::Result<EventStore<Db>> {
        EventStore::builder(self.db.pool.clone()).only([""; 0]).open().await
    }

    pub async fn add<E: EventSet>(&self, event: &E) -> eventstore::Result<()> {
        let mut tx = self.store.begin().await?;
        self.store.append(&mut tx, "s", event).await?;
        Ok(tx.commit().await?)
    }

    pub async fn sql(&self, sql: &str) {
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&self.db.pool).await.unwrap();
    }

    pub async fn number(&self, sql: &'static str) -> i64 {
        sqlx::query_scalar(sql).fetch_one(&self.db.pool).await.unwrap()
    }

    pub async fn titles(&self) -> Vec<String> {
        self.store.load::<Shelf>("s").await.unwrap().state.titles
    }

    /// Runs the command, and gives what it printed, or its errors if it failed.
    pub async fn command(&self, arguments: &[&str]) -> Result<String, String> {
        let mut command = tokio::process::Command::new(env!("CARGO_BIN_EXE_standalone"));
        let output = command.args(arguments).env("DATABASE_URL", &self.db.url).output().await.unwrap();
        let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        if output.status.success() { Ok(out) } else { Err(err) }
    }

    pub async fn import(&self, text: &str, flags: &[&str]) -> Result<String, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        self.command(&[&["import", file.path().to_str().unwrap()], flags].concat()).await
    }
}
