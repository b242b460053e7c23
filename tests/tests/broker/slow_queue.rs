//! A quorum queue that is slow, or is electing a leader, answers that it has no messages and no consumers.

use eventstore_tests::{Proxy, assert_error, server_tests, until};
use sqlx::Sqlite;

use crate::network::Network;
use crate::service::Service;

server_tests![
    a_few_such_answers_are_neither_a_lost_consumer_nor_an_empty_queue,
    such_answers_without_end_are_a_lost_consumer
];

/// The end of the answer about an empty queue: its name, its messages, its consumers, and the end of the frame.
const ONE_CONSUMER: &[u8; 17] = b"delivery\0\0\0\0\0\0\0\x01\xce";
const NO_CONSUMER: &[u8; 17] = b"delivery\0\0\0\0\0\0\0\0\xce";

async fn consumer_behind(network: &Network, proxy: &Proxy) -> Service<Sqlite> {
    let config = network.config_through(&proxy.url);
    let delivery = Service::new(network.name_of("delivery"), &["notes"], config).await;
    proxy.replace(ONE_CONSUMER, NO_CONSUMER);
    delivery
}

async fn a_few_such_answers_are_neither_a_lost_consumer_nor_an_empty_queue() {
    let network = Network::new();
    let proxy = Proxy::to(&network.url).await;
    let delivery = consumer_behind(&network, &proxy).await;
    let store = delivery.store.clone();
    let run = tokio::spawn(async move { store.run_until_idle().await });
    until("it has asked three times", async || proxy.replaced() >= 3 || run.is_finished()).await;
    assert!(!run.is_finished(), "{:?}", run.await);
    proxy.replace(ONE_CONSUMER, ONE_CONSUMER);
    run.await.unwrap().unwrap();
    assert_eq!(proxy.accepted(), 2);
}

async fn such_answers_without_end_are_a_lost_consumer() {
    let network = Network::new();
    let proxy = Proxy::to(&network.url).await;
    assert_error(consumer_behind(&network, &proxy).await.run_until_idle().await, &["lost its consumer"]);
}
