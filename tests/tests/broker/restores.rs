//! Producers and consumers that go back in time.

use std::collections::BTreeSet;

use eventstore::admin::IncidentKind;
use eventstore::{EventId, json};
use eventstore_tests::{Database, Running, assert_error, until};
use lapin::BasicProperties;
use serde_json::Value;

use super::Db;
use crate::network::Network;
use crate::outsider::{Outsider, STRUCTURED, noted, table, text, with};
use crate::service::{MINUTE, Recording, Service, assert_says, the_only};

eventstore_tests::server_tests![
    a_restored_producer_keeps_its_name_and_each_event_takes_effect_once,
    losses_are_named_without_any_new_event_and_only_once,
    new_events_that_the_broker_lost_are_fetched_in_order,
    both_histories_in_one_backlog_take_effect_once,
    events_that_are_gone_on_both_sides_hold_nothing_up,
    a_lost_event_waits_for_the_held_ones_before_it,
    a_lost_event_waits_for_its_own_stream_to_be_confirmed_and_for_no_other,
    a_run_of_lost_events_is_one_branch,
    a_stream_whose_next_event_does_not_fit_is_not_fetched_whole_again_and_again,
    a_stream_that_waits_is_asked_about_before_the_walk_gets_to_it,
    a_recreated_producer_goes_on_after_what_the_consumer_has_pruned,
    a_producer_that_names_no_predecessors_may_go_back_too,
    a_pruned_event_from_the_future_is_still_a_duplicate,
    a_restored_consumer_fetches_what_it_lost,
];

/// `orders` and `delivery` after `0..100`, a backup from then, and the ids of `100..105`, which followed it.
struct Story {
    orders: Service<Db>,
    delivery: Service<Db>,
    backup: Database<Db>,
    lost: BTreeSet<EventId>,
}

/// The last five events are published, and wait in the consumer's queue.
async fn story(network: &Network, streams: i64) -> Story {
    let (orders, delivery) = (Service::<Db>::producer(network).await, Service::<Db>::bound_consumer(network).await);
    orders.note(0..100, streams).await;
    orders.settle().await;
    delivery.settle().await;
    let backup = orders.backup().await;
    orders.note(100..105, streams).await;
    orders.settle().await;
    let lost = orders.read_all().after(100).await.unwrap().iter().map(|event| event.id()).collect();
    Story { orders, delivery, backup, lost }
}

async fn until_settled_with(delivery: &Service<Db>, lost: &BTreeSet<EventId>) {
    until("exactly the lost events are named", async || delivery.lost().await == *lost).await;
    until("no hole is left", async || delivery.holes().await.is_empty()).await;
    assert!(delivery.quarantined().await.is_empty());
}

async fn a_restored_producer_keeps_its_name_and_each_event_takes_effect_once() {
    let network = Network::new();
    let Story { orders, delivery, backup, lost } = story(&network, 2).await;
    delivery.settle().await;
    let renamed = orders.builder_on(backup.pool.clone(), &[]).service("orders-2").rabbitmq(network.config()).open();
    assert_error(renamed.await, &[&orders.name, "also after a restore"]);

    let restored = orders.on(backup, &[], network.config()).await;
    restored.note(105..106, 2).await;
    let _running = [restored.start(), delivery.start()];
    delivery.until_noted(0..106, 2).await;
    restored.note(106..120, 2).await;
    delivery.until_noted(0..120, 2).await;
    until_settled_with(&delivery, &lost).await;
    let problem = the_only(delivery.status().await.unwrap().problems);
    assert_says(&problem, "no longer has 5 event(s)");
    lost.iter().for_each(|id| assert_says(&problem, id.as_str()));
    assert_eq!(delivery.admin().acknowledge(None).await.unwrap(), 5);

    // Everything once more, and then one event, by which time the repeats have been dropped.
    restored.admin().republish(1, None).await.unwrap();
    until("it is published again", async || restored.status().await.unwrap().republishing == 0).await;
    restored.note(120..121, 2).await;
    delivery.until_noted(0..121, 2).await;
    delivery.until_healthy().await;
    assert_eq!(delivery.read("order", "s0").imported_from(&orders.name).await.unwrap().last().unwrap().sequence(), 61);
}

async fn losses_are_named_without_any_new_event_and_only_once() {
    let network = Network::new();
    let Story { orders, delivery, backup, lost } = story(&network, 3).await;
    let running = [orders.start(), delivery.start()];
    delivery.until_noted(0..105, 3).await;
    let [producer, _delivery] = running;
    producer.stop().await;

    let restored = orders.on(backup, &[], network.config()).await;
    let (second_backup, producer) = (restored.backup().await, restored.start());
    until_settled_with(&delivery, &lost).await;
    delivery.admin().acknowledge(None).await.unwrap();
    let next = restored.add("s0", &crate::events::Noted { n: 105 }).await;
    delivery.until_noted(0..106, 3).await;
    producer.stop().await;

    let again = restored.on(second_backup, &[], network.config()).await;
    let _producer = again.start();
    until_settled_with(&delivery, &[next.id].into()).await;
}

async fn new_events_that_the_broker_lost_are_fetched_in_order() {
    // After five, the one that does arrive seems to be the next.
    for unseen in [105..107, 105..110] {
        let network = Network::new();
        let Story { orders, delivery, backup, lost } = story(&network, 1).await;
        delivery.settle().await;
        let restored = orders.on(backup, &[], network.config()).await;
        restored.note(unseen.clone(), 1).await;
        restored.settle().await;
        Outsider::on(&network).await.purge(&network.queue_of("delivery")).await;
        let end = if unseen.end == 110 { 111 } else { unseen.end };
        restored.note(unseen.end..end, 1).await;

        let _running = [restored.start(), delivery.start()];
        delivery.until_noted(0..end, 1).await;
        until_settled_with(&delivery, &lost).await;
    }
}

async fn both_histories_in_one_backlog_take_effect_once() {
    for processes in [1, 3] {
        let network = Network::new();
        let Story { orders, delivery, backup, lost } = story(&network, 1).await;
        let restored = orders.on(backup, &[], network.config()).await;
        restored.note(105..115, 1).await;
        restored.settle().await;
        let mut running = vec![restored.start()];
        for _ in 0..processes {
            running.push(Running::start(&delivery.another(&["notes"], network.config().prefetch(2)).await));
        }
        until("all are handled", async || delivery.handled("notes").await.len() >= 115).await;
        until_settled_with(&delivery, &lost).await;
        let handled = delivery.handled("notes").await;
        let (old, new): (Vec<i64>, Vec<i64>) = handled.iter().partition(|n| **n < 105);
        assert_eq!((old, new), (Vec::from_iter(0..105), Vec::from_iter(105..115)));
        assert!(processes > 1 || handled.is_sorted());
    }
}

async fn events_that_are_gone_on_both_sides_hold_nothing_up() {
    let network = Network::new();
    let Story { orders, delivery, backup, .. } = story(&network, 1).await;
    Outsider::on(&network).await.purge(&network.queue_of("delivery")).await;
    let held = orders.add("s0", &crate::events::Noted { n: 105 }).await;
    orders.settle().await;
    delivery.settle().await;
    assert_eq!(the_only(delivery.holes().await).held, 1);

    let restored = orders.on(backup, &[], network.config()).await;
    let _running = [restored.start(), delivery.start()];
    until_settled_with(&delivery, &[held.id].into()).await;
    restored.note(106..114, 1).await;
    delivery.until_handled("notes", &Vec::from_iter((0..100).chain(105..114))).await;
    let incidents = delivery.admin().incidents(10).await.unwrap();
    assert_says(&incidents.iter().find(|one| one.kind == IncidentKind::NeverArrived).unwrap().message, "101 to 106");
}

async fn a_recreated_producer_goes_on_after_what_the_consumer_has_pruned() {
    let network = Network::new();
    let (orders, delivery) = (Service::<Db>::producer(&network).await, Service::<Db>::bound_consumer(&network).await);
    orders.note(0..4, 1).await;
    orders.settle().await;
    delivery.settle().await;
    delivery.clock.advance(10 * MINUTE);
    assert_eq!(delivery.admin().prune("order", MINUTE).await.unwrap().deleted, 4);

    let recreated = orders.on(Database::new().await, &[], network.config()).await;
    recreated.note(4..10, 1).await;
    let _running = [recreated.start(), delivery.start()];
    delivery.until_noted(0..10, 1).await;
    assert_says(&the_only(delivery.status().await.unwrap().problems), "sequences 1 to 4");
}

async fn a_producer_that_names_no_predecessors_may_go_back_too() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    let old = |n| with(noted("s", n, n), "time", json!(format!("2026-01-01T00:00:0{n}Z")));
    let new = |n| with(with(noted("s", n, n + 10), "id", json!(format!("new-{n}"))), "time", json!(format!("2026-01-02T00:00:0{n}Z")));
    let sent = [old(1), old(2), old(3), new(2), old(3), new(4), new(3), new(2), old(2)];
    outsider.send(sent.map(|event| with(event, "source", json!("shop")))).await;
    delivery.settle().await;
    assert_eq!(delivery.handled("notes").await, [1, 2, 3, 12, 13, 14]);
    assert_eq!(Vec::from_iter(delivery.lost().await.iter().map(EventId::as_str)), ["s-2", "s-3"]);
    assert!(delivery.holes().await.is_empty() && delivery.quarantined().await.is_empty());

    // A source that is no service's name does not go back: its stream goes on past a conflict.
    outsider.send([old(1), old(2), new(1), old(3)]).await;
    delivery.settle().await;
    assert_eq!(delivery.handled("notes").await[6..], [1, 2, 3]);
    assert_says(&the_only(delivery.quarantined().await).reason, "conflict: sequence 1");
}

async fn a_pruned_event_from_the_future_is_still_a_duplicate() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    let dated = |n, year: u32| with(with(noted("s", n, n), "source", json!("shop")), "time", json!(format!("{year}-01-01T00:00:00Z")));
    for pruned in [2, 0] {
        outsider.send([dated(1, 2900), dated(2, 2020)]).await;
        delivery.settle().await;
        assert_eq!(delivery.admin().prune("order", MINUTE).await.unwrap().deleted, pruned);
    }
    assert_eq!(delivery.handled("notes").await, [1, 2]);
}

async fn a_restored_consumer_fetches_what_it_lost() {
    let network = Network::new();
    let Story { orders, delivery, .. } = story(&network, 2).await;
    let backup = delivery.backup().await;
    let _orders = orders.start();
    let running = delivery.start();
    delivery.until_noted(0..105, 2).await;
    running.stop().await;

    let restored = delivery.on(backup, &["notes"], network.config()).await;
    assert_eq!(restored.handled("notes").await.len(), 100);
    let _restored = restored.start();
    restored.until_noted(0..105, 2).await;
    restored.until_healthy().await;
}

async fn a_lost_event_waits_for_the_held_ones_before_it() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    outsider.send([1, 3, 5].map(|n| noted("s", n, n))).await;
    delivery.settle().await;
    // The producer has disowned the higher one long ago, and has yet to answer about the lower.
    let disown = |sequence: i64| format!("update eventstore_held set lost_at = 1 where sequence = {sequence}; update eventstore_holes set through_sequence = 1");
    for (sequence, handled) in [(5, &[1][..]), (3, &[1, 3, 5])] {
        Db::sql(&delivery.db.pool, &disown(sequence)).await;
        delivery.settle().await;
        assert_eq!(delivery.handled("notes").await, handled);
    }
}

const DISOWN_ALL: &str = "update eventstore_held set lost_at = 1; update eventstore_holes set through_sequence = 1";

async fn a_lost_event_waits_for_its_own_stream_to_be_confirmed_and_for_no_other() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    let dated = |stream: &str, sequence, n| with(noted(stream, sequence, n), "time", json!(format!("2026-01-01T00:00:0{sequence}Z")));
    for (stream, n) in [("old", 1), ("middle", 2), ("new", 3)] {
        outsider.send([dated(stream, 1, n), dated(stream, 5, 10 * n)]).await;
        delivery.settle().await;
    }
    Db::sql(&delivery.db.pool, "insert into eventstore_confirmations (source, after_position, through_position, position) values ('/shop', 2, 2, 9)").await;
    Db::sql(&delivery.db.pool, DISOWN_ALL).await;
    for (after, through, released) in [(2, 2, &[][..]), (1, 2, &[20]), (1, 3, &[20, 30]), (0, 3, &[20, 30, 10])] {
        Db::sql(&delivery.db.pool, &format!("update eventstore_confirmations set after_position = {after}, through_position = {through}")).await;
        delivery.settle().await;
        assert_eq!(delivery.handled("notes").await[3..], *released);
    }
    assert!(delivery.holes().await.is_empty());
}

async fn a_run_of_lost_events_is_one_branch() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    // More than are released at once.
    outsider.send([1].into_iter().chain(10..610).map(|n| noted("s", n, n))).await;
    delivery.settle().await;
    Db::sql(&delivery.db.pool, DISOWN_ALL).await;
    delivery.settle().await;
    outsider.send([noted("s", 2, 2), noted("s", 300, 300), noted("s", 609, 609)]).await;
    delivery.settle().await;
    assert_eq!(delivery.handled("notes").await, Vec::from_iter([1].into_iter().chain(10..610).chain([2])));
    assert_eq!((delivery.lost().await.len(), delivery.holes().await.len()), (600, 0));
    assert_eq!(Db::number(&delivery.db.pool, "select count(*) from eventstore_branches").await, 2, "the run, and what follows it");
}

async fn a_stream_whose_next_event_does_not_fit_is_not_fetched_whole_again_and_again() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    let mut shop = outsider.listen("_eventstore.to.shop").await;
    let send = async |n: i64, id: &str, previous: &str| {
        let event = with(with(noted("s", n, n), "source", json!("shop")), "id", json!(id));
        let properties = BasicProperties::default().with_content_type(STRUCTURED.into()).with_headers(table([("eventstore-previous-id", text(previous))]));
        outsider.publish("order.noted", properties, event.to_string().as_bytes()).await;
    };
    let mut next_range = async || loop {
        let data = shop.next_json().await["data"].take();
        if data["kind"] == "resend" {
            outsider.tell("shop", &delivery.name, json!({ "kind": "resent", "unsent": [], "unfinished": [], "refused": [] })).await;
            break (data["ranges"][0][1].as_i64().unwrap(), data["ranges"][0][2].as_i64().unwrap());
        }
    };
    let mut all = outsider.listen("_eventstore.all").await;
    let _running = delivery.start();
    assert_eq!(all.next_json().await["data"]["kind"], "hello");
    outsider.send([with(noted("s", 1, 1), "source", json!("shop"))]).await;
    send(900, "s-900", "s-899").await;
    assert_eq!(next_range().await, (1, 900));
    send(2, "other-2", "other-1").await;
    assert!(next_range().await == (1, 2) || next_range().await == (1, 2));

    Db::sql(&delivery.db.pool, "update eventstore_holes set ask_at = ask_at + 500000000").await;
    send(2, "s-2", "s-1").await;
    assert_eq!(next_range().await, (2, 900));
}

async fn a_stream_that_waits_is_asked_about_before_the_walk_gets_to_it() {
    let network = Network::new();
    let (outsider, delivery) = (Outsider::on(&network).await, Service::<Db>::bound_consumer(&network).await);
    let from_shop = |stream: &str, n: i64| with(noted(stream, n, n), "source", json!("shop"));
    outsider.send((1..=3).map(|n| from_shop("s", n)).chain((1..=2100).map(|n| from_shop("busy", n)))).await;
    let properties = BasicProperties::default().with_content_type(STRUCTURED.into()).with_headers(table([("eventstore-previous-id", text("other-3"))]));
    outsider.publish("order.noted", properties, from_shop("s", 4).to_string().as_bytes()).await;
    delivery.settle().await;

    let (mut shop, mut all) = (outsider.listen("_eventstore.to.shop").await, outsider.listen("_eventstore.all").await);
    let mut next = async |is_wanted: &dyn Fn(&Value) -> bool| loop {
        let data = shop.next_json().await["data"].take();
        if is_wanted(&data) {
            break data;
        }
    };
    let _running = delivery.start();
    while all.next_json().await["data"]["kind"] != "hello" {}
    let head = json!({ "position": 9000, "anchor": null });
    outsider.tell("shop", &delivery.name, json!({ "kind": "head", "head": head })).await;
    let check = next(&|data| data["kind"] == "check").await;
    assert_eq!((&check["after"], &check["through"]), (&json!(103), &json!(2103)));

    // The producer went back to the stream's first event.
    let is_gone = |claim: &&Value| claim["stream"][1] == "s" && claim["stored_as"].as_i64() > Some(1);
    let gone = Vec::from_iter(check["events"].as_array().unwrap().iter().filter(is_gone).map(|claim| with(claim.clone(), "is_lost", json!(true))));
    assert_eq!(gone.len(), 2);
    let answer = json!({
        "kind": "checked", "known": check["known"], "after": 103, "through": 2103, "is_same_log": true, "head": head,
        "corrections": gone, "heads": [[["order", "s"], 4]],
    });
    outsider.tell("shop", &delivery.name, answer).await;
    let check = next(&|data| data["kind"] == "check" && data["known"] == head).await;
    assert_eq!((&check["after"], &check["through"]), (&json!(0), &json!(103)), "losses elsewhere do not hold up the walk");
    let hole = the_only(delivery.holes().await);
    assert_eq!((delivery.lost().await.len(), hole.first_sequence, hole.last_sequence), (2, 2, 3));
}
