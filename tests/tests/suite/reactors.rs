//! Handlers that run outside any transaction.

use std::sync::Arc;
use std::time::{Duration, Instant};

use eventstore::admin::WaitingState;
use eventstore::{Builder, Retry, StreamKey, SubscriberSettings};
use eventstore_tests::{PATIENCE, Running, assert_error, until};
use tokio::sync::Semaphore;

use super::Db;
use super::support::{Act, Fixture, MINUTE};
use crate::events::{Closed, Noted, Opened, Paid};
use crate::script::{Reacting, Successor};

super::tests![
    each_event_is_called_once_in_order_and_a_failure_repeats_no_other,
    a_thousand_calls_run_at_once_on_one_connection_which_stays_free,
    no_more_calls_run_than_its_concurrency,
    a_hanging_stream_holds_up_no_other_and_keeps_its_events_from_pruning,
    a_shutdown_waits_for_calls_under_way_and_repeats_nothing,
    processes_share_the_work,
    another_process_takes_over_from_a_dead_one,
    a_process_whose_streams_were_taken_cuts_their_calls_off,
    a_lease_that_a_restore_brings_back_does_no_harm,
    a_stream_is_parked_and_then_retried_or_skipped,
    a_skip_and_a_pause_wait_for_the_call_under_way,
    an_outage_parks_nothing_and_has_one_reason,
    bad_events_among_good_ones_are_no_outage,
    a_good_event_gets_past_a_long_run_of_bad_ones,
    a_backlog_within_one_stream_is_trouble,
    it_takes_over_lanes_that_are_at_different_positions,
    a_rate_limit_spaces_the_calls,
    it_starts_from_now_and_is_replayed_only_on_purpose,
    it_starts_ends_loads_and_appends,
    it_takes_over_from_a_subscriber_that_still_runs,
    settings_of_the_other_kind_are_refused,
];

const NAME: &str = "reactor";

fn at_once(streams: u32) -> impl Fn(Builder<Db>) -> Builder<Db> {
    move |builder| builder.subscriber(NAME, SubscriberSettings::new().concurrency(streams))
}

/// Has the calls of these numbers wait for a permit each.
fn gate(f: &Fixture, numbers: impl IntoIterator<Item = i64>) -> Arc<Semaphore> {
    let gate = Arc::new(Semaphore::new(0));
    numbers.into_iter().for_each(|n| f.script.on(n, Act::Await(Arc::clone(&gate))));
    gate
}

async fn until_called(f: &Fixture, numbers: impl IntoIterator<Item = i64>) {
    for n in numbers {
        until(&format!("{n} is called"), async || f.script.calls(n) > 0).await;
    }
}

async fn each_event_is_called_once_in_order_and_a_failure_repeats_no_other() {
    let f = Fixture::new(&[NAME]).await;
    f.script.on(100, Act::Fail);
    f.script.on(201, Act::Panic);
    f.note(0..900, 30).await;
    f.settle().await;
    assert_eq!(Vec::from_iter(f.waiting().await.iter().map(|one| (one.sequence, one.attempts))), [(4, 1), (7, 1)]);
    f.script.mend(100);
    f.script.mend(201);
    f.clock.advance(MINUTE);
    f.settle().await;
    f.assert_effects(NAME, 0..900, 30).await;
    assert_eq!(f.script.take_calls().len(), 902);
    let status = f.status().await.unwrap();
    assert!(status.is_healthy() && status.subscribers[0].is_reactor && status.subscribers[0].lag == 0, "{status:?}");
    assert_eq!(f.number("select (select count(*) from eventstore_stalls) + (select count(*) from eventstore_leases)").await, 0);
}

async fn a_thousand_calls_run_at_once_on_one_connection_which_stays_free() {
    let mut f = Fixture::new(&[NAME]).await;
    f.store = at_once(1000)(f.builder_on(f.db.pool_of(1))).open().await.unwrap();
    let gate = gate(&f, 0..1000);
    f.note(0..1000, 1000).await;
    let running = Running::start(&f);
    until_called(&f, 0..1000).await;
    f.note(1000..2000, 1000).await;
    let status = f.status().await.unwrap();
    assert_eq!((status.subscribers[0].lag, status.subscribers[0].retrying, f.waiting().await.len()), (2000, 0, 0));
    gate.add_permits(1000);
    f.until_effects(NAME, 2000).await;
    running.stop().await;
    f.assert_effects(NAME, 0..2000, 1000).await;
}

async fn no_more_calls_run_than_its_concurrency() {
    let f = Fixture::with(&[NAME], at_once(3)).await;
    let gate = gate(&f, 0..20);
    f.note(0..20, 20).await;
    let (running, mut called) = (Running::start(&f), 0);
    for ended in 0..=17 {
        until("three calls run", async || {
            called += f.script.take_calls().len();
            called >= ended + 3
        })
        .await;
        assert_eq!(called, ended + 3);
        gate.add_permits(1);
    }
    gate.add_permits(2);
    running.stop().await;
}

async fn a_hanging_stream_holds_up_no_other_and_keeps_its_events_from_pruning() {
    let f = Fixture::with(&[NAME], |builder| at_once(2)(builder).timeout(PATIENCE)).await;
    let gate = gate(&f, [0]);
    let running = Running::start(&f);
    f.note(0..3000, 3).await;
    f.until_effects(NAME, 2000).await;
    let last = f.add("s1", &Opened).await;
    f.wait_until_handled(NAME, &last, PATIENCE).await.unwrap();
    f.clock.advance(MINUTE);
    assert_eq!(f.admin().prune("order", Duration::ZERO).await.unwrap().kept_for_waiting_streams / 1000, 1);
    gate.add_permits(1);
    f.until_effects(NAME, 3000).await;
    running.stop().await;
    f.assert_effects(NAME, 0..3000, 3).await;
}

async fn a_shutdown_waits_for_calls_under_way_and_repeats_nothing() {
    let f = Fixture::new(&[NAME]).await;
    let gate = gate(&f, 5..10);
    f.note(0..15, 5).await;
    let running = Running::start(&f);
    until_called(&f, 5..10).await;
    let stopping = tokio::spawn(running.stop());
    let revision = async || f.number("select revision from eventstore_lanes").await;
    let before = revision().await;
    until("it has renewed its lease", async || revision().await > before + 2).await;
    assert!(!stopping.is_finished());
    gate.add_permits(5);
    stopping.await.unwrap();
    f.assert_effects(NAME, 0..10, 5).await;
    f.settle().await;
    f.assert_effects(NAME, 0..15, 5).await;
}

async fn processes_share_the_work() {
    let f = Fixture::with(&[NAME], at_once(4)).await;
    let others = [f.another(at_once(4)).await, f.another(at_once(4)).await];
    let (gate, running) = (gate(&f, 0..12), [&f.store, &others[0], &others[1]].map(Running::start));
    f.note(0..1200, 12).await;
    until_called(&f, 0..12).await;
    gate.add_permits(12);
    f.until_effects(NAME, 1200).await;
    for one in running {
        one.stop().await;
    }
    f.assert_effects(NAME, 0..1200, 12).await;
}

async fn another_process_takes_over_from_a_dead_one() {
    let f = Fixture::new(&[NAME]).await;
    f.script.on(4, Act::Hang);
    let before_it = f.add("s0", &Noted { n: 0 }).await;
    f.note(1..8, 2).await;
    let running = Running::start(&f);
    f.until_effects(NAME, 6).await;
    f.wait_until_handled(NAME, &before_it, PATIENCE).await.unwrap();
    until("the rest is recorded", async || f.status().await.unwrap().subscribers[0].lag == 2).await;
    running.abort().await;
    f.script.mend(4);
    f.another(|builder| builder).await.run_until_idle().await.unwrap();
    f.assert_effects(NAME, 0..8, 2).await;
}

async fn a_process_whose_streams_were_taken_cuts_their_calls_off() {
    let f = Fixture::new(&[NAME]).await;
    let gate = gate(&f, [0]);
    f.note(0..3, 1).await;
    let running = Running::start(&f);
    until_called(&f, [0]).await;
    // What another process does while this one is frozen.
    f.sql("begin; delete from eventstore_leases; update eventstore_stalls set retry_at = 0; commit").await;
    until("it is called again", async || f.script.calls(0) == 2).await;
    gate.add_permits(2);
    f.until_effects(NAME, 3).await;
    running.stop().await;
    assert_eq!((f.effects(NAME).await, gate.available_permits()), (vec![0, 1, 2], 1));
}

async fn a_lease_that_a_restore_brings_back_does_no_harm() {
    let f = Fixture::new(&[NAME]).await;
    let (gate, running) = (gate(&f, [1]), Running::start(&f));
    f.note([1], 1).await;
    until_called(&f, [1]).await;
    f.sql("create table backup as select * from eventstore_leases").await;
    gate.add_permits(1);
    until("the lease has ended", async || f.number("select count(*) from eventstore_leases").await == 0).await;
    f.sql("insert into eventstore_leases select * from backup").await;
    f.note([2], 1).await;
    f.until_effects(NAME, 2).await;
    running.stop().await;
}

async fn a_stream_is_parked_and_then_retried_or_skipped() {
    let f = Fixture::with(&[NAME], |builder| builder.timeout(Duration::from_millis(200))).await;
    for (n, act) in [(0, Act::Fail), (1, Act::Hang), (2, Act::FailForGood)] {
        f.script.on(n, act);
    }
    f.note(0..6, 3).await;
    for _ in 0..4 {
        f.settle().await;
        f.clock.advance(MINUTE);
    }
    let waiting = f.waiting().await;
    assert!(waiting.iter().all(|one| one.state == WaitingState::Parked) && waiting[1].reason.contains("timed out"), "{waiting:?}");
    assert_eq!([0, 1, 2].map(|n| f.script.calls(n)), [3, 3, 1]);
    assert!(!f.status().await.unwrap().is_healthy());

    f.script.mend(0);
    f.script.mend(1);
    f.admin().retry(NAME, &StreamKey::new("order", "s0")).await.unwrap();
    f.admin().skip(NAME, &StreamKey::new("order", "s2"), 1).await.unwrap();
    f.settle().await;
    assert_eq!(f.admin().retry_all(NAME).await.unwrap(), 1);
    f.settle().await;
    f.assert_effects(NAME, [0, 1, 3, 4, 5], 3).await;
}

async fn a_skip_and_a_pause_wait_for_the_call_under_way() {
    let f = Fixture::new(&[NAME]).await;
    f.script.on(0, Act::Fail);
    f.note(0..2, 1).await;
    f.settle().await;
    let gate = gate(&f, [0]);
    f.clock.advance(MINUTE);
    let running = Running::start(&f);
    until("it is tried again", async || f.script.calls(0) == 2).await;
    assert_eq!((f.the_waiting_one().await.attempts, f.admin().retry_all(NAME).await.unwrap()), (1, 0));

    let stream = StreamKey::new("order", "s0");
    let open_the_gate = async {
        until("the reactor knows of the pause", async || f.number("select count(*) from eventstore_lanes where paused").await == 1).await;
        let revision = f.number("select revision from eventstore_lanes").await;
        until("time has passed", async || f.number("select revision from eventstore_lanes").await > revision + 4).await;
        gate.add_permits(1);
    };
    let pause = async { f.admin().pause(NAME).await.map(|()| f.script.reactions().len()) };
    let (skipped, paused, ()) = tokio::join!(f.admin().skip(NAME, &stream, 1), pause, open_the_gate);
    assert_error(skipped, &["not among the failed streams"]);
    assert_eq!((paused.unwrap(), f.effects(NAME).await), (1, vec![0]));
    f.admin().resume(NAME).await.unwrap();
    f.until_effects(NAME, 2).await;
    running.stop().await;
}

async fn an_outage_parks_nothing_and_has_one_reason() {
    for (streams, is_restarted) in [(500, true), (6, true), (500, false), (6, false)] {
        let f = Fixture::new(&[NAME]).await;
        (0..streams).for_each(|n| f.script.on(n, Act::Fail));
        f.note(0..2 * streams, streams).await;
        let running = (!is_restarted).then(|| Running::start(&f));
        let mut calls = 0;
        for _ in 0..if is_restarted { 60 } else { 8 } {
            let before = calls;
            match running {
                None => f.settle().await,
                Some(_) => drop(f.add("wakes the loop", &Opened).await),
            }
            until("it probes", async || {
                calls += f.script.take_calls().len();
                calls > before
            })
            .await;
            until("its calls are recorded", async || f.number("select count(*) from eventstore_leases").await == 0).await;
            f.clock.advance(if is_restarted { MINUTE } else { 8 * MINUTE });
        }
        assert!(calls < 200, "{calls} calls");
        until("status tells", async || f.status().await.unwrap().subscribers[0].problem.is_some()).await;
        let status = f.status().await.unwrap();
        assert_eq!(status.subscribers[0].parked, 0);
        let problems = Vec::from_iter(status.problems.iter().filter(|problem| !problem.contains("no loop runs")));
        assert!(problems.len() == 1 && problems[0].contains("nearly every call fails") && problems[0].contains("is refused"), "{status:?}");

        (0..streams).for_each(|n| f.script.mend(n));
        if let Some(running) = running {
            running.stop().await;
        }
        f.clock.advance(MINUTE);
        f.settle().await;
        f.assert_effects(NAME, 0..2 * streams, streams).await;
        assert!(f.status().await.unwrap().is_healthy());
    }
}

async fn bad_events_among_good_ones_are_no_outage() {
    let f = Fixture::with(&[NAME], |builder| builder.retry(Retry::fixed(Duration::ZERO, 3))).await;
    (0..300).step_by(10).for_each(|n| f.script.on(n, Act::Fail));
    f.note(0..300, 300).await;
    f.settle().await;
    let status = &f.status().await.unwrap().subscribers[0];
    assert_eq!((status.parked, &status.problem, f.effects(NAME).await.len()), (30, &None, 270));
}

async fn a_rate_limit_spaces_the_calls() {
    for (calls, per, events) in [(50, Duration::from_secs(1), 26), (1, Duration::from_millis(500), 2)] {
        let f = Fixture::with(&[NAME], |builder| builder.subscriber(NAME, SubscriberSettings::new().rate_limit(calls, per))).await;
        f.note(0..events, 20).await;
        let started = Instant::now();
        f.settle().await;
        assert!(started.elapsed() >= Duration::from_millis(490));
        f.assert_effects(NAME, 0..events, 20).await;
    }
}

async fn it_starts_from_now_and_is_replayed_only_on_purpose() {
    let mut f = Fixture::new(&[]).await;
    // As in a database that has never seen it.
    f.sql("delete from eventstore_starts").await;
    f.note([1], 1).await;
    f.store = f.another(|builder| builder.only([NAME])).await;
    f.note([2], 1).await;
    f.settle().await;
    assert_eq!(f.effects(NAME).await, [2]);
    assert_error(f.replay(NAME).await, &["is a reactor", "repeat_effects"]);
    f.replay(NAME).repeat_effects().await.unwrap();
    f.settle().await;
    assert_eq!(f.effects(NAME).await, [2, 1, 2]);
}

async fn it_starts_ends_loads_and_appends() {
    let f = Fixture::new(&["billing"]).await;
    f.add("a", &Noted { n: 1 }).await;
    f.add("a", &Opened).await;
    let cause = f.add("a", &Noted { n: -10 }).await;
    f.add("a", &Closed(String::new())).await;
    f.add("a", &Noted { n: 100 }).await;
    f.settle().await;
    f.clock.advance(MINUTE);
    f.settle().await;
    f.add("a", &Noted { n: 1000 }).await;
    f.settle().await;
    let [bill] = &f.read("payment", "bills").await.unwrap()[..] else { panic!("there should be one bill") };
    assert_eq!((bill.decode::<Paid>().unwrap(), bill.causation_id()), (Paid::Card { cents: -30 }, Some(cause.id.as_str())));
}

async fn it_takes_over_from_a_subscriber_that_still_runs() {
    let f = Fixture::with(&["each"], |builder| builder.subscriber("each", SubscriberSettings::new().lanes(3).batch(1))).await;
    f.note(0..30, 10).await;
    f.settle().await;
    f.note(30..60, 10).await;
    let new = f.another(|builder| builder.only(["successor"]).provide(Successor(Reacting(Arc::clone(&f.script))))).await;
    new.run_until_idle().await.unwrap();
    f.assert_effects(NAME, 30..60, 10).await;

    let running = [&new, &f.store].map(Running::start);
    for first in (60..400).step_by(20) {
        f.note(first..first + 20, 10).await;
    }
    until("both are done", async || f.effects("each").await.len() + f.effects(NAME).await.len() >= 400).await;
    for one in running {
        one.stop().await;
    }
    let mut calls = f.script.take_calls();
    calls.sort_by_key(|n| n % 10);
    assert_eq!(calls, Vec::from_iter((0..10).flat_map(|stream| (stream..400).step_by(10))));
}

async fn settings_of_the_other_kind_are_refused() {
    let (f, none) = (Fixture::new(&[]).await, SubscriberSettings::new);
    for (name, settings, part) in [
        (NAME, none().lanes(2), "set its `concurrency`"),
        ("each", none().concurrency(2), "set its `lanes`"),
        (NAME, none().concurrency(0), "1 to 100,000"),
        (NAME, none().rate_limit(0, MINUTE), "at least one call"),
    ] {
        assert_error(f.builder_on(f.db.pool.clone()).subscriber(name, settings).open().await, &[part]);
    }
}

async fn a_good_event_gets_past_a_long_run_of_bad_ones() {
    let f = Fixture::new(&[NAME]).await;
    (0..1000).for_each(|n| f.script.on(n, Act::Fail));
    f.note(0..=1000, 1001).await;
    f.settle().await;
    f.settle().await;
    assert_eq!(f.effects(NAME).await, [1000]);
}

async fn a_backlog_within_one_stream_is_trouble() {
    let f = Fixture::with(&[NAME], |builder| builder.timeout(PATIENCE)).await;
    let gate = gate(&f, [0]);
    f.note(0..3, 1).await;
    let running = Running::start(&f);
    until_called(&f, [0]).await;
    f.clock.advance(2 * MINUTE);
    f.sql(format!("update eventstore_subscribers set seen_at = seen_at + {}", (2 * MINUTE).as_micros())).await;
    let problems = f.status().await.unwrap().problems;
    assert!(problems.concat().contains("3 event(s) to handle, and that has not shrunk"), "{problems:?}");
    gate.add_permits(1);
    running.stop().await;
}

async fn it_takes_over_lanes_that_are_at_different_positions() {
    let f = Fixture::with(&["each"], |builder| builder.subscriber("each", SubscriberSettings::new().lanes(2))).await;
    f.note(0..600, 20).await;
    f.settle().await;
    f.script.take_calls();
    f.sql("update eventstore_lanes set position = 0 where lane = 0").await;
    let successor = Successor(Reacting(Arc::clone(&f.script)));
    f.another(|builder| builder.only(["successor"]).provide(successor)).await.run_until_idle().await.unwrap();
    let behind = f.number("select count(*) from eventstore_events where slot % 2 = 0").await;
    assert_eq!(f.script.take_calls().len() as i64, behind);
}
