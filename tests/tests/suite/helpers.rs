//! `eventstore::testing`.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use eventstore::testing::{Scenario, TestStore};
use eventstore::{AnyEvent, Clock};
use futures_util::FutureExt;

use super::Db;
use crate::events::*;
use crate::throwaway::Throwaway;

super::tests![
    a_test_store_runs_subscribers_and_checks_what_was_appended,
    a_handlers_error_fails_the_test,
    scenarios_check_an_aggregates_decisions,
];

fn message<T>(outcome: Result<T, Box<dyn Any + Send>>) -> String {
    *outcome.err().expect("it should have panicked").downcast().unwrap()
}

async fn store() -> TestStore<Db> {
    Db::throwaway(|builder| builder.only(["biller"])).await
}

async fn a_test_store_runs_subscribers_and_checks_what_was_appended() {
    let (store, other) = (store().await, store().await);
    store.clock().advance(Duration::from_secs(3600));
    store.given("a", &[&Opened, &Priced { cents: 3 }]).await;
    store.run_subscribers().await;
    store.assert_stream("payment", "a", &[&Paid::Card { cents: 3 }]).await;
    assert_eq!(store.appended::<Paid>().await, [Paid::Card { cents: 3 }]);
    assert_eq!(store.read("order", "a").await.unwrap()[0].recorded_at(), store.clock().now());
    assert!(other.appended::<Paid>().await.is_empty());

    let wrong = AssertUnwindSafe(store.assert_stream("payment", "a", &[&Paid::Cash])).catch_unwind().await;
    assert!(message(wrong).contains(r#"payment.made v1 {"Card":{"cents":3}}"#));
}

async fn a_handlers_error_fails_the_test() {
    let store = store().await;
    store.given("a", &[&Priced { cents: -1 }]).await;
    let message = message(AssertUnwindSafe(store.run_subscribers()).catch_unwind().await);
    assert!(message.contains("`biller` at sequence 1 of order/\"a\": no refunds"), "{message}");
}

async fn scenarios_check_an_aggregates_decisions() {
    let priced = || Scenario::<Order>::new().given(&[&PricedV1 { total: "2".into() }]);
    let double = |order: &Order| if order.cents > 0 { Ok(Priced { cents: order.cents * 2 }) } else { Err("unpriced") };
    assert_eq!(priced().when(double).then(&[&Priced { cents: 400 }]).cents, 400);
    assert_eq!(Scenario::<Order>::new().when(double).then_error(), "unpriced");
    let both = |_: &Order| Ok::<Vec<Box<dyn AnyEvent>>, ()>(vec![Box::new(Opened), Box::new(Noted { n: 1 })]);
    assert_eq!(priced().when_many(both).then(&[&Opened, &Noted { n: 1 }]).notes, [1]);

    assert!(message(catch_unwind(|| priced().when(double).then(&[&Priced { cents: 1 }]))).contains("the events differ"));
    assert!(message(catch_unwind(|| priced().when(double).then_error())).contains("expected the command to fail"));
}
