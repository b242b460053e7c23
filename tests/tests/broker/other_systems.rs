//! Messages of systems that were not written for this library.

use eventstore::{Locator, PlainJson, Value, json};
use eventstore_tests::assert_error;
use lapin::BasicProperties;

use super::Db;
use crate::events::{Commented, Noted, PullOpened};
use crate::network::Network;
use crate::outsider::{Outsider, SHOP, noted, table, text, with};
use crate::service::{Recording, Service, assert_says, the_only};

eventstore_tests::server_tests![
    a_wire_type_is_bound_exactly_and_lands_in_its_declared_stream_type,
    a_wire_type_goes_out_and_a_latecomer_catches_up,
    what_was_imported_under_a_wire_type_before_still_reads,
    the_stream_is_the_subject_or_the_partition_key_or_the_source,
    text_is_a_string_and_binary_data_is_quarantined,
    a_batch_is_read_event_by_event,
    a_stream_id_with_a_line_break_and_the_trace_cross_the_wire,
    plain_json_is_mapped_deduplicated_and_upcast,
    a_mapping_that_cannot_work_is_refused,
    the_manuals_python_programs_send_and_receive,
];

const OPENED: &str = "com.example.pull.opened";
const COMMENT: &str = "urn:x/new-comment";
const TRACEPARENT: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

fn event(kind: &str, id: &str, data: Value) -> Value {
    json!({ "specversion": "1.0", "id": id, "source": SHOP, "type": kind, "data": data })
}

async fn puller(network: &Network) -> (Outsider, Service<Db>) {
    let service = Service::new(network.name_of("puller"), &["pulls"], network.config()).await;
    service.settle().await;
    (Outsider::on(network).await, service)
}

async fn a_wire_type_is_bound_exactly_and_lands_in_its_declared_stream_type() {
    let network = Network::new();
    let (outsider, service) = puller(&network).await;
    for key in ["com.example.pull.closed", "com.example.pull.opened.again", "pull.other"] {
        assert!(!outsider.is_routed(key).await, "{key}");
    }
    for message in [event(OPENED, "1", json!({ "number": 1 })), with(event(OPENED, "2", json!({ "n": 2 })), "dataversion", json!(2)), event(COMMENT, "3", Value::Null)] {
        outsider.send_bytes(message["type"].as_str().unwrap(), message.to_string().as_bytes()).await;
    }
    service.settle().await;
    assert_eq!(service.handled("pulls").await, [1, 2]);
    let stream = service.read("pull", SHOP).imported_from(SHOP).await.unwrap();
    assert_eq!(Vec::from_iter(stream.iter().map(|event| event.name())), ["pull.opened", "pull.opened", "pull.commented"]);
}

async fn a_wire_type_goes_out_and_a_latecomer_catches_up() {
    let network = Network::new();
    let (mut wire, orders) = (Outsider::on(&network).await.listen(OPENED).await, Service::<Db>::producer(&network).await);
    let _orders = orders.start();
    orders.add("p", &PullOpened { n: 1 }).await;
    orders.add("p", &Commented(json!("hi"))).await;
    assert_eq!(wire.next_json().await["type"], OPENED);
    orders.until_published().await;
    let (_, late) = puller(&network).await;
    let _late = late.start();
    orders.add("p", &PullOpened { n: 2 }).await;
    late.until_handled("pulls", &[1, 2]).await;
    assert_eq!(late.read("pull", "p").imported_from(&orders.name).await.unwrap().len(), 3);
}

async fn what_was_imported_under_a_wire_type_before_still_reads() {
    let network = Network::new();
    let (_, service) = puller(&network).await;
    service.add("p", &PullOpened { n: 5 }).await;
    Db::sql(&service.db.pool, &format!("update eventstore_events set name = '{OPENED}', stream_type = 'com', source = 'old'")).await;
    service.settle().await;
    assert_eq!(service.handled("pulls").await, [5]);
}

async fn the_stream_is_the_subject_or_the_partition_key_or_the_source() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    let mut random = fastrand::Rng::with_seed(1);
    let [long, longest, huge] = [341, 1280, 3000].map(|length| String::from_iter((0..length).map(|_| random.alphanumeric())));
    let cases = [(Value::Null, Value::Null), (json!(""), json!("key")), (json!(long), json!("key")), (json!(longest), Value::Null), (json!(huge), Value::Null)];
    for (n, (subject, key)) in cases.into_iter().enumerate() {
        let message = with(with(event("order.noted", &n.to_string(), json!({ "n": n })), "subject", subject), "partitionkey", key);
        outsider.send([message.clone(), message]).await;
    }
    delivery.settle().await;
    assert_eq!(delivery.handled("notes").await, [0, 1, 2, 3, 4]);
    let events = delivery.read_all().await.unwrap();
    assert_eq!(Vec::from_iter(events[..4].iter().map(|event| event.stream_id())), [SHOP, "key", &long, &longest]);
    assert!(events[4].stream_id().starts_with(&huge[..200]) && events[4].metadata()["subject"] == huge);
}

async fn text_is_a_string_and_binary_data_is_quarantined() {
    let network = Network::new();
    let (outsider, service) = puller(&network).await;
    let bodies: [(&str, &[u8]); 7] = [
        ("text/xml", b"<a/>"),
        ("text/plain", b"12"),
        ("application/json", b"unquoted"),
        ("text/plain", b"{\"a\":1}"),
        ("application/json", b"{\"a\":"),
        ("image/png", b"\x89PNG"),
        ("application/octet-stream", b"abc"),
    ];
    for (id, (content_type, body)) in bodies.into_iter().enumerate() {
        // As Knative sends them.
        let headers = [("specversion", "1.0"), ("id", &id.to_string()), ("source", SHOP), ("type", COMMENT), ("subject", ""), ("time", "2026-01-31 12:00:00 +0000 UTC")];
        let properties = BasicProperties::default().with_content_type(content_type.into()).with_headers(table(headers.map(|(name, value)| (name, text(value)))));
        outsider.publish(COMMENT, properties, body).await;
    }
    let encoded = with(with(event(COMMENT, "e", Value::Null), "data_base64", json!("aGk=")), "datacontenttype", json!("text/plain"));
    outsider.send_bytes(COMMENT, encoded.to_string().as_bytes()).await;
    service.settle().await;

    let events = service.read_all().await.unwrap();
    let read = Vec::from_iter(events.iter().map(|event| (event.decode::<Commented>().unwrap().0, event.metadata().get("datacontenttype"))));
    assert_eq!(json!(read), json!([["<a/>", "text/xml"], ["12", "text/plain"], ["unquoted", "application/json"], [{ "a": 1 }, null], ["hi", "text/plain"]]));
    let kept = service.quarantined().await;
    assert_eq!(kept.len(), 3);
    kept.iter().zip(["not JSON", "binary", "binary"]).for_each(|(message, reason)| assert_says(&message.reason, reason));
}

async fn a_batch_is_read_event_by_event() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    let batch = json!([noted("s", 1, 1), with(noted("s", 9, 9), "id", Value::Null), noted("s", 2, 2)]);
    for body in [batch.clone(), json!([]), batch, json!(vec![0; 10_001])] {
        let properties = BasicProperties::default().with_content_type("application/cloudevents-batch+json".into());
        outsider.publish("order.noted", properties, body.to_string().as_bytes()).await;
    }
    delivery.settle().await;
    assert_eq!(delivery.handled("notes").await, [1, 2]);
    let reasons = Vec::from_iter(delivery.quarantined().await.into_iter().map(|message| message.reason));
    assert_eq!(reasons, ["the attribute `id` is missing", "a batch must be a JSON list of at most 10000 events"]);

    // As format 1 would have left it.
    let (batch, id) = (json!([noted("s", 3, 3)]).to_string().into_bytes(), delivery.quarantined().await[1].id);
    sqlx::query("update eventstore_quarantine set body = $1 where id = $2").bind(batch).bind(id).execute(&delivery.db.pool).await.unwrap();
    delivery.admin().retry_quarantined(Some(id)).await.unwrap();
    delivery.settle().await;
    assert_eq!(delivery.handled("notes").await, [1, 2, 3]);
}

async fn a_stream_id_with_a_line_break_and_the_trace_cross_the_wire() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    let (mut wire, orders) = (outsider.listen("order.#").await, Service::<Db>::producer(&network).await);
    let mut tx = orders.begin().await.unwrap();
    orders.append(&mut tx, "a\nb%0A\u{85}", &Noted { n: 1 }).metadata("traceparent", TRACEPARENT).metadata("correlationid", "\u{7f}").await.unwrap();
    tx.commit().await.unwrap();
    orders.settle().await;
    let message = wire.next().await;
    assert_eq!(message.properties.headers().as_ref().unwrap().inner()["traceparent"], text(TRACEPARENT));
    let body: Value = serde_json::from_slice(&message.data).unwrap();
    assert_eq!([&body["subject"], &body["eventmetadata"]], ["a%0Ab%0A%C2%85", r#"{"correlationid":"\u007f"}"#]);

    let traced = BasicProperties::default().with_headers(table([("traceparent", text(TRACEPARENT))]));
    outsider.publish("order.noted", traced, noted("s", 1, 2).to_string().as_bytes()).await;
    delivery.settle().await;
    let arrived = delivery.read_all().await.unwrap();
    assert_eq!((arrived[0].stream_id(), arrived[0].correlation_id()), ("a\nb%0A\u{85}", Some("\u{7f}")));
    assert_eq!(arrived[1].metadata()["traceparent"], TRACEPARENT);
}

async fn plain_json_is_mapped_deduplicated_and_upcast() {
    let (network, elsewhere) = (Network::new(), Network::new());
    let (near, far) = (Outsider::on(&network).await, Outsider::on(&elsewhere).await);
    let by_key = PlainJson::new("hub", &elsewhere.exchange, ["com.*.pull.#"]).stream_id(Locator::header("repo"));
    let by_body = PlainJson::new("shop", &network.exchange, ["legacy"]).name(Locator::property("type")).stream_id(Locator::json("/n")).message_id(Locator::json("/id"));
    let service = Service::<Db>::new(network.name_of("puller"), &["pulls", "notes"], network.config().plain_json(by_key).plain_json(by_body)).await;
    service.settle().await;

    let marked = json!({ "__normalizer__": { "name": "pull", "version": "2" }, "n": 2 });
    for (id, body) in [("1", json!({ "number": 1 })), ("1", json!({ "number": 1 })), ("2", marked), ("", json!({ "number": 3 })), ("", json!({ "number": 3 }))] {
        let properties = BasicProperties::default().with_message_id(id.into()).with_headers(table([("repo", text("r"))]));
        far.publish(OPENED, properties, body.to_string().as_bytes()).await;
    }
    for body in [r#"{"id":"a","n":7}"#, r#"{"id":"a","n":7}"#, r#"{"n":8}"#] {
        near.publish("legacy", BasicProperties::default().with_type("order.noted".into()), body.as_bytes()).await;
    }
    service.settle().await;
    assert_eq!((service.handled("pulls").await, service.handled("notes").await), (vec![1, 2, 3, 3], vec![7]));
    assert_eq!(service.read("pull", "r").imported_from("hub").await.unwrap().len(), 4);
    assert_eq!(service.read("order", "7").imported_from("shop").await.unwrap().len(), 1);
    assert_says(&the_only(service.quarantined().await).reason, "\"/id\" in the body gives no message id");
}

async fn a_mapping_that_cannot_work_is_refused() {
    let network = Network::new();
    let service = Service::<Db>::producer(&network).await;
    let mapping = || PlainJson::new("shop", format!("{}-missing", network.exchange), ["#"]);
    let open = async |mapping| service.builder_on(service.db.pool.clone(), &[]).rabbitmq(network.config().plain_json(mapping)).open().await;
    assert_error(open(mapping().name(Locator::json("type"))).await, &["no JSON pointer"]);
    assert_error(open(mapping().name(Locator::property("kind"))).await, &["none of the AMQP properties"]);
    assert_error(open(mapping()).await.unwrap().run_until_idle().await, &["-missing"]);
}

/// The manual's program that begins with `comment`, on this network.
fn python(network: &Network, comment: &str) -> tokio::process::Command {
    let mut blocks = include_str!("../../../docs/rabbitmq.md").split("```python\n");
    let program = blocks.find(|block| block.starts_with(comment)).unwrap().split("```").next().unwrap();
    assert!(program.lines().count() <= 11);
    let has_pika = |python: &&str| std::process::Command::new(python).args(["-c", "import pika"]).output().is_ok_and(|ran| ran.status.success());
    let mut command = tokio::process::Command::new(["python3", "/usr/bin/python3"].into_iter().find(has_pika).expect("run: scripts/server install pika"));
    let program = program.replace("\"eventstore\"", &format!("{:?}", network.exchange)).replace("\"mailer\"", &format!("{:?}", network.queue_of("mailer")));
    command.args(["-u", "-c", &program]).env("AMQP_URL", &network.url).kill_on_drop(true);
    command
}

async fn the_manuals_python_programs_send_and_receive() {
    use tokio::io::AsyncBufReadExt;
    let network = Network::new();
    let delivery = Service::<Db>::bound_consumer(&network).await;
    assert!(python(&network, "# Producer").status().await.unwrap().success());
    delivery.settle().await;
    assert_eq!(delivery.handled("notes").await, [7]);

    let mut consumer = python(&network, "# Consumer").stdout(std::process::Stdio::piped()).spawn().unwrap();
    let (mut lines, _running) = (tokio::io::BufReader::new(consumer.stdout.take().unwrap()).lines(), delivery.start());
    // Nothing tells when its queue is bound.
    let append = async {
        loop {
            delivery.add("order-1", &Noted { n: 8 }).await;
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        }
    };
    let line = tokio::select! { line = tokio::time::timeout(eventstore_tests::PATIENCE, lines.next_line()) => line, never = append => never };
    assert_eq!(line.unwrap().unwrap().unwrap(), "order.noted order-1 {'n': 8}");
}
