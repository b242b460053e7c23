use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use eventstore::admin::WaitingState;
use eventstore::{AnyEvent, Clock, HandlerResult, Retry, SubscriberSettings, subscriber};
use eventstore_tests::{Running, TestBackend};

use super::Db;
use super::support::{Act, Cx, Fixture, MINUTE};
use crate::events::*;

super::tests![
    a_handler_can_ask_for_a_wait_that_is_longer_than_its_policy,
    a_handler_that_fails_holds_up_its_stream_alone,
    a_handler_that_panics_holds_up_its_stream_alone,
    a_handler_that_hangs_holds_up_its_stream_alone,
    a_handler_whose_statement_never_ends_holds_up_its_stream_alone,
    a_write_that_breaks_a_deferred_constraint_is_found_in_its_batch,
    a_handler_that_ignores_an_error_which_ended_its_transaction_is_found,
    a_handler_that_rolls_back_its_transaction_is_found,
    the_bulk_form_is_isolated_down_to_the_one_event,
    retries_back_off_with_jitter_and_then_park,
    a_permanent_error_parks_at_once,
    a_subscriber_can_have_its_own_policy,
    with_batches_of_one_no_other_handler_runs_again,
    a_failing_upcaster_parks_its_stream_with_the_step,
    a_mended_upcaster_mends_the_parked_event,
    thousands_of_events_behind_a_parked_stream_follow_in_order,
    every_stream_can_fail_at_once,
    a_running_loop_retries_by_itself,
    streams_that_keep_failing_do_not_shrink_the_batches_of_the_others,
];

/// Event 40 of 150 misbehaves. Its stream is s0, where it is the fifth of 15.
async fn only_its_stream_waits(who: &'static str, act: Act, timeout: Duration, reason: &str) {
    let f = Fixture::with(&[who], |builder| builder.timeout(timeout)).await;
    f.sql("create table parent (id integer primary key); insert into parent values (1);
           create table child (id integer references parent deferrable initially deferred)")
        .await;
    f.script.on(40, act);
    f.note(0..150, 10).await;
    f.settle().await;
    f.assert_effects(who, (0..150).filter(|n| n % 10 != 0 || *n < 40), 10).await;
    let waiting = f.the_waiting_one().await;
    assert_eq!((waiting.stream.stream_id(), waiting.sequence, waiting.queued), ("s0", 5, 10));
    assert_eq!((waiting.state, waiting.attempts), (WaitingState::Retrying, 1));
    assert!(waiting.reason.contains(reason), "{}", waiting.reason);

    f.note(150..160, 10).await;
    f.settle().await;
    assert_eq!(f.status().await.unwrap().subscriber(who).unwrap().lag, 12);
    f.script.mend(40);
    f.clock.advance(MINUTE);
    f.settle().await;
    f.assert_effects(who, 0..160, 10).await;
    assert!(f.waiting().await.is_empty());
}

const BRIEF: Duration = Duration::from_millis(1500);

async fn a_handler_that_fails_holds_up_its_stream_alone() {
    only_its_stream_waits("each", Act::Fail, MINUTE, "on purpose: 40 is refused").await;
}

async fn a_handler_that_panics_holds_up_its_stream_alone() {
    only_its_stream_waits("each", Act::Panic, MINUTE, "panicked: 40 blew up").await;
}

async fn a_handler_that_hangs_holds_up_its_stream_alone() {
    only_its_stream_waits("each", Act::Hang, BRIEF, "timed out").await;
}

async fn a_handler_whose_statement_never_ends_holds_up_its_stream_alone() {
    let endless = "with recursive c (x) as (select 1 union all select x from c) select count(*) from c";
    only_its_stream_waits("each", Act::Sql(if Db::IS_POSTGRES { "select pg_sleep(3600)" } else { endless }), BRIEF, "timed out").await;
}

async fn a_write_that_breaks_a_deferred_constraint_is_found_in_its_batch() {
    only_its_stream_waits("each", Act::Sql("insert into child values (2)"), MINUTE, "could not be committed").await;
}

async fn a_handler_that_ignores_an_error_which_ended_its_transaction_is_found() {
    let fatal = if Db::IS_POSTGRES { "insert into parent values (1)" } else { "insert or rollback into parent values (1)" };
    only_its_stream_waits("each", Act::IgnoreSqlError(fatal), MINUTE, "handler").await;
}

async fn a_handler_that_rolls_back_its_transaction_is_found() {
    let f = Fixture::with(&["each"], |builder| builder.subscriber("each", SubscriberSettings::new().batch(1))).await;
    f.script.on(1, Act::Sql("rollback"));
    f.note(0..3, 3).await;
    f.settle().await;
    assert_eq!(f.effects("each").await, [0, 2]);
    assert_eq!(f.the_waiting_one().await.stream.stream_id(), "s1");
}

async fn the_bulk_form_is_isolated_down_to_the_one_event() {
    only_its_stream_waits("bulk", Act::Fail, MINUTE, "40 is refused").await;
    only_its_stream_waits("bulk", Act::Panic, MINUTE, "40 blew up").await;
}

async fn retries_back_off_with_jitter_and_then_park() {
    let f = Fixture::with(&["each"], |builder| builder.retry(Retry::exponential(MINUTE, 4 * MINUTE, 5))).await;
    (0..8).for_each(|n| f.script.on(n, Act::Fail));
    f.note(0..8, 8).await;
    for (attempts, longest) in [(1, MINUTE), (2, 2 * MINUTE), (3, 4 * MINUTE), (4, 4 * MINUTE)] {
        f.settle().await;
        f.settle().await;
        let waiting = f.waiting().await;
        let waits: Vec<Duration> = waiting.iter().map(|one| one.retry_at.unwrap().duration_since(f.clock.now()).unwrap()).collect();
        assert!(waiting.len() == 8 && waiting.iter().all(|one| one.attempts == attempts));
        assert!(waits.iter().all(|wait| (longest / 2..=longest).contains(wait)), "{waits:?}");
        assert!(waits.iter().any(|wait| *wait != waits[0]));
        f.clock.advance(longest);
    }
    f.settle().await;
    f.clock.advance(1000 * MINUTE);
    f.settle().await;
    assert!(f.waiting().await.iter().all(|one| (one.state, one.attempts, one.retry_at) == (WaitingState::Parked, 5, None)));
    assert_eq!(f.script.calls(3), 5);
    assert_eq!(f.status().await.unwrap().problems, ["`each` has 8 parked stream(s)"]);
}

async fn a_permanent_error_parks_at_once() {
    let f = Fixture::new(&["each"]).await;
    f.script.on(1, Act::FailForGood);
    let appended = f.add("a", &Noted { n: 1 }).await;
    f.settle().await;
    let waiting = f.the_waiting_one().await;
    assert_eq!((waiting.state, waiting.attempts, waiting.reason.as_str()), (WaitingState::Parked, 1, "hopeless"));
    assert_eq!((waiting.event_id, waiting.event_name.as_deref()), (Some(appended.id), Some("order.noted")));
}

async fn a_subscriber_can_have_its_own_policy() {
    let impatient = SubscriberSettings::new().retry(Retry::fixed(Duration::ZERO, 2));
    let f = Fixture::with(&["each", "bulk"], |builder| builder.subscriber("bulk", impatient)).await;
    f.script.on(1, Act::Fail);
    f.note([1], 1).await;
    f.settle().await;
    let states: Vec<_> = f.waiting().await.into_iter().map(|one| (one.subscriber, one.state, one.attempts)).collect();
    assert_eq!(states, [("bulk".into(), WaitingState::Parked, 2), ("each".into(), WaitingState::Retrying, 1)]);
}

async fn with_batches_of_one_no_other_handler_runs_again() {
    let f = Fixture::with(&["each"], |builder| builder.subscriber("each", SubscriberSettings::new().batch(1))).await;
    f.script.on(5, Act::Fail);
    f.note(0..10, 10).await;
    f.settle().await;
    assert_eq!((0..10).map(|n| f.script.calls(n)).collect::<Vec<_>>(), [1; 10]);
}

#[derive(Default)]
struct Ledger(AtomicBool);

#[subscriber(name = "ledger")]
impl Ledger {
    async fn on_priced(&self, _: Priced, _: &mut Cx<'_>) -> HandlerResult {
        Ok(())
    }

    async fn on_mended(&self, _: Mended, cx: &mut Cx<'_>) -> HandlerResult {
        self.0.store(cx.attempt() == 1, Ordering::SeqCst);
        Ok(())
    }
}

async fn a_failing_upcaster_parks_its_stream_with_the_step() {
    let f = Fixture::with(&["ledger"], |builder| builder.retry(Retry::fixed(Duration::ZERO, 2))).await;
    f.add("a", &PricedV1 { total: "much".into() }).await;
    f.settle().await;
    let waiting = f.the_waiting_one().await;
    assert_eq!(waiting.state, WaitingState::Parked);
    assert!(waiting.reason.contains("`in_cents` (version 1 to 2) failed: invalid float"), "{}", waiting.reason);
}

async fn a_mended_upcaster_mends_the_parked_event() {
    let ledger = std::sync::Arc::new(Ledger::default());
    let f = Fixture::with(&["ledger"], |builder| builder.retry(Retry::fixed(MINUTE, 1)).provide(ledger.clone())).await;
    let appended = f.add("a", &MendedV1 { key: f.db.url.clone() }).await;
    f.settle().await;
    assert_eq!(f.the_waiting_one().await.state, WaitingState::Parked);
    MENDED_FOR.lock().unwrap().push(f.db.url.clone());
    f.admin().retry("ledger", &appended.stream).await.unwrap();
    f.settle().await;
    assert!(ledger.0.load(Ordering::SeqCst) && f.waiting().await.is_empty());
}

async fn thousands_of_events_behind_a_parked_stream_follow_in_order() {
    let f = Fixture::new(&["each"]).await;
    f.script.on(0, Act::FailForGood);
    let events: Vec<Noted> = (0..3000).map(|n| Noted { n }).collect();
    let mut tx = f.begin().await.unwrap();
    f.append_all(&mut tx, "s0", &events.iter().map(|event| event as &dyn AnyEvent).collect::<Vec<_>>()).await.unwrap();
    tx.commit().await.unwrap();
    f.settle().await;
    assert_eq!((f.the_waiting_one().await.queued, f.script.calls(1)), (2999, 0));

    f.script.mend(0);
    f.script.on(1700, Act::FailForGood);
    f.admin().retry_all("each").await.unwrap();
    f.settle().await;
    assert_eq!((f.effects("each").await.len(), f.the_waiting_one().await.sequence), (1700, 1701));
    f.script.mend(1700);
    f.admin().retry_all("each").await.unwrap();
    f.settle().await;
    assert_eq!(f.effects("each").await, Vec::from_iter(0..3000));
}

async fn every_stream_can_fail_at_once() {
    let f = Fixture::new(&["each"]).await;
    (0..200).for_each(|n| f.script.on(n, Act::Fail));
    f.note(0..400, 200).await;
    f.settle().await;
    assert_eq!((f.waiting().await.len(), (0..400).map(|n| f.script.calls(n)).sum::<usize>()), (200, 200));
    (0..200).for_each(|n| f.script.mend(n));
    f.clock.advance(MINUTE);
    f.settle().await;
    f.assert_effects("each", 0..400, 200).await;
}

async fn a_running_loop_retries_by_itself() {
    let quick = Retry::fixed(Duration::from_millis(5), u32::MAX);
    let f = Fixture::with(&["each"], |builder| builder.clock(std::time::SystemTime::now).retry(quick)).await;
    f.script.on(0, Act::Fail);
    f.note(0..3, 1).await;
    let running = Running::start(&f);
    eventstore_tests::until("it was tried three times", async || f.script.calls(0) >= 3).await;
    f.script.mend(0);
    f.until_effects("each", 3).await;
    running.stop().await;
    assert_eq!(f.effects("each").await, [0, 1, 2]);
}

async fn streams_that_keep_failing_do_not_shrink_the_batches_of_the_others() {
    let f = Fixture::new(&["each"]).await;
    for n in 1000..1040 {
        f.script.on(n, Act::Fail);
        f.add(&format!("failing-{n}"), &Noted { n }).await;
    }
    f.settle().await;
    f.note(0..60, 5).await;
    f.clock.advance(MINUTE);
    f.script.take_calls();
    f.settle().await;
    f.assert_effects("each", 0..60, 5).await;
    let retries_first = f.script.take_calls().into_iter().take_while(|n| *n != 59).filter(|n| *n >= 1000).count();
    assert!(retries_first < 40, "the healthy streams waited for every retry");
}

async fn a_handler_can_ask_for_a_wait_that_is_longer_than_its_policy() {
    let f = Fixture::new(&["each"]).await;
    f.script.on(1, Act::RetryAfter(60 * MINUTE));
    f.note([1], 1).await;
    for _ in 0..4 {
        f.settle().await;
        f.script.take_calls();
        f.clock.advance(59 * MINUTE);
        f.settle().await;
        assert_eq!(f.script.calls(1), 0);
        f.clock.advance(MINUTE);
    }
    let waiting = f.the_waiting_one().await;
    assert!(waiting.attempts == 0 && waiting.reason.contains("too many requests"), "{waiting:?}");
    f.script.mend(1);
    f.settle().await;
    assert_eq!(f.effects("each").await, [1]);
}
