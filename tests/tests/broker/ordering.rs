//! Duplicates, and messages that come out of order.

use std::time::Duration;

use eventstore::{Clock, Value, json};
use eventstore_tests::{Running, until};

use super::Db;
use crate::network::Network;
use crate::outsider::{Outsider, noted, with};
use crate::service::{MINUTE, Service, assert_says, the_only};

eventstore_tests::server_tests![
    a_shuffled_and_tripled_stream_is_handled_once_by_two_processes_also_a_month_later,
    events_without_a_sequence_are_told_apart_by_source_and_id,
    duplicates_are_still_dropped_after_pruning,
];

async fn a_shuffled_and_tripled_stream_is_handled_once_by_two_processes_also_a_month_later() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    let second = delivery.another(&["notes"], network.config()).await;
    let running = [delivery.start(), Running::start(&second)];
    let queue = network.queue_of("delivery");
    until("both processes read", async || outsider.look_at(&queue).await.consumer_count() == 2).await;

    let shuffled = |seed| {
        let events = (0..40).flat_map(|n| vec![noted(&format!("s{}", n % 2), n / 2 + 1, n); 3]);
        let mut events = Vec::from_iter(events);
        fastrand::Rng::with_seed(seed).shuffle(&mut events);
        events
    };
    outsider.send(shuffled(1)).await;
    delivery.until_noted(0..40, 2).await;
    for running in running {
        running.stop().await;
    }
    outsider.until_unread(&queue).await;

    delivery.clock.advance(31 * 24 * 60 * MINUTE);
    outsider.send(shuffled(2).into_iter().chain([noted("s0", 21, 40)])).await;
    delivery.settle().await;
    delivery.until_noted(0..41, 2).await;
    let status = delivery.status().await.unwrap();
    assert_eq!((status.head, status.holes, status.quarantined), (41, 0, 0));
}

fn unnumbered(id: i64) -> Value {
    with(noted("loose", id, id), "streamsequence", Value::Null)
}

async fn events_without_a_sequence_are_told_apart_by_source_and_id() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    outsider.send([3, 1, 3].map(unnumbered)).await;
    delivery.settle().await;
    outsider.send([unnumbered(1), unnumbered(2), with(unnumbered(3), "source", json!("/other"))]).await;
    delivery.settle().await;
    assert_eq!(delivery.handled("notes").await, [3, 1, 2, 3]);
}

async fn duplicates_are_still_dropped_after_pruning() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    let stamped = |event, ago: Duration| {
        with(event, "time", json!(jiff::Timestamp::try_from(delivery.clock.now() - ago).unwrap()))
    };
    // A producer's clock may step back.
    let events = [stamped(noted("s", 1, 1), MINUTE), stamped(noted("s", 2, 2), 2 * MINUTE), noted("t", 1, 3), unnumbered(4)];
    outsider.send(events.clone()).await;
    delivery.settle().await;
    delivery.clock.advance(10 * MINUTE);
    assert_eq!(delivery.admin().prune("order", MINUTE).await.unwrap().deleted, 4);

    let impostor = stamped(with(noted("s", 1, -1), "id", json!("new")), Duration::ZERO);
    outsider.send(events.into_iter().chain([impostor, noted("s", 3, 5)])).await;
    delivery.settle().await;
    assert_eq!(delivery.handled("notes").await, [1, 2, 3, 4, 5]);
    assert_says(&the_only(delivery.quarantined().await).reason, "an older event that was pruned");
}
