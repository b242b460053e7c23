//! A SQLite database that lives only as long as its one connection.

use eventstore::EventStore;
use eventstore_tests::until;
use futures_util::FutureExt;

use crate::events::Noted;

#[tokio::test]
async fn a_cancelled_call_does_not_lose_the_database() {
    let pool = eventstore::sqlite::connect(":memory:").await.unwrap();
    let store = EventStore::builder(pool.clone()).only([]).open().await.unwrap();
    store.append(&mut pool.acquire().await.unwrap(), "s", &Noted { n: 1 }).await.unwrap();
    for _ in 0..20 {
        until("the connection is back", async || pool.num_idle() == 1 || pool.size() == 0).await;
        drop(store.status().now_or_never());
    }
    assert_eq!(store.read("order", "s").await.unwrap().len(), 1);
}
