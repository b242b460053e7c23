//! Getting events again from the producer's log.

use eventstore::json;
use eventstore_tests::{Running, assert_error, until};

use super::Db;
use crate::events::{Attached, Noted, Paid};
use crate::network::Network;
use crate::outsider::Outsider;
use crate::service::{Recording, Service};

eventstore_tests::server_tests![
    a_consumer_that_joins_late_gets_everything,
    a_purged_queue_is_made_up_for_once_the_producer_is_back,
    a_deleted_queue_is_declared_again_and_made_up_for,
    a_stream_type_that_is_added_later_comes_with_its_history,
    a_resend_goes_to_the_asker_alone_in_portions_and_only_for_published_types,
    a_producer_tells_how_far_its_streams_reach,
    announcements_that_have_piled_up_do_not_crowd_out_a_question,
    an_operator_republishes_a_range,
    a_hole_whose_next_event_is_quarantined_is_asked_for_ever_less_often,
    any_process_of_a_service_catches_up_for_all_its_subscribers,
];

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

async fn a_purged_queue_is_made_up_for_once_the_producer_is_back() {
    let network = Network::new();
    let (orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::bound_consumer(&network).await);
    orders.note(0..10, 5).await;
    orders.settle().await;
    assert!(Outsider::on(&network).await.purge(&network.queue_of("delivery")).await >= 10);
    // Only one stream gives its hole away. The others lost their tail.
    orders.note(10..11, 5).await;
    orders.settle().await;

    let _delivery = delivery.start();
    until("the hole shows", async || delivery.holes().await.len() == 1).await;
    let _orders = orders.start();
    delivery.until_noted(0..11, 5).await;
}

async fn a_deleted_queue_is_declared_again_and_made_up_for() {
    let network = Network::new();
    let (orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::consumer(&network).await);
    let _running = [orders.start(), delivery.start()];
    orders.note(0..10, 3).await;
    delivery.until_noted(0..10, 3).await;
    Outsider::on(&network).await.delete_queue(&network.queue_of("delivery")).await;
    orders.note(10..20, 3).await;
    delivery.until_noted(0..20, 3).await;
}

async fn a_stream_type_that_is_added_later_comes_with_its_history() {
    let network = Network::new();
    let (orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::consumer(&network).await);
    orders.add("p", &Paid { n: 7 }).await;
    orders.note(0..3, 1).await;
    let _orders = orders.start();
    orders.until_published().await;
    let first_release = delivery.start();
    delivery.until_noted(0..3, 1).await;
    first_release.stop().await;
    assert_eq!(delivery.read_all().await.unwrap().len(), 3);

    let _second_release = Running::start(&delivery.another(&["notes", "payments"], network.config()).await);
    delivery.until_handled("payments", &[7]).await;
    delivery.until_noted(0..3, 1).await;
}

async fn a_resend_goes_to_the_asker_alone_in_portions_and_only_for_published_types() {
    let network = Network::new();
    let config = network.config().publish_only(["order"]).resend_rate(3);
    let orders = Service::<Db>::new(network.name_of("orders"), &[], config).await;
    orders.add("secret", &Paid { n: -1 }).await;
    orders.note(0..9, 1).await;
    orders.settle().await;

    let outsider = Outsider::on(&network).await;
    let (mut asker, mut bystander) = (outsider.listen("_eventstore.to.asker").await, outsider.listen("order.#").await);
    let ranges = json!([[["payment", "secret"], 0, 1], [["order", "s0"], 2, 9]]);
    outsider.tell("asker", &orders.name, json!({ "kind": "resend", "ranges": ranges })).await;
    let _orders = orders.start();
    assert_eq!(asker.numbers(3).await, [2, 3, 4]);
    let refused = json!([[["payment", "secret"], "the producer does not publish this stream type"]]);
    assert_eq!(asker.next_json().await["data"], json!({ "kind": "resent", "unsent": [], "unfinished": [["order", "s0"]], "refused": refused }));

    orders.add("s0", &Noted { n: 9 }).await;
    assert_eq!(bystander.numbers(1).await, [9]);
}

async fn a_producer_tells_how_far_its_streams_reach() {
    let network = Network::new();
    let outsider = Outsider::on(&network).await;
    let (mut all, mut asker) = (outsider.listen("_eventstore.all").await, outsider.listen("_eventstore.to.asker").await);
    let orders = Service::<Db>::new(network.name_of("orders"), &[], network.config().publish_only(["order"])).await;
    orders.add("secret", &Paid { n: -1 }).await;
    orders.note(0..2, 1).await;
    let head = json!({ "position": 4, "anchor": orders.add("s0", &Noted { n: 2 }).await.id.to_string() });
    orders.settle().await;
    assert_eq!(all.next_json().await["data"], json!({ "kind": "hello" }));
    assert_eq!(all.next_json().await["data"], json!({ "kind": "head", "head": head, "stream_types": ["order", "_subject"] }));

    // A mark in some other log is answered from the start of this one.
    let after = json!({ "position": 4, "anchor": "elsewhere" });
    let question = json!({ "kind": "compare", "after": after, "stream_types": ["order", "payment"] });
    outsider.tell("asker", &orders.name, json!({ "kind": "from_a_later_release" })).await;
    outsider.tell("asker", &orders.name, question).await;
    let _orders = orders.start();
    let answer = json!({
        "kind": "heads", "asked_after": after, "through": head, "more": false, "stream_types": ["order"],
        "streams": [[["order", "s0"], 3]],
    });
    assert_eq!(asker.next_json().await["data"], answer);
    assert!(orders.quarantined().await.is_empty());
}

async fn announcements_that_have_piled_up_do_not_crowd_out_a_question() {
    let network = Network::new();
    let (outsider, orders) = (Outsider::on(&network).await, Service::<Db>::producer(&network).await);
    let mut asker = outsider.listen("_eventstore.to.asker").await;
    orders.note(0..2, 1).await;
    orders.settle().await;
    for n in 0..400 {
        let head = json!({ "kind": "head", "head": { "position": n, "anchor": null } });
        outsider.tell(&format!("other-{}", n % 100), &orders.name, head).await;
    }
    let question = json!({ "kind": "compare", "after": { "position": 0, "anchor": null }, "stream_types": ["order"] });
    outsider.tell("asker", &orders.name, question).await;
    let _orders = orders.start();
    assert_eq!(asker.next_json().await["data"]["streams"], json!([[["order", "s0"], 2]]));
}

async fn an_operator_republishes_a_range() {
    let network = Network::new();
    let (orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::bound_consumer(&network).await);
    orders.note(0..6, 2).await;
    orders.settle().await;
    let mut wire = Outsider::on(&network).await.listen("order.#").await;
    assert_error(orders.admin().republish(7, None).await, &["positions are 1 to 6"]);
    assert_eq!(orders.admin().republish(2, Some(4)).await.unwrap(), 4);
    assert_eq!(orders.status().await.unwrap().republishing, 3);
    orders.settle().await;
    assert_eq!(orders.status().await.unwrap().republishing, 0);

    orders.note(6..7, 2).await;
    orders.settle().await;
    assert_eq!(wire.numbers(4).await, [1, 2, 3, 6]);
    delivery.settle().await;
    delivery.until_noted(0..7, 2).await;
}

async fn a_hole_whose_next_event_is_quarantined_is_asked_for_ever_less_often() {
    let network = Network::new();
    let orders = Service::<Db>::new(network.name_of("orders"), &[], network.config().resend_rate(2000)).await;
    orders.add("s0", &Attached { text: "x".repeat(2000) }).await;
    orders.note(0..2000, 1).await;
    orders.settle().await;
    let delivery = Service::<Db>::consumer(&network).await;
    let strict = delivery.builder_on(delivery.db.connect().await, &["notes"]).max_payload_bytes(1000);
    let strict = strict.rabbitmq(network.config()).open().await.unwrap();
    let _running = [orders.start(), Running::start(&strict)];
    until("it is quarantined", async || delivery.quarantined().await.len() == 1).await;
    let asks = async || Db::number(&delivery.db.pool, "select cast(max(asks) as bigint) from eventstore_holes").await;
    until("an answer has not reset the back-off", async || asks().await >= 2).await;
    assert!(delivery.handled("notes").await.is_empty());
}

async fn any_process_of_a_service_catches_up_for_all_its_subscribers() {
    let network = Network::new();
    let orders = Service::<Db>::producer(&network).await;
    orders.note(0..3, 1).await;
    orders.settle().await;
    let delivery = Service::<Db>::consumer(&network).await;
    let other = delivery.another(&["payments"], network.config().prefetch(1)).await;
    let _running = [orders.start(), Running::start(&other)];
    until("the events are imported", async || delivery.read_all().await.unwrap().len() == 3).await;
}
