//! Appending, scheduling and erasing in a SeaORM transaction.

use std::sync::{Arc, Mutex};

use eventstore::{Error, Personal};
use eventstore_tests::{TestBackend, assert_error};
use sea_orm::{DatabaseConnection, TransactionTrait};

use super::Db;
use super::support::{Fixture, MINUTE};
use crate::events::{Closed, Noted, Opened};
use crate::guests::{Came, came};

super::tests![everything_commits_or_rolls_back_with_the_transaction, a_transaction_of_another_database_is_refused, a_printed_statement_has_no_key];

const AWKWARD: &str = r#"a"b\ {c},NULL 🦀"#;

/// On the store's own pool, whose connections have prepared the same statements.
fn orm(f: &Fixture) -> DatabaseConnection {
    let pool: &dyn std::any::Any = &f.db.pool;
    pool.downcast_ref::<sqlx::PgPool>().map_or_else(|| pool.downcast_ref::<sqlx::SqlitePool>().unwrap().clone().into(), |pool| pool.clone().into())
}

async fn everything_commits_or_rolls_back_with_the_transaction() {
    let f = Fixture::new(&["each"]).await;
    f.add("rooms", &came("a", "Ann")).await;
    for commits in [false, true] {
        let tx = orm(&f).begin().await.unwrap();
        let store = f.in_sea_orm(&tx);
        for _ in 0..2 {
            assert_eq!(store.append(AWKWARD, &Noted { n: 1 }).idempotency_key("k").metadata("by", AWKWARD).await.unwrap().sequence, 1);
        }
        store.append_all(AWKWARD, &[&Closed(AWKWARD.to_owned()), &Noted { n: 2 }]).expect_sequence(1).await.unwrap();
        assert!(matches!(store.append(AWKWARD, &Opened).expect_sequence(1).await, Err(Error::Conflict { actual: 3, .. })));
        store.append_slice("rooms", &[came(AWKWARD, "Bob"), came("c", "Cy")]).await.unwrap();
        for n in [3, 4] {
            store.schedule(AWKWARD, &Noted { n }).after(MINUTE).key(n.to_string()).unless::<Closed>().await.unwrap();
        }
        assert!(store.cancel_scheduled("order", AWKWARD, "4").await.unwrap() && store.erase("a").await.unwrap());
        if commits { tx.commit().await } else { tx.rollback().await }.unwrap();
        f.clock.advance(MINUTE);
        f.settle().await;
        assert_eq!(f.effects("each").await, if commits { vec![1, 2, 3] } else { vec![] });
    }
    let names = Vec::from_iter(f.read("guest", "rooms").await.unwrap().iter().map(|event| event.decode::<Came>().unwrap().name));
    assert_eq!(names, [Personal::erased("a"), came(AWKWARD, "Bob").name, came("c", "Cy").name]);
    let events = f.read("order", AWKWARD).await.unwrap();
    assert_eq!((events[0].metadata()["by"].as_str(), events[1].decode::<Closed>().unwrap().0.as_str()), (AWKWARD, AWKWARD));
}

async fn a_transaction_of_another_database_is_refused() {
    let f = Fixture::new(&[]).await;
    let other: DatabaseConnection = eventstore::sqlite::connect(":memory:").await.unwrap().into();
    let tx = other.begin().await.unwrap();
    assert_error(f.in_sea_orm(&tx).append("s", &Opened).await, &[if Db::IS_POSTGRES { "open both on one database" } else { "no such table" }]);
}

/// SeaORM's `debug-print` logs the same text that this callback makes.
async fn a_printed_statement_has_no_key() {
    let (f, log) = (Fixture::new(&[]).await, Arc::new(Mutex::new(String::new())));
    let (mut orm, written) = (orm(&f), Arc::clone(&log));
    orm.set_metric_callback(move |info| written.lock().unwrap().push_str(&info.statement.to_string()));
    let tx = orm.begin().await.unwrap();
    f.in_sea_orm(&tx).append("rooms", &came("a", "Ann")).await.unwrap();
    tx.commit().await.unwrap();
    let key: String = sqlx::query_scalar("select key from eventstore_keys where subject = 'a'").fetch_one(&f.db.pool).await.unwrap();
    let log = log.lock().unwrap();
    assert!(log.contains("insert into eventstore_keys") && !log.contains(&key), "{log}");
}
