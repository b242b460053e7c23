//! A reactor against the other side: its limits, its slow jobs, and its tenants that are down.

use std::sync::Arc;
use std::time::{Duration, Instant};

use eventstore::admin::WaitingState;
use eventstore::{Builder, HandlerError, Retry, StreamKey, SubscriberSettings};
use eventstore_tests::{Running, assert_error, until};
use futures_util::future::join_all;

use super::Db;
use super::support::{Act, Fixture, MINUTE, Script};
use crate::courier::{COURIER, Courier};
use crate::hotel::Toured;

super::tests![
    a_dead_tenant_does_not_hold_up_the_healthy_ones,
    healthy_events_amid_a_dead_tenants_backlog_are_found,
    retries_of_a_dead_tenant_do_not_pause_new_events,
    retries_without_a_delay_slow_down_in_an_outage,
    each_part_of_a_split_event_is_retried_alone,
    each_part_counts_for_the_rate_limit,
    a_replay_or_a_skip_forgets_the_parts_that_were_done,
    parts_outlast_pruning_and_an_older_programs_leftovers_skip_none,
    a_shared_rate_limit_holds_for_all_processes_together,
    a_shared_rate_limit_outlasts_a_restart_and_not_a_wrong_clock,
    polling_a_slow_job_is_healthy,
    a_reactor_that_was_renamed_without_an_alias_is_named_with_its_backlog,
    no_decision_rests_on_the_words_of_an_error,
];

const NAME: &str = "reactor";
const SECOND: Duration = Duration::from_secs(1);

fn fail(f: &Fixture, numbers: impl IntoIterator<Item = i64>) {
    numbers.into_iter().for_each(|n| f.script.on(n, Act::Fail));
}

/// A run until idle ends at the first pause, so the healthy events have met none.
async fn a_dead_tenant_does_not_hold_up_the_healthy_ones() {
    for burst in [1, 10] {
        let f = Fixture::new(&[NAME]).await;
        let is_healthy = |n: &i64| n / burst % 6 == 0;
        fail(&f, (0..360).filter(|n| !is_healthy(n)));
        f.note(0..360, 360).await;
        f.settle().await;
        f.assert_effects(NAME, (0..360).filter(is_healthy), 360).await;
    }
}

async fn healthy_events_amid_a_dead_tenants_backlog_are_found() {
    let f = Fixture::new(&[NAME]).await;
    fail(&f, (0..150).chain(210..360));
    f.note(0..360, 360).await;
    // Each run makes a probe. Sixty of them all miss once in a million times.
    for _ in 0..60 {
        f.settle().await;
        if f.effects(NAME).await.len() == 60 {
            break;
        }
    }
    f.assert_effects(NAME, 150..210, 360).await;
}

async fn retries_of_a_dead_tenant_do_not_pause_new_events() {
    let f = Fixture::with(&[NAME], |builder| builder.retry(Retry::fixed(MINUTE, 100))).await;
    let running = Running::start(&f);
    fail(&f, 0..40);
    f.note(0..40, 1000).await;
    for round in 1..=3 {
        until("all have failed", async || f.waiting().await.iter().filter(|one| one.attempts == round).count() == 40).await;
        f.clock.advance(MINUTE);
    }
    f.note(100..110, 1000).await;
    f.until_effects(NAME, 10).await;
    running.stop().await;
}

async fn retries_without_a_delay_slow_down_in_an_outage() {
    let f = Fixture::with(&[NAME], |builder| builder.retry(Retry::fixed(Duration::ZERO, 3))).await;
    fail(&f, 0..8);
    f.note(0..8, 8).await;
    f.settle().await;
    let (calls, status) = (f.script.take_calls().len(), f.status().await.unwrap());
    assert!(calls < 60 && status.subscribers[0].parked == 0, "{calls} calls, {status:?}");
}

/// The courier follows the fixture's script.
async fn scripted_courier(configure: impl FnOnce(Builder<Db>) -> Builder<Db>) -> Fixture {
    let mut f = Fixture::new(&[COURIER]).await;
    let script = Arc::clone(&f.script);
    let courier = Courier::new(move |n, _| {
        let script: Arc<Script> = Arc::clone(&script);
        async move { script.call(n).await.map(drop) }
    });
    f.store = f.another(|builder| configure(builder.provide(courier))).await;
    f
}

fn tour(guests: i64) -> Toured {
    Toured((0..guests).map(|guest| guest.to_string()).collect())
}

async fn each_part_of_a_split_event_is_retried_alone() {
    let f = scripted_courier(|builder| builder).await;
    f.script.on(5, Act::RetryAfter(MINUTE));
    fail(&f, [7, 9]);
    f.add("ritz", &tour(12)).await;
    let mut calls = Vec::new();
    // Four failures in all, which would park an event that has three attempts.
    for mended in [None, Some(5), None, Some(7), None, Some(9)] {
        mended.into_iter().for_each(|n| f.script.mend(n));
        f.clock.advance(MINUTE);
        f.settle().await;
        calls.extend(f.script.take_calls());
    }
    assert_eq!(calls, [0, 1, 2, 3, 4, 5, 5, 6, 7, 7, 7, 8, 9, 9, 9, 10, 11]);
    assert_eq!(f.number("select (select count(*) from eventstore_stalls) + (select count(*) from eventstore_parts)").await, 0);
}

async fn each_part_counts_for_the_rate_limit() {
    let f = scripted_courier(|builder| builder.subscriber(COURIER, SubscriberSettings::new().rate_limit(20, SECOND))).await;
    f.add("ritz", &tour(31)).await;
    let started = Instant::now();
    f.settle().await;
    assert!(started.elapsed() >= Duration::from_millis(1490));
    assert_eq!(f.script.take_calls(), Vec::from_iter(0..31));
}

async fn a_replay_or_a_skip_forgets_the_parts_that_were_done() {
    let f = scripted_courier(|builder| builder).await;
    f.script.on(2, Act::FailForGood);
    f.add("ritz", &tour(4)).await;
    f.add("ritz", &tour(2)).await;
    f.settle().await;
    f.replay(COURIER).repeat_effects().await.unwrap();
    assert_eq!(f.number("select count(*) from eventstore_parts").await, 0);
    f.settle().await;
    f.admin().skip(COURIER, &StreamKey::new("hotel", "ritz"), 1).await.unwrap();
    f.settle().await;
    assert_eq!(f.script.take_calls(), [0, 1, 2, 0, 1, 2, 0, 1]);
    assert_eq!(f.number("select count(*) from eventstore_parts").await, 0);
}

async fn parts_outlast_pruning_and_an_older_programs_leftovers_skip_none() {
    let f = scripted_courier(|builder| builder).await;
    fail(&f, [2]);
    f.add("ritz", &tour(4)).await;
    f.add("ritz", &tour(2)).await;
    f.settle().await;
    f.clock.advance(MINUTE);
    assert_eq!(f.admin().prune("hotel", Duration::ZERO).await.unwrap().kept_for_waiting_streams, 2);
    f.settle().await;
    assert_eq!(f.script.take_calls(), [0, 1, 2, 2]);

    // Format 2 finishes the first event, and knows nothing of the row for its parts.
    f.sql("update eventstore_stalls set sequence = 2, position = position + 1, state = 'ready', retry_at = 0").await;
    f.settle().await;
    assert_eq!((f.script.take_calls(), f.number("select count(*) from eventstore_parts").await), (vec![0, 1], 0));
}

async fn polling_a_slow_job_is_healthy() {
    let f = Fixture::new(&[NAME]).await;
    (0..100).for_each(|n| f.script.on(n, Act::RetryAfter(2 * MINUTE)));
    f.note(0..100, 100).await;
    for _ in 0..4 {
        f.clock.advance(2 * MINUTE);
        f.settle().await;
        let status = f.status().await.unwrap();
        assert!(status.is_healthy(), "{status:?}");
        assert_eq!(f.script.take_calls().len(), 100);
    }
    let findings = f.status().await.unwrap().findings;
    assert!(findings.len() == 1 && findings[0].code == "put_off" && findings[0].message.contains("100 stream(s)"), "{findings:?}");
}

async fn a_reactor_that_was_renamed_without_an_alias_is_named_with_its_backlog() {
    let f = Fixture::new(&[NAME]).await;
    fail(&f, [0]);
    f.note(0..3, 1).await;
    f.settle().await;
    for (table, column) in [("subscribers", "name"), ("lanes", "subscriber"), ("stalls", "subscriber"), ("starts", "subscriber"), ("loops", "subscriber")] {
        f.sql(format!("update eventstore_{table} set {column} = 'mail' where {column} = 'reactor'")).await;
    }
    let renamed = f.another(|builder| builder).await;
    renamed.run_until_idle().await.unwrap();
    let status = renamed.status().await.unwrap();
    let problems = status.problems.concat();
    assert!(problems.contains("`mail`") && problems.contains("3 event(s)") && problems.contains("aliases"), "{status:?}");
    renamed.admin().remove("mail").await.unwrap();
    assert!(renamed.status().await.unwrap().findings.is_empty());
}

async fn no_decision_rests_on_the_words_of_an_error() {
    let own_words = [
        "the handler asked to wait 1s: no, it did not",
        "a reactor has it in hand; if no process runs that reactor any more, retry it",
    ];
    let courier = Courier::new(move |n, _| async move { Err(HandlerError::from(own_words[n as usize])) });
    let f = Fixture::with(&[COURIER], |builder| builder.provide(courier)).await;
    f.note(0..2, 2).await;
    f.settle().await;
    f.clock.advance(6 * MINUTE);
    f.settle().await;
    let problems = f.status().await.unwrap().problems;
    assert!(problems.concat().contains("2 stream(s) that have been failing"), "{problems:?}");

    let f = Fixture::new(&["each"]).await;
    f.script.on(0, Act::Refuse("the partner says: canceling statement due to lock timeout"));
    f.note([0], 1).await;
    f.settle().await;
    assert_eq!((f.the_waiting_one().await.state, f.script.calls(0)), (WaitingState::Parked, 1));
}

async fn a_shared_rate_limit_holds_for_all_processes_together() {
    let limit = |builder: Builder<Db>| builder.subscriber(NAME, SubscriberSettings::new().shared_rate_limit(20, SECOND));
    let f = Fixture::with(&[NAME], limit).await;
    let stores = [f.another(limit).await, f.another(limit).await, f.another(limit).await];
    f.note(0..42, 42).await;
    let started = Instant::now();
    join_all(stores.iter().map(async |store| store.run_until_idle().await.unwrap())).await;
    assert!(started.elapsed() >= Duration::from_millis(1990), "{:?}", started.elapsed());
    f.assert_effects(NAME, 0..42, 42).await;

    let none = SubscriberSettings::new;
    for (name, settings, part) in [("each", none().shared_rate_limit(1, SECOND), "for reactors"), (NAME, none().shared_rate_limit(0, SECOND), "at least one call")] {
        assert_error(f.builder_on(f.db.pool.clone()).subscriber(name, settings).open().await, &[part]);
    }
}

async fn a_shared_rate_limit_outlasts_a_restart_and_not_a_wrong_clock() {
    let limit = |builder: Builder<Db>| builder.subscriber(NAME, SubscriberSettings::new().shared_rate_limit(1, SECOND));
    let (f, started) = (Fixture::with(&[NAME], limit).await, Instant::now());
    for n in 0..2 {
        f.note([n], 1).await;
        f.settle().await;
    }
    assert!(started.elapsed() >= Duration::from_millis(990));
    f.sql("update eventstore_rates set free_at = free_at + 86400000000").await;
    f.note([2], 1).await;
    f.settle().await;
    f.assert_effects(NAME, 0..3, 1).await;
}
