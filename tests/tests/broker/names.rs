//! Renamed services, copies of a service, and subscribers that begin now.

use eventstore::admin::IncidentKind;
use eventstore::{Context, HandlerResult, subscriber};
use eventstore_tests::{Running, until};

use super::Db;
use crate::events::Noted;
use crate::network::Network;
use crate::service::{MINUTE, Service, assert_says};

eventstore_tests::server_tests![
    a_renamed_service_doubles_nothing,
    two_live_databases_under_one_name_are_reported_on_all_sides,
    a_late_probe_with_an_older_token_is_no_sign_of_a_copy,
    from_now_passes_over_a_producers_history,
];

async fn a_renamed_service_doubles_nothing() {
    let network = Network::new();
    let (orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::consumer(&network).await);
    let (old, _delivery) = (orders.start(), delivery.start());
    orders.note(0..10, 2).await;
    delivery.until_noted(0..10, 2).await;

    let renamed = orders.builder_on(orders.db.connect().await, &[]).service(network.name_of("sales")).renamed_from(&orders.name);
    let renamed = renamed.rabbitmq(network.config()).open().await.unwrap();
    let _renamed = Running::start(&renamed);
    old.stop().await;
    renamed.admin().republish(1, None).await.unwrap();
    until("it is published again", async || renamed.status().await.unwrap().republishing == 0).await;
    orders.note(10..12, 2).await;
    delivery.until_noted(0..12, 2).await;
    // Two processes on one database are no rivals.
    assert!(delivery.status().await.unwrap().is_healthy() && renamed.status().await.unwrap().is_healthy());
}

async fn two_live_databases_under_one_name_are_reported_on_all_sides() {
    let network = Network::new();
    let (orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::consumer(&network).await);
    let _running = [orders.start(), delivery.start()];
    orders.note(0..4, 1).await;
    delivery.until_noted(0..4, 1).await;
    let staging = orders.on(orders.backup().await, &[], network.config()).await;
    let copy = staging.start();
    orders.note(4..8, 1).await;
    for service in [&orders, &staging, &delivery] {
        let is_reported = async || service.admin().incidents(100).await.unwrap().iter().any(|one| one.kind == IncidentKind::SharedName);
        until("the shared name is reported", is_reported).await;
        assert_says(&service.status().await.unwrap().problems.concat(), &format!("two live databases use the service name {:?}", orders.name));
    }

    copy.stop().await;
    orders.note(8..10, 1).await;
    delivery.until_noted(0..10, 1).await;
    let is_over = async || {
        delivery.admin().acknowledge(None).await.unwrap();
        delivery.status().await.unwrap().is_healthy() && delivery.holes().await.is_empty()
    };
    until("it is over", is_over).await;
}

/// A failover could bring that token back before the answer arrives.
async fn a_late_probe_with_an_older_token_is_no_sign_of_a_copy() {
    let network = Network::new();
    let (outsider, orders) = (crate::outsider::Outsider::on(&network).await, Service::<Db>::producer(&network).await);
    let (mut own, _running) = (outsider.listen(&format!("_eventstore.to.{}", orders.name)).await, orders.start());
    while own.next_json().await["data"]["kind"] != "probe" {}
    for token in ["0", "f"] {
        outsider.tell(&orders.name, &orders.name, eventstore::json!({ "kind": "probe", "token": token })).await;
    }
    let mismatch = loop {
        let data = own.next_json().await["data"].take();
        if data["kind"] == "mismatch" {
            break data;
        }
    };
    assert_eq!(mismatch["token"], "f");
}

#[derive(Default)]
struct Late;

#[subscriber(name = "late", from = "now")]
impl Late {
    async fn on_noted(&self, event: Noted, cx: &mut Context<'_, Db>) -> HandlerResult {
        sqlx::query("insert into effects (who, stream_id, n) values ('late', '', $1)").bind(event.n).execute(cx.conn()).await?;
        Ok(())
    }
}

async fn from_now_passes_over_a_producers_history() {
    let network = Network::new();
    let orders = Service::<Db>::producer(&network).await;
    orders.note(0..3, 1).await;
    orders.settle().await;
    let delivery = Service::<Db>::new(network.name_of("delivery"), &["late", "notes"], network.config()).await;
    // These are published before the consumer has a queue, and so come by the same way as the history.
    orders.clock.advance(MINUTE);
    orders.note(3..5, 1).await;
    orders.settle().await;
    let _running = [orders.start(), delivery.start()];
    delivery.until_noted(0..5, 1).await;
    delivery.until_handled("late", &[3, 4]).await;

    delivery.replay("late").await.unwrap();
    delivery.until_handled("late", &[3, 4, 0, 1, 2, 3, 4]).await;
}
