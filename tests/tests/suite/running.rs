use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use eventstore::{AnyEvent, Error, HandlerResult, Recorded, SubscriberSettings, subscriber};
use eventstore_tests::{PATIENCE, Running, assert_error, until};
use tokio::sync::Semaphore;

use super::support::{Act, Cx, Fixture};
use crate::events::*;

super::tests![
    one_lane_handles_events_once_in_log_order,
    an_append_wakes_a_loop_that_would_not_poll_for_an_hour,
    shutdown_commits_the_events_under_way_and_leaves_the_rest,
    dropping_the_loop_at_any_point_loses_and_doubles_nothing,
    two_subscribers_in_three_processes_each_take_effect_once,
    more_subscribers_than_connections_with_handlers_that_append,
    follow_ups_carry_causation_and_correlation_and_roll_back_with_their_handler,
    a_request_can_wait_until_its_event_is_handled,
    a_fault_that_will_not_pass_ends_the_loop_with_an_error,
    batches_are_bounded_in_bytes,
    a_transaction_that_reads_first_can_write_while_the_loop_works_off_a_backlog,
];

async fn one_lane_handles_events_once_in_log_order() {
    let f = Fixture::new(&["each", "bulk"]).await;
    f.note(0..1200, 7).await;
    f.add("p", &Paid::Cash).await;
    f.settle().await;
    f.settle().await;
    assert_eq!(f.effects("each").await, Vec::from_iter(0..1200));
    assert_eq!(f.effects("bulk").await, Vec::from_iter(0..1200));
}

async fn an_append_wakes_a_loop_that_would_not_poll_for_an_hour() {
    let f = Fixture::with(&["each"], |builder| builder.poll_interval(Duration::from_secs(3600))).await;
    let running = Running::start(&f);
    for n in 0..5 {
        f.note([n], 1).await;
        f.until_effects("each", n as usize + 1).await;
    }
    running.stop().await;
    assert_eq!(f.effects("each").await, [0, 1, 2, 3, 4]);
}

async fn shutdown_commits_the_events_under_way_and_leaves_the_rest() {
    let (f, gate) = (Fixture::new(&["each"]).await, Arc::new(Semaphore::new(0)));
    f.script.on(3, Act::Await(Arc::clone(&gate)));
    f.note(1..=6, 1).await;
    let stopping = tokio::sync::Notify::new();
    let shutdown = async {
        until("the handler is at 3", async || f.script.calls(3) == 1).await;
        stopping.notify_one();
    };
    // On the same task, so the loop has been told to stop by the time that the handler goes on.
    let release = async {
        stopping.notified().await;
        gate.add_permits(1);
    };
    tokio::join!(f.run(shutdown), release).0.unwrap();
    assert_eq!(f.effects("each").await, [1, 2, 3]);
    f.settle().await;
    assert_eq!(f.effects("each").await, [1, 2, 3, 4, 5, 6]);
}

async fn dropping_the_loop_at_any_point_loses_and_doubles_nothing() {
    let f = Fixture::with(&["each"], |builder| builder.subscriber("each", SubscriberSettings::new().batch(4).lanes(2))).await;
    let mut random = fastrand::Rng::with_seed(1);
    f.note(0..600, 9).await;
    for _ in 0..80 {
        let running = Running::start(&f);
        // Not a wait for anything: it only varies where the loop is cut off.
        tokio::time::sleep(Duration::from_micros(random.u64(0..20_000))).await;
        running.abort().await;
    }
    f.settle().await;
    f.assert_effects("each", 0..600, 9).await;
}

async fn two_subscribers_in_three_processes_each_take_effect_once() {
    let f = Fixture::new(&["each", "bulk"]).await;
    let mut loops = Vec::new();
    for _ in 0..3 {
        loops.push(Running::start(&f.another(|builder| builder.subscriber("each", SubscriberSettings::new().batch(5))).await));
    }
    for round in 0..40 {
        f.note(round * 10..round * 10 + 10, 6).await;
    }
    for who in ["each", "bulk"] {
        f.until_effects(who, 400).await;
    }
    for running in loops {
        running.stop().await;
    }
    assert_eq!(f.effects("each").await, Vec::from_iter(0..400));
    assert_eq!(f.effects("bulk").await, Vec::from_iter(0..400));
}

#[derive(Default)]
struct Biller;

#[subscriber(name = "biller")]
impl Biller {
    async fn on_priced(&self, event: Priced, cx: &mut Cx<'_>) -> HandlerResult {
        cx.append(cx.event().stream_id(), &Paid::Card { cents: event.cents }).await?;
        if event.cents < 0 { Err("no refunds".into()) } else { Ok(()) }
    }
}

#[derive(Default)]
struct Clerk;

#[subscriber(name = "clerk", lanes = 3)]
impl Clerk {
    async fn on_paid(&self, event: Paid, cx: &mut Cx<'_>) -> HandlerResult {
        if let Paid::Card { cents } = event {
            cx.append_all(cx.event().stream_id(), &[&Noted { n: cents }]).metadata("by", "clerk").await?;
        }
        Ok(())
    }
}

async fn more_subscribers_than_connections_with_handlers_that_append() {
    let f = Fixture::new(&["biller", "clerk", "each", "bulk"]).await;
    for n in 0..30 {
        f.add(&format!("s{}", n % 5), &Priced { cents: n }).await;
    }
    let running = Running::start(&f.builder_on(f.db.pool_of(1)).open().await.unwrap());
    f.until_effects("each", 30).await;
    running.stop().await;
    f.assert_effects("each", 0..30, 5).await;
}

async fn follow_ups_carry_causation_and_correlation_and_roll_back_with_their_handler() {
    let f = Fixture::new(&["biller", "clerk"]).await;
    let first = f.add("good", &Priced { cents: 5 }).await;
    f.add("bad", &Priced { cents: -5 }).await;
    f.settle().await;
    let paid = f.read("payment", "good").await.unwrap().remove(0);
    let noted = f.read("order", "good").await.unwrap().remove(1);
    assert_eq!((paid.causation_id(), paid.correlation_id()), (Some(first.id.as_str()), Some(first.id.as_str())));
    assert_eq!((noted.causation_id(), noted.correlation_id()), (Some(paid.id().as_str()), Some(first.id.as_str())));
    assert_eq!(noted.metadata()["by"], "clerk");
    assert!(f.read("payment", "bad").await.unwrap().is_empty());
}

async fn a_request_can_wait_until_its_event_is_handled() {
    let f = Fixture::new(&["each"]).await;
    f.script.on(2, Act::FailForGood);
    let (good, bad) = (f.add("a", &Noted { n: 1 }).await, f.add("b", &Noted { n: 2 }).await);
    let error = assert_error(f.wait_until_handled("each", &good, Duration::from_millis(30)).await, &["has not handled"]);
    assert!(matches!(error, Error::NotHandled(_)));
    assert_error(f.wait_until_handled("eech", &good, PATIENCE).await, &["Did you mean \"each\"?"]);

    let running = Running::start(&f.another(|builder| builder).await);
    f.wait_until_handled("each", &good, PATIENCE).await.unwrap();
    assert_eq!(f.effects("each").await, [1]);
    assert_error(f.wait_until_handled("each", &bad, PATIENCE).await, &["parked", "hopeless"]);
    running.stop().await;
}

async fn a_fault_that_will_not_pass_ends_the_loop_with_an_error() {
    let f = Fixture::new(&["each"]).await;
    let mut running = Running::start(&f);
    f.note([1], 1).await;
    f.until_effects("each", 1).await;
    f.sql("drop table eventstore_lanes").await;
    assert_error(running.ended().await, &["eventstore_lanes"]);
}

#[derive(Default)]
struct Scales {
    heaviest: AtomicUsize,
    events: AtomicUsize,
}

#[subscriber(name = "scales", stream = "order")]
impl Scales {
    async fn weigh(&self, events: Vec<Recorded>, _: &mut Cx<'_>) -> HandlerResult {
        self.heaviest.fetch_max(events.iter().map(|event| event.payload().len()).sum(), Ordering::SeqCst);
        self.events.fetch_add(events.len(), Ordering::SeqCst);
        Ok(())
    }
}

async fn batches_are_bounded_in_bytes() {
    let scales = Arc::new(Scales::default());
    let f = Fixture::with(&["scales"], |builder| builder.provide(Arc::clone(&scales))).await;
    let mut tx = f.begin().await.unwrap();
    f.append_all(&mut tx, "wide", &[&Closed("x".repeat(500_000)) as &dyn AnyEvent; 24]).await.unwrap();
    tx.commit().await.unwrap();
    f.settle().await;
    assert_eq!(scales.events.load(Ordering::SeqCst), 24);
    assert!(scales.heaviest.load(Ordering::SeqCst) < 5 << 20);
}

async fn a_transaction_that_reads_first_can_write_while_the_loop_works_off_a_backlog() {
    let f = Fixture::with(&["each"], |builder| builder.subscriber("each", SubscriberSettings::new().batch(20))).await;
    f.note(0..1500, 3).await;
    let running = Running::start(&f);
    for n in 1500..1540 {
        let mut tx = f.begin().await.unwrap();
        sqlx::query("select count(*) from effects").execute(&mut *tx).await.unwrap();
        f.append(&mut tx, &format!("s{}", n % 3), &Noted { n }).await.unwrap();
        tx.commit().await.unwrap();
    }
    f.until_effects("each", 1540).await;
    running.stop().await;
    f.assert_effects("each", 0..1540, 3).await;
}
