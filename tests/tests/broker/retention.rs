//! Pruning bounds what a consumer keeps about a producer that went back in time.

use eventstore_tests::until;

use super::Db;
use crate::network::Network;
use crate::service::{MINUTE, Recording, Service};

eventstore_tests::server_tests![pruning_takes_old_branches_and_their_acknowledged_incidents];

async fn pruning_takes_old_branches_and_their_acknowledged_incidents() {
    let network = Network::new();
    let (mut orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::bound_consumer(&network).await);
    let rows = async |count: &'static str| Db::number(&delivery.db.pool, count).await;
    let prune = async || {
        delivery.clock.advance(60 * MINUTE);
        delivery.admin().prune("order", MINUTE).await.unwrap();
    };
    let _running = delivery.start();
    // Each round keeps one event and loses two.
    let mut published = Vec::new();
    for first in [0, 3, 6, 9, 12] {
        orders.note(first..first + 1, 1).await;
        let backup = orders.backup().await;
        orders.note(first + 1..first + 3, 1).await;
        orders.settle().await;
        delivery.until_noted(0..first + 3, 1).await;
        let restored = orders.on(backup, &[], network.config()).await;
        published.push(std::mem::replace(&mut orders, restored));
    }
    orders.note(15..16, 1).await;
    let _producer = orders.start();
    delivery.until_noted(0..16, 1).await;
    until("the losses are named", async || delivery.lost().await.len() == 10).await;
    assert_eq!(rows("select count(*) from eventstore_branches").await, 5);

    prune().await;
    assert_eq!(delivery.lost().await.len(), 10, "nobody has seen them yet");
    delivery.admin().acknowledge(None).await.unwrap();
    prune().await;
    assert_eq!(rows("select count(*) from eventstore_incidents").await, 0);
    assert_eq!(rows("select count(*) from eventstore_branches").await, 2);

    // Repeats are still known, and new events still find their place.
    orders.admin().republish(1, None).await.unwrap();
    until("it is published again", async || orders.status().await.unwrap().republishing == 0).await;
    orders.clock.advance(MINUTE);
    orders.note(16..30, 1).await;
    delivery.until_noted(0..30, 1).await;
    assert!(delivery.holes().await.is_empty() && delivery.quarantined().await.is_empty());
    assert!(delivery.lost().await.is_empty());
}
