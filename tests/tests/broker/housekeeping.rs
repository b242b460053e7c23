//! What long use must not pile up or repeat.

use eventstore::{Value, json};
use eventstore_tests::{Running, assert_error, until};

use super::Db;
use crate::events::Paid;
use crate::network::Network;
use crate::outsider::{Outsider, noted, with};
use crate::service::{MINUTE, Recording, Service};

eventstore_tests::server_tests![
    the_ids_of_pruned_events_are_forgotten_after_thirty_days,
    removing_the_last_subscriber_of_a_stream_type_removes_its_binding,
    several_processes_republish_each_event_once,
];

async fn the_ids_of_pruned_events_are_forgotten_after_thirty_days() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    let unnumbered = |n| with(with(noted("s", n, n), "streamsequence", Value::Null), "time", json!("2020-01-01T00:00:00Z"));
    let remembered = async || Db::number(&delivery.db.pool, "select count(*) from eventstore_received").await;
    let kept = with(with(unnumbered(9), "type", json!("payment.made")), "subject", json!("p"));
    outsider.send([unnumbered(1), unnumbered(2), kept]).await;
    delivery.settle().await;
    for (days, expected) in [(29, 3), (2, 1)] {
        delivery.clock.advance(days * 24 * 60 * MINUTE);
        delivery.admin().prune("order", MINUTE).await.unwrap();
        assert_eq!(remembered().await, expected);
    }
    assert_eq!(Db::number(&delivery.db.pool, "select count(*) from eventstore_expiring_ids").await, 0);
}

async fn removing_the_last_subscriber_of_a_stream_type_removes_its_binding() {
    let network = Network::new();
    let orders = Service::<Db>::producer(&network).await;
    let delivery = Service::<Db>::new(network.name_of("delivery"), &["notes", "payments", "billing"], network.config()).await;
    delivery.settle().await;
    let next = delivery.another(&["notes"], network.config()).await;
    assert_error(next.admin().unbind("payment").await, &["`payments` takes events"]);
    for gone in ["payments", "billing"] {
        next.admin().remove(gone).await.unwrap();
    }
    next.run_until_idle().await.unwrap();

    orders.add("p", &Paid { n: 1 }).await;
    orders.note(0..1, 1).await;
    orders.settle().await;
    next.run_until_idle().await.unwrap();
    assert_eq!(Vec::from_iter(next.read_all().await.unwrap().iter().map(|event| event.name())), ["order.noted"]);
}

async fn several_processes_republish_each_event_once() {
    let network = Network::new();
    let config = || network.config().resend_rate(20);
    let orders = Service::<Db>::new(network.name_of("orders"), &[], config()).await;
    orders.note(0..50, 1).await;
    orders.settle().await;
    let mut wire = Outsider::on(&network).await.listen("order.#").await;
    orders.admin().republish(1, None).await.unwrap();
    let stores = [orders.another(&[], config()).await, orders.another(&[], config()).await];
    let _running = [orders.start(), Running::start(&stores[0]), Running::start(&stores[1])];
    until("it is published again", async || orders.status().await.unwrap().republishing == 0).await;
    orders.note(50..51, 1).await;
    assert_eq!(wire.numbers(51).await, Vec::from_iter(0..51));
}
