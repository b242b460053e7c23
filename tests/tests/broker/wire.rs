//! CloudEvents, as programs in other languages read and write them.

use std::time::{Duration, SystemTime};

use eventstore::json;
use lapin::BasicProperties;
use lapin::types::AMQPValue;

use super::Db;
use crate::events::Noted;
use crate::network::Network;
use crate::outsider::{Outsider, STRUCTURED, noted, table, text, with};
use crate::service::{Service, the_only};

eventstore_tests::server_tests![
    an_event_is_a_persistent_structured_cloud_event,
    metadata_correlation_and_trace_cross_the_wire,
    structured_messages_of_real_clients_are_read,
    binary_messages_of_real_clients_are_read,
];

const TRACEPARENT: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

async fn an_event_is_a_persistent_structured_cloud_event() {
    let network = Network::new();
    let mut wire = Outsider::on(&network).await.listen("order.#").await;
    let orders = Service::<Db>::producer(&network).await;
    let id = orders.add("order-42", &Noted { n: 7 }).await.id.to_string();
    orders.settle().await;

    let message = wire.next().await;
    let time = jiff::Timestamp::try_from(the_only(orders.read_all().await.unwrap()).recorded_at()).unwrap();
    let body: eventstore::Value = serde_json::from_slice(&message.data).unwrap();
    assert_eq!(body["time"].as_str().unwrap().parse::<jiff::Timestamp>().unwrap(), time);
    let expected = json!({
        "specversion": "1.0", "id": id, "source": orders.name, "type": "order.noted", "time": body["time"],
        "datacontenttype": "application/json", "subject": "order-42", "streamsequence": "1", "dataversion": 1,
        "data": { "n": 7 },
    });
    assert_eq!(body, expected);
    assert_eq!(message.routing_key.as_str(), "order.noted");
    let properties = BasicProperties::default().with_content_type(STRUCTURED.into());
    assert_eq!(message.properties, properties.with_message_id(id.into()).with_delivery_mode(2));
}

async fn metadata_correlation_and_trace_cross_the_wire() {
    let network = Network::new();
    let outsider = Outsider::on(&network).await;
    let (mut notes, mut payments) = (outsider.listen("order.#").await, outsider.listen("payment.#").await);
    let orders = Service::<Db>::producer(&network).await;
    let billing = Service::<Db>::new(network.name_of("billing"), &["billing"], network.config()).await;
    billing.settle().await;
    let mut tx = orders.begin().await.unwrap();
    let append = orders.append(&mut tx, "o", &Noted { n: 1 }).metadata("traceparent", TRACEPARENT);
    let append = append.metadata("correlationid", "request-1").metadata("User Name", "Zoë\0").metadata("id", "mine");
    let id = append.await.unwrap().id.to_string();
    tx.commit().await.unwrap();
    orders.settle().await;
    billing.settle().await;

    let note = notes.next_json().await;
    assert_eq!([&note["id"], &note["traceparent"], &note["correlationid"]], [&id, TRACEPARENT, "request-1"]);
    assert_eq!(note["eventmetadata"], r#"{"User Name":"Zoë\u0000","id":"mine"}"#);
    let arrived = the_only(billing.read("order", "o").imported_from(&orders.name).await.unwrap());
    assert_eq!(arrived.metadata(), the_only(orders.read_all().await.unwrap()).metadata());
    let payment = payments.next_json().await;
    assert_eq!([&payment["correlationid"], &payment["causationid"]], ["request-1", &id]);
}

fn noon() -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_secs(1_769_860_800)
}

/// Asserts that `count` messages became one stream, each with `n` equal to its sequence.
async fn assert_all_read(delivery: &Service<Db>, count: i64) {
    delivery.settle().await;
    assert_eq!(Vec::from_iter(delivery.quarantined().await.into_iter().map(|message| message.reason)), [""; 0]);
    assert_eq!(delivery.handled("notes").await, Vec::from_iter(1..=count));
    for event in delivery.read_all().await.unwrap() {
        assert_eq!((event.stream_id(), event.recorded_at()), ("é 1", noon()), "{event:?}");
    }
}

async fn structured_messages_of_real_clients_are_read() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    let typed = |content_type: &str| BasicProperties::default().with_content_type(content_type.into());
    let plain = |n| with(noted("é 1", n, n), "time", json!("2026-01-31T13:00:00+01:00"));
    let messages = [
        // Python's `cloudevents` 2.2: `core.bindings.rabbitmq`, with a dict and with bytes as the data.
        (typed(STRUCTURED), r#"{"type": "order.noted", "source": "/shop", "subject": "\u00e9 1", "streamsequence": 1, "dataversion": 1, "specversion": "1.0", "id": "a", "time": "2026-01-31T12:00:00Z", "data": {"n": 1}}"#.to_owned()),
        (typed(STRUCTURED), r#"{"type": "order.noted", "source": "/shop", "subject": "\u00e9 1", "streamsequence": 2, "datacontenttype": "application/json", "specversion": "1.0", "id": "b", "time": "2026-01-31T12:00:00Z", "data_base64": "eyJuIjoyfQ=="}"#.to_owned()),
        // Its `v1.conversion`, whose headers are passed on as they are.
        (BasicProperties::default().with_headers(table([("content-type", text(STRUCTURED))])), r#"{"specversion": "1.0", "id": "c", "source": "/shop", "type": "order.noted", "subject": "\u00e9 1", "time": "2026-01-31T12:00:00.000000+00:00", "data": {"n": 3}, "streamsequence": 3}"#.to_owned()),
        // JavaScript's `cloudevents` 10.
        (typed("application/cloudevents+json; charset=utf-8"), r#"{"id":"d","time":"2026-01-31T12:00:00.000Z","type":"order.noted","source":"/shop","specversion":"1.0","subject":"é 1","data":{"n":4},"streamsequence":4,"dataversion":1}"#.to_owned()),
        // Written by hand.
        (BasicProperties::default(), with(plain(5), "dataversion", json!("1")).to_string()),
        (typed("application/json"), format!("\u{feff}{}", with(plain(6), "streamsequence", json!(6.0)))),
    ];
    for (properties, body) in messages {
        outsider.publish("order.noted", properties, body.as_bytes()).await;
    }
    assert_all_read(&delivery, 6).await;
}

async fn binary_messages_of_real_clients_are_read() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    let spellings = [
        // Python's `cloudevents` 2.2: `core.bindings.rabbitmq`, `v1.conversion` and `core.bindings.amqp`.
        ("ce-", text("1"), text("2026-01-31T12:00:00Z"), None),
        ("ce-", AMQPValue::LongInt(2), text("2026-01-31T12:00:00.000000+00:00"), None),
        ("cloudEvents_", AMQPValue::LongLongInt(3), AMQPValue::LongLongInt(1_769_860_800_000), None),
        // JavaScript's `cloudevents` 10.
        ("ce-", AMQPValue::ShortShortInt(4), text("2026-01-31T12:00:00.000Z"), Some("application/json; charset=utf-8")),
        // The prefixes of the AMQP and Kafka bindings.
        ("cloudEvents:", AMQPValue::Double(5.0), AMQPValue::Timestamp(1_769_860_800), Some("application/json")),
        ("ce_", text("6"), text("2026-01-31T12:00:00Z"), Some("application/json")),
    ];
    for (n, (prefix, sequence, time, content_type)) in (1..).zip(spellings) {
        let attributes = [
            ("specversion", text("1.0")),
            ("id", text(&n.to_string())),
            ("source", text("/shop")),
            ("type", text("order.noted")),
            ("subject", text("é 1")),
            ("tenant", text("acme")),
            ("streamsequence", sequence),
            ("time", time),
        ];
        let mut headers = table([("traceparent", text(TRACEPARENT))]);
        for (name, value) in attributes {
            headers.insert(format!("{prefix}{name}").into(), value);
        }
        let properties = content_type.into_iter().fold(BasicProperties::default(), |properties, content_type| properties.with_content_type(content_type.into()));
        outsider.publish("order.noted", properties.with_headers(headers), format!(r#"{{"n": {n}}}"#).as_bytes()).await;
    }
    assert_all_read(&delivery, 6).await;
    for event in delivery.read_all().await.unwrap() {
        assert_eq!(json!(event.metadata()), json!({ "tenant": "acme", "traceparent": TRACEPARENT }));
    }
}
