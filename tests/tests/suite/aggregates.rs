use eventstore::{HandlerResult, subscriber};
use eventstore_tests::assert_error;

use super::support::{Cx, Fixture};
use crate::events::*;

super::tests![
    load_folds_and_upcasts_a_stream_and_gives_its_sequence,
    large_events_fold_in_their_places_among_small_ones,
    load_inside_a_transaction_sees_that_transactions_events,
    a_handler_can_load_through_its_transaction,
    an_event_that_cannot_be_read_is_an_error,
    rows_stored_under_an_alias_reach_aggregates_subscribers_and_replays,
];

async fn load_folds_and_upcasts_a_stream_and_gives_its_sequence() {
    let f = Fixture::new(&[]).await;
    let empty = f.load::<Order>("s0").await.unwrap();
    assert_eq!((empty.state, empty.sequence), (Order::default(), 0));
    f.note(0..1100, 1).await;
    f.add("s0", &PricedV1 { total: "2.5".into() }).await;
    f.add("s0", &Opened).await;
    let loaded = f.load::<Order>("s0").await.unwrap();
    assert_eq!((loaded.state, loaded.sequence), (Order { notes: (0..1100).collect(), cents: 250 }, 1102));
}

async fn large_events_fold_in_their_places_among_small_ones() {
    let (f, large) = (Fixture::new(&[]).await, PricedV1 { total: format!("{}2.5", "0".repeat(5000)) });
    f.add("s1", &large).await;
    f.note(0..4, 2).await;
    f.add("s0", &large).await;
    f.note(4..8, 2).await;
    for (id, notes) in [("s0", [0, 2, 4, 6]), ("s1", [1, 3, 5, 7])] {
        let loaded = f.load::<Order>(id).await.unwrap();
        assert_eq!((loaded.state, loaded.sequence), (Order { notes: notes.into(), cents: 250 }, 5));
    }
}

async fn load_inside_a_transaction_sees_that_transactions_events() {
    let f = Fixture::new(&[]).await;
    let mut tx = f.begin().await.unwrap();
    for n in 1..=3 {
        let order = f.load::<Order>("a").within(&mut tx).await.unwrap();
        assert_eq!(order.state.notes, Vec::from_iter(1..n));
        f.append(&mut tx, "a", &Noted { n }).expect_sequence(order.sequence).await.unwrap();
    }
}

#[derive(Default)]
struct Summer;

#[subscriber(name = "summer")]
impl Summer {
    async fn on_closed(&self, _: Closed, cx: &mut Cx<'_>) -> HandlerResult {
        let id = cx.event().stream_id();
        let order = cx.load::<Order>(id).await?;
        cx.append(id, &Priced { cents: order.state.notes.iter().sum() }).expect_sequence(order.sequence).await?;
        Ok(())
    }
}

async fn a_handler_can_load_through_its_transaction() {
    let f = Fixture::new(&["summer"]).await;
    f.note(1..=4, 1).await;
    f.add("s0", &Closed(String::new())).await;
    f.settle().await;
    assert_eq!(f.load::<Order>("s0").await.unwrap().state.cents, 10);
}

async fn an_event_that_cannot_be_read_is_an_error() {
    let f = Fixture::new(&[]).await;
    f.add("a", &PricedV1 { total: "much".into() }).await;
    assert_error(f.load::<Order>("a").await, &["order.priced", "in_cents"]);
    f.sql("update eventstore_events set version = 9").await;
    assert!(matches!(f.load::<Order>("a").await, Err(eventstore::Error::FutureVersion { version: 9, newest: 2, .. })));
    f.sql("update eventstore_events set name = 'order.elsewhere'").await;
    assert_error(f.load::<Order>("a").await, &["order.elsewhere", "use that_crate as _;"]);
}

async fn rows_stored_under_an_alias_reach_aggregates_subscribers_and_replays() {
    let f = Fixture::new(&["each", "bulk"]).await;
    f.note([1], 1).await;
    f.sql("update eventstore_events set name = 'order.jotted'").await;
    f.note([2], 1).await;
    assert_eq!(f.load::<Order>("s0").await.unwrap().state.notes, [1, 2]);
    f.settle().await;
    f.replay("each").await.unwrap();
    f.settle().await;
    assert_eq!((f.effects("each").await, f.effects("bulk").await), (vec![1, 2, 1, 2], vec![1, 2]));
}
