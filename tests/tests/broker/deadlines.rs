//! Timers between services: one that an imported event prevents, and one that fires again after a restore.

use eventstore::admin::Finding;
use eventstore::aggregate;
use eventstore_tests::{Proxy, Running, until};
use futures_util::{StreamExt, TryStreamExt};

use super::Db;
use crate::events::{Attached, Noted};
use crate::network::Network;
use crate::outsider::{Outsider, noted};
use crate::service::{MINUTE, Service, assert_says, the_only};

eventstore_tests::server_tests![
    a_service_that_was_down_takes_in_the_payments_before_its_deadlines,
    without_a_broker_a_deadline_waits_for_a_bounded_time_that_status_shows,
    a_deadline_waits_for_the_hole_in_its_stream,
    a_timer_that_fires_again_after_a_restore_takes_effect_once,
];

/// In a minute, unless something is noted.
async fn set_deadlines(service: &Service<Db>, streams: i64) {
    let mut tx = service.begin().await.unwrap();
    for stream in 0..streams {
        let expiry = Attached { text: "expired".to_owned() };
        service
            .schedule(&mut tx, &format!("s{stream}"), &expiry)
            .after(MINUTE)
            .unless::<Noted>()
            .await
            .unwrap();
    }
    tx.commit().await.unwrap();
}

async fn expired(service: &Service<Db>) -> Vec<String> {
    let all = service.read_all().await.unwrap();
    all.iter().filter(|event| event.is::<Attached>()).map(|event| event.stream_id().to_owned()).collect()
}

async fn until_no_timer_waits(service: &Service<Db>) {
    until("no timer waits", async || service.status().await.unwrap().timers == 0).await;
}

async fn a_service_that_was_down_takes_in_the_payments_before_its_deadlines() {
    for runs_until_idle in [true, false] {
        let network = Network::new();
        let (payments, shop) =
            (Service::<Db>::producer(&network).await, Service::<Db>::bound_consumer(&network).await);
        set_deadlines(&shop, 21).await;
        payments.note(0..20, 20).await;
        payments.settle().await;
        shop.clock.advance(60 * MINUTE);

        if runs_until_idle {
            shop.settle().await;
        } else {
            // One of the three processes has no broker, and so no inbox of its own.
            let second = shop.another(&["notes"], network.config()).await;
            let third = shop.builder_on(shop.db.connect().await, &[]).open().await.unwrap();
            let _running = [Running::start(&third), shop.start(), Running::start(&second)];
            until_no_timer_waits(&shop).await;
        }
        assert_eq!(expired(&shop).await, ["s20"]);
        assert!(
            shop.status().await.unwrap().findings.iter().all(|finding| !finding.code.starts_with("timer"))
        );
    }
}

async fn timer_findings(service: &Service<Db>) -> Vec<Finding> {
    service
        .status()
        .await
        .unwrap()
        .findings
        .into_iter()
        .filter(|finding| finding.code.starts_with("timer"))
        .collect()
}

async fn until_timers_wait_for_the_inbox(service: &Service<Db>) -> Finding {
    until("timers wait", async || {
        timer_findings(service).await.iter().any(|one| one.code == "timers_await_inbox")
    })
    .await;
    the_only(timer_findings(service).await)
}

async fn without_a_broker_a_deadline_waits_for_a_bounded_time_that_status_shows() {
    let network = Network::new();
    let (shop, proxy) = (Service::<Db>::bound_consumer(&network).await, Proxy::to(&network.url).await);
    set_deadlines(&shop, 1).await;
    let mut tx = shop.begin().await.unwrap();
    shop.schedule(&mut tx, "plain", &Attached { text: String::new() }).after(2 * MINUTE).await.unwrap();
    tx.commit().await.unwrap();
    shop.clock.advance(60 * MINUTE);

    proxy.stall(true);
    let _running = Running::start(&shop.another(&["notes"], network.config_through(&proxy.url)).await);
    assert_says(&until_timers_wait_for_the_inbox(&shop).await.message, "at most 300 more seconds");
    assert_eq!(expired(&shop).await, ["plain"]);
    shop.clock.advance(5 * MINUTE);
    until_no_timer_waits(&shop).await;
    assert_eq!(expired(&shop).await, ["plain", "s0"]);
}

async fn a_deadline_waits_for_the_hole_in_its_stream() {
    let network = Network::new();
    let (shop, outsider) = (Service::<Db>::bound_consumer(&network).await, Outsider::on(&network).await);
    let event = |sequence| [noted("s0", sequence, sequence)];
    set_deadlines(&shop, 2).await;
    outsider.send(event(2)).await;
    shop.clock.advance(2 * MINUTE);
    shop.settle().await;
    assert_eq!(expired(&shop).await, ["s1"]);
    until_timers_wait_for_the_inbox(&shop).await;

    outsider.send(event(1)).await;
    shop.settle().await;
    assert_eq!((expired(&shop).await.len(), shop.status().await.unwrap().timers), (1, 0));
}

#[derive(Default)]
struct Notes(Vec<i64>);

#[aggregate(stream = "order")]
impl Notes {
    fn noted(&mut self, event: Noted) {
        self.0.push(event.n);
    }
}

async fn a_timer_that_fires_again_after_a_restore_takes_effect_once() {
    // How many events come before the timer's in the history that is lost, and in the new one.
    for (lost, new, is_consumer_down) in
        [(0, 0, false), (2, 0, false), (0, 2, false), (1, 1, false), (1, 2, true)]
    {
        let network = Network::new();
        let (orders, delivery) =
            (Service::<Db>::producer(&network).await, Service::<Db>::bound_consumer(&network).await);
        orders.note(0..1, 1).await;
        let mut tx = orders.begin().await.unwrap();
        let timer = orders.schedule(&mut tx, "s0", &Noted { n: 100 }).after(10 * MINUTE).await.unwrap();
        tx.commit().await.unwrap();
        orders.settle().await;
        let backup = orders.backup().await;
        let restored = orders.on(backup, &[], network.config()).await;

        orders.note(1..1 + lost, 1).await;
        orders.clock.advance(10 * MINUTE);
        orders.settle().await;
        if !is_consumer_down {
            delivery.settle().await;
        }
        restored.clock.advance(20 * MINUTE);
        restored.note(11..11 + new, 1).await;
        restored.settle().await;
        restored.note(200..201, 1).await;
        let _running = [restored.start(), delivery.start()];

        let expected = Vec::from_iter((0..1 + lost).chain([100]).chain(11..11 + new).chain([200]));
        until("the last event is handled", async || delivery.handled("notes").await.contains(&200)).await;
        assert_eq!(delivery.handled("notes").await, expected, "{lost} and {new}");
        assert_eq!(delivery.load::<Notes>("s0").imported_from(&orders.name).await.unwrap().state.0, expected);
        let read = delivery.read("order", "s0").imported_from(&orders.name).await.unwrap();
        let followed: Vec<_> = delivery.read_all().follow().take(expected.len()).try_collect().await.unwrap();
        for events in [read, delivery.read_all().await.unwrap(), followed] {
            assert_eq!(
                Vec::from_iter(events.iter().map(|event| event.decode::<Noted>().unwrap().n)),
                expected
            );
            assert_eq!(events[1 + lost as usize].id().as_str(), timer.id);
        }
        until("only the lost events are named", async || delivery.lost().await.len() == lost as usize).await;
        assert!(delivery.holes().await.is_empty() && delivery.quarantined().await.is_empty());
    }
}
