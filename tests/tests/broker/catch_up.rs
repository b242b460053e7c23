//! Getting events again from the producer's log.

use super::Db;
use crate::network::Network;
use crate::service::Service;

eventstore_tests::server_tests![a_consumer_that_joins_late_gets_everything];

async fn a_consumer_that_joins_late_gets_everything() {
    let network = Network::new();
    let orders = Service::<Db>::producer(&network).await;
    // More positions than one comparison covers, and more streams than one request names.
    orders.note(0..2500, 250).await;
    let _orders = orders.start();
    orders.until_published().await;

    let delivery = Service::<Db>::consumer(&network).await;
    let _delivery = delivery.start();
    delivery.until_noted(0..2500, 250).await;
    assert!(delivery.holes().await.is_empty());
}
