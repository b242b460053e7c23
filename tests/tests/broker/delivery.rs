//! What goes from one service to another, and what does not.

use eventstore::admin::WaitingState;
use eventstore::{StreamKey, json};
use eventstore_tests::{PATIENCE, Running, until};
use std::time::Duration;

use super::Db;
use crate::events::{Attached, Awkward, Measured, MeasuredV1, Noted, Paid};
use crate::network::Network;
use crate::outsider::{Outsider, SHOP, noted, table, text, with};
use crate::service::{Service, assert_says, the_only};

eventstore_tests::server_tests![
    events_reach_another_service_once_and_in_order,
    only_the_chosen_stream_types_are_published,
    own_events_are_not_handled_twice,
    imported_events_are_not_relayed,
    unknown_events_are_kept,
    imported_streams_do_not_collide_with_local_ones,
    a_handler_loads_the_stream_that_its_imported_event_is_in,
    an_imported_event_prevents_a_timer,
    run_until_idle_publishes_imports_and_handles,
    run_until_idle_ends_while_others_keep_announcing,
    awkward_payloads_arrive_equal_through_upcasters,
    an_event_too_large_for_the_broker_holds_up_only_its_stream,
    a_full_queue_holds_up_no_other_and_catches_up,
    a_full_queue_that_takes_no_events_of_this_service_does_not_stop_it,
    the_relay_outlasts_more_refusals_than_a_connection_has_channels,
];

async fn events_reach_another_service_once_and_in_order() {
    let network = Network::new();
    let orders = Service::<Db>::new(network.name_of("orders"), &[], network.quiet_config()).await;
    let delivery = Service::<Db>::bound_consumer(&network).await;
    let running = [orders.start(), delivery.start()];
    for round in 0..5 {
        orders.note(round * 100..(round + 1) * 100, 7).await;
    }
    delivery.until_noted(0..500, 7).await;
    orders.until_published().await;
    for running in running {
        running.stop().await;
    }
    assert_eq!(delivery.status().await.unwrap().problems, [""; 0]);
}

async fn only_the_chosen_stream_types_are_published() {
    let network = Network::new();
    let mut wire = Outsider::on(&network).await.listen("*.made").await;
    let mut notes = Outsider::on(&network).await.listen("order.#").await;
    let orders = Service::<Db>::new(network.name_of("orders"), &[], network.config().publish_only(["order"])).await;
    orders.add("p", &Paid { n: 1 }).await;
    orders.add("o", &Noted { n: 2 }).await;
    orders.settle().await;
    assert_eq!(notes.numbers(1).await, [2]);
    assert_eq!(orders.relay().await.lag, 0);

    Outsider::on(&network).await.send_bytes("end.made", br#"{"data":{"n":-1}}"#).await;
    assert_eq!(wire.numbers(1).await, [-1]);
}

async fn own_events_are_not_handled_twice() {
    let network = Network::new();
    let service = Service::<Db>::bound_consumer(&network).await;
    service.note(0..3, 1).await;
    service.settle().await;
    // It queues behind the service's own.
    Outsider::on(&network).await.send([noted("last", 1, 3)]).await;
    let _running = service.start();
    service.until_handled("notes", &[0, 1, 2, 3]).await;
    assert_eq!(service.read_all().await.unwrap().len(), 4);
}

async fn imported_events_are_not_relayed() {
    let network = Network::new();
    let outsider = Outsider::on(&network).await;
    let service = Service::<Db>::bound_consumer(&network).await;
    outsider.send([noted("theirs", 1, 1)]).await;
    let mut wire = outsider.listen("order.#").await;
    let _running = service.start();
    service.until_handled("notes", &[1]).await;
    service.add("ours", &Noted { n: 2 }).await;
    assert_eq!(wire.numbers(1).await, [2]);
}

async fn unknown_events_are_kept() {
    let network = Network::new();
    let delivery = Service::<Db>::bound_consumer(&network).await;
    let unknown = with(noted("s", 1, 1), "type", json!("order.invented"));
    let too_new = with(noted("s", 3, 3), "dataversion", json!(7));
    Outsider::on(&network).await.send([unknown, noted("s", 2, 2), too_new]).await;
    delivery.settle().await;

    let stored = delivery.read("order", "s").imported_from(SHOP).await.unwrap();
    let stored: Vec<_> = stored.iter().map(|event| (event.name(), event.version())).collect();
    assert_eq!(stored, [("order.invented", 1), ("order.noted", 1), ("order.noted", 7)]);
    assert_eq!(delivery.handled("notes").await, [2]);
    assert_eq!(the_only(delivery.admin().waiting(None, 10).await.unwrap()).state, WaitingState::AwaitingUpgrade);
}

async fn imported_streams_do_not_collide_with_local_ones() {
    let network = Network::new();
    let (orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::bound_consumer(&network).await);
    delivery.add("same", &Noted { n: 1 }).await;
    orders.add("same", &Noted { n: 2 }).await;
    orders.settle().await;
    Outsider::on(&network).await.send([noted("same", 1, 3)]).await;
    delivery.settle().await;

    assert_eq!(delivery.handled("notes").await, [1, 2, 3]);
    for (source, n) in [(orders.name.as_str(), 2), (SHOP, 3)] {
        let event = the_only(delivery.read("order", "same").imported_from(source).await.unwrap());
        assert_eq!((event.sequence(), event.decode::<Noted>().unwrap().n), (1, n));
    }
    assert_eq!(delivery.add("same", &Noted { n: 4 }).await.sequence, 2);
}

async fn run_until_idle_publishes_imports_and_handles() {
    let network = Network::new();
    let orders = Service::<Db>::new(network.name_of("orders"), &["payments"], network.config()).await;
    let billing = Service::<Db>::new(network.name_of("billing"), &["billing"], network.config()).await;
    billing.settle().await;
    // More than the broker hands out at once.
    orders.note(0..1100, 1).await;
    orders.settle().await;
    billing.settle().await;
    orders.settle().await;
    assert_eq!(orders.handled("payments").await, Vec::from_iter(0..1100));
}

async fn run_until_idle_ends_while_others_keep_announcing() {
    let network = Network::new();
    let chatty = network.config().announce_every(Duration::from_millis(10));
    let orders = Service::<Db>::new(network.name_of("orders"), &[], chatty).await;
    let delivery = Service::<Db>::bound_consumer(&network).await;
    orders.note(0..3, 1).await;
    let _orders = orders.start();
    orders.until_published().await;
    tokio::time::timeout(PATIENCE, delivery.settle()).await.expect("it never became idle");
    assert_eq!(delivery.handled("notes").await, [0, 1, 2]);
}

async fn awkward_payloads_arrive_equal_through_upcasters() {
    let network = Network::new();
    let (orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::bound_consumer(&network).await);
    let stream_id = "a.b #*% '\"\\ 🦀";
    orders.add(stream_id, &MeasuredV1 { old: Awkward::extreme() }).await;
    orders.add(stream_id, &Measured { values: Awkward::extreme() }).await;
    orders.settle().await;
    delivery.settle().await;

    let sent = orders.read("order", stream_id).await.unwrap();
    let arrived = delivery.read("order", stream_id).imported_from(&orders.name).await.unwrap();
    assert_eq!(arrived.len(), 2);
    for (sent, arrived) in sent.iter().zip(arrived) {
        assert_eq!((sent.id(), sent.recorded_at(), sent.payload()), (arrived.id(), arrived.recorded_at(), arrived.payload()));
        // As text, because `-0.0 == 0.0`.
        assert_eq!(format!("{:?}", arrived.decode::<Measured>().unwrap().values), format!("{:?}", Awkward::extreme()));
    }
}

async fn an_event_too_large_for_the_broker_holds_up_only_its_stream() {
    let network = Network::new();
    let (orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::bound_consumer(&network).await);
    let generous = orders.builder_on(orders.db.connect().await, &[]).max_payload_bytes(5 << 20);
    let generous = generous.rabbitmq(network.config()).open().await.unwrap();
    orders.note(0..10, 2).await;
    let mut tx = generous.begin().await.unwrap();
    // The shared broker takes 2 MiB, and this fills an answer to a request for it all by itself.
    generous.append(&mut tx, "large", &Attached { text: "x".repeat(4 << 20) }).await.unwrap();
    generous.append(&mut tx, "large", &Noted { n: -1 }).await.unwrap();
    tx.commit().await.unwrap();
    orders.note(10..20, 2).await;

    let _running = [Running::start(&generous), delivery.start()];
    delivery.until_noted(0..20, 2).await;
    let waiting = the_only(orders.admin().waiting(None, 10).await.unwrap());
    assert_eq!((waiting.stream, waiting.sequence, waiting.queued), (StreamKey::new("order", "large"), 1, 1));
    assert_says(&waiting.reason, "max_message_size");

    let hole = delivery.refused_hole().await;
    assert_eq!((hole.first_sequence, hole.last_sequence, hole.held), (1, 1, 1));
    assert_says(&hole.reason.unwrap(), "max_message_size");
}

async fn a_full_queue_holds_up_no_other_and_catches_up() {
    let network = Network::new();
    let (admin, full) = (Outsider::on(&network).await, network.queue_of("delivery"));
    admin.declare_queue(&full, table([("x-max-length", 10.into()), ("x-overflow", text("reject-publish"))])).await;
    let delivery = Service::<Db>::bound_consumer(&network).await;
    let (mut healthy, orders) = (admin.listen("order.#").await, Service::<Db>::producer(&network).await);
    let _orders = orders.start();
    for numbers in [0..150, 150..300] {
        orders.note(numbers.clone(), 3).await;
        assert_eq!(healthy.numbers(150).await, Vec::from_iter(numbers));
    }
    orders.until_problem("a queue is full").await;
    orders.until_published().await;
    assert_says(&the_only(orders.status().await.unwrap().warnings), " --to 300");
    orders.clock.advance(10 * crate::service::MINUTE);
    let pruned = orders.admin().prune("order", crate::service::MINUTE).dry_run().await.unwrap();
    assert!(pruned.deleted <= 10 && pruned.held_back_by.as_deref() == Some("eventstore.relay"), "{pruned:?}");

    let _delivery = delivery.start();
    delivery.until_noted(0..300, 3).await;
    orders.note(300..301, 3).await;
    assert_eq!(healthy.numbers(1).await, [300]);
    orders.until_healthy().await;
}

async fn a_full_queue_that_takes_no_events_of_this_service_does_not_stop_it() {
    let network = Network::new();
    let (admin, full) = (Outsider::on(&network).await, network.queue_of("full"));
    admin.declare_queue(&full, table([("x-max-length", 0.into()), ("x-overflow", text("reject-publish"))])).await;
    admin.bind(&full, "_eventstore.all").await;
    let (orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::bound_consumer(&network).await);
    orders.note(0..3, 1).await;
    orders.settle().await;
    delivery.settle().await;
    assert_eq!(delivery.handled("notes").await, [0, 1, 2]);
}

async fn the_relay_outlasts_more_refusals_than_a_connection_has_channels() {
    let network = Network::new();
    let (orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::bound_consumer(&network).await);
    let narrow = network.config_through(&format!("{}?channel_max=8", network.url)).announce_every(PATIENCE);
    let generous = orders.builder_on(orders.db.connect().await, &[]).max_payload_bytes(4 << 20);
    let generous = generous.rabbitmq(narrow).retry(eventstore::Retry::fixed(Duration::ZERO, 12)).open().await.unwrap();
    let mut tx = generous.begin().await.unwrap();
    generous.append(&mut tx, "large", &Attached { text: "x".repeat(2 << 20) }).await.unwrap();
    tx.commit().await.unwrap();
    let _running = Running::start(&generous);
    until("the stream is parked", async || orders.relay().await.parked == 1).await;
    orders.note(0..3, 1).await;
    let _delivery = delivery.start();
    delivery.until_noted(0..3, 1).await;
}

#[derive(Default)]
struct Count(i64);

#[eventstore::aggregate(stream = "order")]
impl Count {
    fn noted(&mut self, _: Noted) {
        self.0 += 1;
    }
}

#[derive(Default)]
struct Counter;

#[eventstore::subscriber(name = "counter")]
impl Counter {
    async fn on_attached(&self, event: Attached, cx: &mut eventstore::Context<'_, Db>) -> eventstore::HandlerResult {
        let (id, is_local) = event.text.strip_prefix("local ").map_or((&*event.text, false), |id| (id, true));
        let load = cx.load::<Count>(id);
        let count = if is_local { load.local() } else { load }.await?.state.0;
        sqlx::query("insert into effects (who, stream_id, n) values ('counter', '', $1)").bind(count).execute(cx.conn()).await?;
        Ok(())
    }
}

async fn a_handler_loads_the_stream_that_its_imported_event_is_in() {
    let network = Network::new();
    let (orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::new(network.name_of("delivery"), &["counter"], network.config()).await);
    delivery.settle().await;
    orders.note(0..6, 2).await;
    delivery.add("s1", &Noted { n: 0 }).await;
    for (id, loaded) in [("s0", "s0"), ("s1", "local s1"), ("s1", "s1"), ("other", "s0")] {
        orders.add(id, &Attached { text: loaded.into() }).await;
    }
    orders.settle().await;
    delivery.settle().await;
    assert_eq!(delivery.handled("counter").await, [3, 1]);
    let unclear = delivery.admin().waiting(None, 10).await.unwrap();
    assert_eq!(unclear.len(), 2);
    unclear.iter().for_each(|one| assert_says(&one.reason, "or `.local()`"));
}

async fn an_imported_event_prevents_a_timer() {
    let network = Network::new();
    let (orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::bound_consumer(&network).await);
    let running = [orders.start(), delivery.start()];
    orders.note(0..2, 2).await;
    delivery.until_noted(0..2, 2).await;
    let mut tx = delivery.begin().await.unwrap();
    for id in ["s0", "s1"] {
        let reminder = Attached { text: String::new() };
        delivery.schedule(&mut tx, id, &reminder).after(Duration::from_secs(1)).unless::<Noted>().await.unwrap();
    }
    tx.commit().await.unwrap();
    orders.note(2..3, 2).await;
    delivery.until_noted(0..3, 2).await;
    delivery.clock.advance(Duration::from_secs(1));
    until("no timer waits", async || delivery.status().await.unwrap().timers == 0).await;
    let own = async |id| delivery.read("order", id).await.unwrap().len();
    assert_eq!((own("s0").await, own("s1").await), (0, 1));
    for running in running {
        running.stop().await;
    }
}
