//! What goes from one service to another while nothing fails.

use super::Db;
use crate::network::Network;
use crate::service::Service;

eventstore_tests::server_tests![events_reach_another_service_once_and_in_order];

async fn events_reach_another_service_once_and_in_order() {
    let network = Network::new();
    let orders = Service::<Db>::new(network.name_of("orders"), &[], network.quiet_config()).await;
    let delivery = Service::<Db>::consumer(&network).await;
    delivery.settle().await;
    let running = [orders.start(), delivery.start()];
    for round in 0..5 {
        orders.note(round * 100..(round + 1) * 100, 7).await;
    }
    delivery.until_noted(0..500, 7).await;
    for running in running {
        running.stop().await;
    }
    assert_eq!(orders.relay().await.lag, 0);
    assert_eq!(delivery.status().await.unwrap().problems, [""; 0]);
}
