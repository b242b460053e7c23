//! Helpers for your own tests. They panic, as assertions do.
//!
//! ```standalone_crate
//! # #[cfg(feature = "sqlite")]
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() {
//! use eventstore::{event, testing::TestStore};
//!
//! #[event(stream = "order", name = "placed")]
//! struct OrderPlaced { cents: i64 }
//!
//! let store = TestStore::sqlite().await;
//! store.given("order-1", &[&OrderPlaced { cents: 250 }]).await;
//! store.run_subscribers().await;
//! store.assert_stream("order", "order-1", &[&OrderPlaced { cents: 250 }]).await;
//! # }
//! # #[cfg(not(feature = "sqlite"))] fn main() {}
//! ```

mod clock;
mod scenario;
mod store;

pub use clock::TestClock;
pub use scenario::{Outcome, Scenario};
pub use store::TestStore;

use crate::Normalizer;
use crate::streams::AnyEvent;

/// An event as text, which is how events are compared: they need neither `PartialEq` nor `Debug`.
fn show(normalizer: &Normalizer, event: &dyn AnyEvent) -> String {
    let encoded = expect(event.encode(normalizer));
    show_stored(encoded.name, encoded.version, &encoded.payload)
}

fn show_stored(name: &str, version: u32, payload: &str) -> String {
    // Sorted, because a hash map writes its keys in any order.
    let mut json = expect(crate::normalize::json_text::parse_exact(payload));
    json.sort_all_objects();
    format!("{name} v{version} {json}")
}

#[track_caller]
fn expect<T>(result: Result<T, impl std::fmt::Display>) -> T {
    match result {
        Ok(value) => value,
        Err(error) => panic!("{error}"),
    }
}

#[track_caller]
fn assert_same_events(found: &[String], expected: &[String]) {
    let list = crate::text::bullets;
    assert!(found == expected, "the events differ\nexpected:{}\nfound:{}", list(expected), list(found));
}
