//! An erasure reaches every service that has a copy.

use eventstore::{Personal, StreamKey, Value, json};
use eventstore_tests::{assert_error, until};

use super::Db;
use crate::events::{Attached, Sealed, SealedV1, Signed};
use crate::network::Network;
use crate::outsider::{Outsider, SHOP, noted, with};
use crate::service::{Service, the_only};

eventstore_tests::server_tests![
    one_of_two_guests_is_erased_in_two_services_and_never_reaches_a_latecomer,
    a_consumer_that_was_down_or_lost_its_queue_erases_too,
    another_language_takes_part_and_the_erasure_may_come_first,
    held_and_quarantined_messages_keep_nothing,
    a_readmitted_subject_reaches_other_services_and_is_erased_there_again,
    an_erasure_reaches_other_services_for_values_that_only_an_upcaster_wraps,
    blanking_reaches_a_held_event,
];

const ANN: &str = "Annabelle";
const BOB: &str = "Bobbington";

async fn consumer(network: &Network, name: &str, subscribers: &[&str]) -> Service<Db> {
    let service = Service::new(network.name_of(name), subscribers, network.config()).await;
    service.settle().await;
    service
}

async fn sign(service: &Service<Db>) {
    for (subject, name) in [("a", ANN), ("b", BOB)] {
        service.add("s", &Signed { by: Personal::new(subject, name.to_owned()) }).await;
    }
}

async fn names(service: &Service<Db>, source: &str) -> Vec<String> {
    let events = service.read("order", "s").imported_from(source).await.unwrap();
    events.iter().map(|event| event.decode::<Signed>().unwrap().by.into_inner().unwrap_or("?".to_owned())).collect()
}

async fn until_names(service: &Service<Db>, source: &str, expected: &[&str]) {
    until(&format!("the names are {expected:?}"), async || names(service, source).await == expected).await;
}

async fn keys_of_ann(service: &Service<Db>) -> Vec<String> {
    sqlx::query_scalar("select key from eventstore_keys where subject = 'a' and key is not null").fetch_all(&service.db.pool).await.unwrap()
}

fn signed(sequence: i64, subject: &str, name: &str) -> Value {
    let data = json!({ "by": { "__personal__": { "subject": subject, "value": name } } });
    with(with(noted("s", sequence, 0), "type", json!("order.signed")), "data", data)
}

async fn erase_from_outside(outsider: &Outsider, subject: &str) {
    let event = json!({ "specversion": "1.0", "id": format!("erased-{subject}"), "source": SHOP, "type": "_subject.erased", "subject": subject, "data": { "subject": subject } });
    outsider.send_bytes("_subject.erased", event.to_string().as_bytes()).await;
}

async fn one_of_two_guests_is_erased_in_two_services_and_never_reaches_a_latecomer() {
    let network = Network::new();
    let (orders, delivery) = (Service::<Db>::producer(&network).await, consumer(&network, "delivery", &["signatures", "erasures"]).await);
    let _running = [orders.start(), delivery.start()];
    sign(&orders).await;
    delivery.until_handled("signatures", &[9, 10]).await;
    let keys = [the_only(keys_of_ann(&orders).await), the_only(keys_of_ann(&delivery).await)];
    assert_ne!(keys[0], keys[1]);
    // Its own subject of that name is somebody else.
    sign(&delivery).await;
    until("both have each other's events", async || delivery.relay().await.lag == 0).await;

    orders.admin().erase("a", None).await.unwrap();
    delivery.until_handled("erasures", &[1]).await;
    assert_eq!([names(&delivery, &orders.name).await, names(&delivery, "").await], [["?", BOB], [ANN, BOB]]);
    delivery.admin().erase("a", None).await.unwrap();

    let late = consumer(&network, "late", &["signatures"]).await;
    let _late = late.start();
    until("it has both histories", async || late.handled("signatures").await.len() == 4).await;
    assert!(!late.handled("signatures").await.contains(&9));
    assert_eq!(names(&late, &orders.name).await, ["?", BOB]);
    for service in [&orders, &delivery, &late] {
        for text in [ANN, BOB, &keys[0], &keys[1]] {
            assert!(!service.db.holds(text).await, "{} holds {text}", service.name);
        }
    }
}

async fn a_consumer_that_was_down_or_lost_its_queue_erases_too() {
    for loses_its_queue in [false, true] {
        let network = Network::new();
        let (orders, delivery) = (Service::<Db>::producer(&network).await, consumer(&network, "delivery", &["signatures"]).await);
        let (_orders, running) = (orders.start(), delivery.start());
        sign(&orders).await;
        delivery.until_handled("signatures", &[9, 10]).await;
        running.stop().await;
        orders.admin().erase("a", None).await.unwrap();
        orders.until_published().await;
        if loses_its_queue {
            Outsider::on(&network).await.delete_queue(&network.queue_of("delivery")).await;
        }
        let _delivery = delivery.start();
        until_names(&delivery, &orders.name, &["?", BOB]).await;
    }
}

async fn another_language_takes_part_and_the_erasure_may_come_first() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, consumer(&network, "delivery", &["signatures"]).await);
    let _delivery = delivery.start();
    erase_from_outside(&outsider, "a").await;
    let nameless = json!({ "specversion": "1.0", "id": "x", "source": SHOP, "type": "_subject.erased", "partitionkey": "b" });
    outsider.send([nameless, signed(1, "a", ANN), signed(2, "b", BOB)]).await;
    delivery.until_handled("signatures", &[0, 10]).await;
    erase_from_outside(&outsider, "b").await;
    until_names(&delivery, SHOP, &["?", "?"]).await;

    let mut listener = outsider.listen("order.signed").await;
    delivery.admin().erase("b", None).await.unwrap();
    sign(&delivery).await;
    assert_eq!(listener.next_json().await["data"], signed(1, "a", ANN)["data"]);
    assert_eq!(listener.next_json().await["data"], json!({ "by": { "__personal__": { "subject": "b", "erased": true } } }));
}

async fn held_and_quarantined_messages_keep_nothing() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, consumer(&network, "delivery", &["signatures"]).await);
    let _delivery = delivery.start();
    outsider.send([signed(2, "a", ANN), with(signed(3, "a", ANN), "id", Value::Null)]).await;
    until("one is held and one refused", async || delivery.holes().await.len() == 1 && delivery.quarantined().await.len() == 1).await;
    assert!(!delivery.db.holds(ANN).await);
    assert_eq!(delivery.admin().held_about("a").await.unwrap().len(), 2);
    let cut_off = signed(4, "a", ANN).to_string();
    outsider.send_bytes("order.signed", cut_off.trim_end_matches('}').as_bytes()).await;
    let encoded = base64::Engine::encode(&base64::engine::general_purpose::STANDARD, signed(5, "a", ANN)["data"].to_string());
    outsider.send([with(with(signed(5, "a", ANN), "data", Value::Null), "data_base64", json!(encoded))].map(|event| with(event, "id", Value::Null))).await;
    until("they are refused too", async || delivery.quarantined().await.len() == 3).await;
    let cut_off = delivery.quarantined().await[1].id;
    assert!(String::from_utf8(delivery.admin().quarantined_body(cut_off).await.unwrap()).unwrap().contains(ANN));
    assert!(!delivery.db.holds(ANN).await && !delivery.db.holds(&encoded).await);

    erase_from_outside(&outsider, "a").await;
    outsider.send([signed(1, "b", BOB)]).await;
    delivery.until_handled("signatures", &[10, 0]).await;
    assert!(!delivery.db.holds(ANN).await);
    assert_error(delivery.admin().quarantined_body(cut_off).await, &["has been erased"]);
}

async fn a_readmitted_subject_reaches_other_services_and_is_erased_there_again() {
    let network = Network::new();
    let (orders, delivery) = (Service::<Db>::producer(&network).await, consumer(&network, "delivery", &["signatures"]).await);
    let _running = [orders.start(), delivery.start()];
    sign(&orders).await;
    orders.admin().erase("a", None).await.unwrap();
    let mut tx = orders.begin().await.unwrap();
    orders.readmit(&mut tx, "a").await.unwrap();
    tx.commit().await.unwrap();
    sign(&orders).await;

    let late = consumer(&network, "late", &["signatures"]).await;
    let _late = late.start();
    for service in [&delivery, &late] {
        until_names(service, &orders.name, &["?", BOB, ANN, BOB]).await;
    }
    late.admin().erase("a", Some(&orders.name)).await.unwrap();
    assert_eq!(names(&late, &orders.name).await, ["?", BOB, "?", BOB]);
    orders.admin().erase("a", None).await.unwrap();
    until_names(&delivery, &orders.name, &["?", BOB, "?", BOB]).await;
}

async fn an_erasure_reaches_other_services_for_values_that_only_an_upcaster_wraps() {
    let network = Network::new();
    let orders = Service::<Db>::producer(&network).await;
    let _orders = orders.start();
    orders.add("s", &SealedV1 { clerk: 7, by: ANN.to_owned() }).await;
    let late = consumer(&network, "late", &["signatures"]).await;
    let stored = async |service: &Service<Db>| service.read("order", "s").imported_from(&orders.name).await.unwrap();
    let running = late.start();
    until("it has the event", async || stored(&late).await.len() == 1).await;
    running.stop().await;
    orders.admin().erase("clerk-7", None).await.unwrap();
    orders.until_published().await;
    Outsider::on(&network).await.delete_queue(&network.queue_of("late")).await;

    let _late = late.start();
    until("it reads as erased", async || stored(&late).await[0].decode::<Sealed>().unwrap().by.get().is_none()).await;
    assert_eq!(late.admin().held_about("clerk-7").await.unwrap()[0].clear_fields, ["/by"]);
    assert_eq!(late.admin().blank_erased().await.unwrap().events, 1);

    // The producer still stores the text, and hands it to nobody.
    let latest = consumer(&network, "latest", &["signatures"]).await;
    let _latest = latest.start();
    until("it has the event", async || stored(&latest).await.len() == 1).await;
    assert!(orders.db.holds(ANN).await && !latest.db.holds(ANN).await);
}

async fn blanking_reaches_a_held_event() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, consumer(&network, "delivery", &["signatures"]).await);
    let _delivery = delivery.start();
    outsider.send([with(with(noted("s", 2, 0), "type", json!("order.attached")), "data", json!({ "text": ANN }))]).await;
    until("it is held", async || delivery.holes().await.len() == 1).await;
    let stream = StreamKey::new("order", "s").imported_from(SHOP);
    assert_eq!(delivery.admin().blank(&stream, None, &["/text"]).await.unwrap(), 1);
    outsider.send([signed(1, "b", BOB)]).await;
    let stored = async || delivery.read("order", "s").imported_from(SHOP).await.unwrap();
    until("both are stored", async || stored().await.len() == 2).await;
    assert_eq!(stored().await[1].decode::<Attached>().unwrap().text, "");
}
