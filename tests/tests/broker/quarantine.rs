//! Messages that cannot be imported.

use eventstore::{Value, json};
use eventstore_tests::{Running, assert_error, until};

use super::Db;
use crate::network::Network;
use crate::outsider::{Outsider, noted, table, text, with};
use crate::service::{Service, assert_says, the_only};

eventstore_tests::server_tests![
    unreadable_messages_are_kept_with_the_reason_and_the_queue_moves_on,
    an_oversized_message_is_imported_by_a_retry_once_the_limit_is_raised,
    messages_that_differ_only_in_their_properties_are_all_kept,
    quarantined_messages_are_listed_once_retried_and_dropped,
];

async fn unreadable_messages_are_kept_with_the_reason_and_the_queue_moves_on() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    let changed = |attribute, value| with(noted("s", 1, 0), attribute, value).to_string().into_bytes();
    let control = |data| with(with(noted("s", 1, 0), "type", json!("_eventstore.control")), "data", data);
    let deep = (0..200).fold(json!(1), |inner, _| json!([inner]));
    let cases = [
        (b"hello".to_vec(), "not JSON"),
        (Vec::new(), "not JSON"),
        (b"[1]".to_vec(), "not JSON in the form of a CloudEvent"),
        (vec![0xff, 0, 0xfe], "not UTF-8"),
        (changed("specversion", Value::Null), "`specversion` is missing"),
        (changed("id", Value::Null), "`id` is missing"),
        (changed("source", Value::Null), "`source` is missing"),
        (changed("type", Value::Null), "`type` is missing"),
        (changed("specversion", json!("0.3")), "only CloudEvents 1.x"),
        (changed("source", json!("")), "empty"),
        (changed("type", json!(".noted")), "empty"),
        (changed("subject", json!("a\0b")), "NUL"),
        (changed("id", json!("x".repeat(256))), "the limit is 255"),
        (changed("streamsequence", json!(0)), "whole number"),
        (changed("streamsequence", json!(u64::MAX)), "whole number"),
        (changed("dataversion", json!("two")), "whole number"),
        (changed("time", json!("yesterday")), "RFC 3339"),
        (changed("time", json!(i64::MAX)), "RFC 3339"),
        (changed("time", json!(1_769_860_800)), "RFC 3339"),
        (changed("eventmetadata", json!("[]")), "object of strings"),
        (changed("data_base64", json!("e30=")), "both"),
        (changed("data", deep), "nests deeper"),
        (changed("data", json!("x".repeat(1 << 20))), "max_payload_bytes"),
        (control(json!({ "kind": "head" })).to_string().into_bytes(), "control message is malformed"),
        (control(json!({ "kind": "hello" })).to_string().into_bytes(), "no service name"),
    ];
    for (body, _) in &cases {
        outsider.send_bytes("order.noted", body).await;
    }
    outsider.send([noted("s", 1, 1)]).await;
    delivery.settle().await;

    assert_eq!(delivery.handled("notes").await, [1]);
    let kept = delivery.quarantined().await;
    for (message, (body, reason)) in kept.iter().zip(&cases) {
        assert_says(&message.reason, reason);
        assert!(delivery.admin().quarantined_body(message.id).await.unwrap() == *body, "{message:?}");
    }
    assert_eq!(kept.len(), cases.len());
    assert_says(&the_only(delivery.status().await.unwrap().problems), "in quarantine");
}

async fn an_oversized_message_is_imported_by_a_retry_once_the_limit_is_raised() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    let large = with(noted("s", 1, 1), "data", json!({ "n": 1, "padding": "x".repeat(1 << 20) }));
    outsider.send([large, noted("s", 2, 2)]).await;
    delivery.settle().await;
    assert_eq!((delivery.handled("notes").await, the_only(delivery.holes().await).held), (vec![], 1));

    let raised = delivery.builder_on(delivery.db.connect().await, &["notes"]).max_payload_bytes(2 << 20);
    let _running = Running::start(&raised.rabbitmq(network.config()).open().await.unwrap());
    let id = the_only(delivery.quarantined().await).id;
    assert_eq!(delivery.admin().retry_quarantined(Some(id)).await.unwrap(), 1);
    delivery.until_handled("notes", &[1, 2]).await;
    until("nothing is left", async || delivery.quarantined().await.is_empty()).await;
    assert!(delivery.holes().await.is_empty());
}

async fn quarantined_messages_are_listed_once_retried_and_dropped() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    for body in ["one", "two", "one", "three"] {
        outsider.send_bytes("order.odd", body.as_bytes()).await;
    }
    delivery.settle().await;
    let previews = async || Vec::from_iter(delivery.quarantined().await.into_iter().map(|message| message.preview));
    assert_eq!(previews().await, ["one", "two", "three"]);
    let (admin, first) = (delivery.admin(), delivery.quarantined().await.remove(0));
    assert_eq!((first.routing_key.as_str(), first.size, first.retrying), ("order.odd", 3, false));

    assert_eq!(admin.retry_quarantined(None).await.unwrap(), 3);
    assert!(delivery.quarantined().await.iter().all(|message| message.retrying));
    delivery.settle().await;
    assert_eq!(previews().await, ["one", "two", "three"]);
    assert!(delivery.quarantined().await.iter().all(|message| !message.retrying));
    assert_error(admin.drop_quarantined(Some(first.id)).await, &["no quarantined message"]);

    assert_eq!(admin.drop_quarantined(Some(delivery.quarantined().await[1].id)).await.unwrap(), 1);
    assert_eq!(previews().await, ["one", "three"]);
    assert_eq!(admin.drop_quarantined(None).await.unwrap(), 2);
    assert!(delivery.status().await.unwrap().is_healthy());
}

async fn messages_that_differ_only_in_their_properties_are_all_kept() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    for (key, id, tenant) in [("order.a", "1", "x"), ("order.a", "2", "x"), ("order.a", "3", "x"), ("order.b", "3", "x"), ("order.b", "3", "y"), ("order.a", "1", "x")] {
        let properties = lapin::BasicProperties::default().with_message_id(id.into()).with_correlation_id("c".into());
        outsider.publish(key, properties.with_headers(table([("x-tenant", text(tenant))])), b"junk").await;
    }
    delivery.settle().await;
    assert_eq!(delivery.quarantined().await.len(), 5);
    delivery.admin().retry_quarantined(None).await.unwrap();
    delivery.settle().await;
    let kept = delivery.quarantined().await;
    assert_eq!(Vec::from_iter(kept.iter().map(|message| &message.properties["message_id"])), ["1", "2", "3", "3", "3"]);
    assert_eq!((&*kept[4].routing_key, &*kept[4].properties["correlation_id"], &*kept[4].headers["x-tenant"]), ("order.b", "c", "y"));
}
