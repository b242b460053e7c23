//! Holes that nobody can fill.

use eventstore::StreamKey;
use eventstore_tests::{assert_error, until};

use super::Db;
use crate::network::Network;
use crate::outsider::{Outsider, SHOP, noted};
use crate::service::{MINUTE, Service, assert_says, the_only};

eventstore_tests::server_tests![
    a_hole_stays_visible_until_an_operator_accepts_it,
    accepting_what_a_producer_has_pruned_lets_the_rest_through,
];

async fn a_hole_stays_visible_until_an_operator_accepts_it() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    outsider.send([1, 4, 5, 7].map(|n| noted("s", n, n))).await;
    outsider.send([noted("other", 1, 100)]).await;
    delivery.settle().await;
    assert_eq!(delivery.handled("notes").await, [1, 100]);
    let hole = the_only(delivery.holes().await);
    assert_eq!(hole.stream, StreamKey::new("order", "s").imported_from(SHOP));
    assert_eq!((hole.first_sequence, hole.last_sequence, hole.held, hole.reason), (2, 3, 3, None));
    assert!(delivery.status().await.unwrap().is_healthy());
    delivery.clock.advance(2 * MINUTE);
    assert_says(&the_only(delivery.status().await.unwrap().problems), "lack events");

    let admin = delivery.admin();
    assert_error(admin.accept_hole(&StreamKey::new("order", "s")).await, &["has no hole"]);
    assert_eq!(admin.accept_refused_holes().await.unwrap(), 0);
    admin.accept_hole(&hole.stream).await.unwrap();
    let record = the_only(admin.skipped(10).await.unwrap());
    assert_eq!((record.subscriber.as_str(), record.first_sequence, record.last_sequence), ("eventstore.inbox", 2, 3));
    assert_eq!(the_only(delivery.holes().await).first_sequence, 6);

    outsider.send([2, 6].map(|n| noted("s", n, n))).await;
    delivery.settle().await;
    assert_eq!(delivery.handled("notes").await, [1, 100, 4, 5, 6, 7]);
    assert!(delivery.holes().await.is_empty());
    assert_says(&the_only(delivery.quarantined().await).reason, "after its hole was accepted");
}

async fn accepting_what_a_producer_has_pruned_lets_the_rest_through() {
    let network = Network::new();
    // The rest takes several answers.
    let orders = Service::<Db>::new(network.name_of("orders"), &[], network.config().resend_rate(4)).await;
    orders.note(0..6, 2).await;
    orders.clock.advance(10 * MINUTE);
    orders.note(6..12, 1).await;
    orders.settle().await;
    assert_eq!(orders.admin().prune("order", MINUTE).await.unwrap().deleted, 6);
    assert_error(orders.admin().republish(1, None).await, &["pruned up to position 6"]);

    let delivery = Service::<Db>::consumer(&network).await;
    let _running = [orders.start(), delivery.start()];
    let refused = async || delivery.holes().await.iter().filter(|hole| hole.reason.is_some()).count();
    until("both holes are refused", async || refused().await == 2).await;
    for hole in delivery.holes().await {
        assert_eq!((hole.first_sequence, hole.last_sequence), (1, 3));
        assert_says(&hole.reason.unwrap(), "pruned this stream up to sequence 3");
    }
    assert_eq!(delivery.admin().accept_refused_holes().await.unwrap(), 2);
    delivery.until_noted(6..12, 1).await;
    assert!(delivery.holes().await.is_empty());
}
