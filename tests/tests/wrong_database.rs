//! A program whose only subscriber is written for another database than its test store.

use eventstore::testing::TestStore;
use eventstore::{Context, HandlerResult, event, subscriber};

#[event(stream = "order", name = "placed")]
struct Placed;

#[derive(Default)]
struct Delivery;

#[subscriber(name = "delivery")]
impl Delivery {
    async fn on_placed(&self, _: Placed, _: &mut Context<'_, sqlx::Postgres>) -> HandlerResult {
        Ok(())
    }
}

#[tokio::test]
#[should_panic(
    expected = "this store is on SQLite, and `delivery` and all others are written for PostgreSQL"
)]
async fn running_no_subscriber_at_all_fails_the_test() {
    let store = TestStore::sqlite().await;
    store.given("a", &[&Placed]).await;
    store.run_subscribers().await;
}
