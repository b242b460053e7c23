//! SQLite's write-ahead log grows while a reader is open, and must shrink afterwards.

use eventstore_tests::{Database, Running, local_tests, until};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use sqlx::{Sqlite, SqlitePool};

use crate::events::Closed;
use crate::sqlite::support::Fixture;

local_tests![it_shrinks_with_the_next_writes, a_loop_shrinks_it_on_any_pool_and_without_writes];

const SMALL: u64 = 8 << 20;

fn size(f: &Fixture) -> u64 {
    std::fs::metadata(format!("{}-wal", f.db.url.trim_start_matches("sqlite:"))).unwrap().len()
}

async fn append_under_a_reader(f: &Fixture) {
    let outside = f.db.connect().await;
    let mut reader = outside.begin().await.unwrap();
    sqlx::raw_sql("select count(*) from eventstore_events").execute(&mut *reader).await.unwrap();
    for _ in 0..20 {
        f.add("large", &Closed("x".repeat(1_000_000))).await;
    }
    assert!(size(f) > 2 * SMALL);
    reader.commit().await.unwrap();
}

async fn it_shrinks_with_the_next_writes() {
    let f = Fixture::new(&[]).await;
    append_under_a_reader(&f).await;
    for n in 0..3 {
        f.note([n], 1).await;
    }
    assert!(size(&f) <= SMALL, "it has {} bytes", size(&f));
}

async fn a_loop_shrinks_it_on_any_pool_and_without_writes() {
    let mut db = Database::<Sqlite>::new().await;
    let options = db.url.parse::<SqliteConnectOptions>().unwrap().journal_mode(SqliteJournalMode::Wal);
    db.pool = SqlitePool::connect_with(options).await.unwrap();
    let f = Fixture::on(db, &[], |builder| builder).await;
    let running = Running::start(&f);
    append_under_a_reader(&f).await;
    until("it has shrunk", async || size(&f) <= SMALL).await;
    running.stop().await;
    assert_eq!(f.read("order", "large").await.unwrap().len(), 20);
}
