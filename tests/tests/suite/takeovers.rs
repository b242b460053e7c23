//! Keeping a lease while the application takes all that it can, and what follows when a process dies.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use eventstore::admin::WaitingState;
use eventstore::{Retry, StreamKey};
use eventstore_tests::{PATIENCE, Running, TestBackend, until};
use futures_util::future::join_all;
use tokio::sync::Semaphore;

use super::Db;
use super::support::{Act, Fixture, MINUTE};
use crate::courier::{COURIER, Courier};
use crate::events::Opened;

super::tests![
    calls_that_take_the_whole_pool_keep_their_lease,
    writers_in_two_processes_cost_no_lease,
    a_takeover_uses_an_attempt_and_status_counts_it,
    a_takeover_parks_no_event_that_may_be_innocent,
    an_event_that_kills_its_reactor_runs_alone_and_is_parked,
    an_event_that_kills_its_subscriber_runs_alone_and_is_parked,
    the_events_after_a_fatal_one_share_their_batch_again,
    an_event_that_kills_on_a_retry_is_parked_while_the_log_moves_on,
    a_suspect_waits_for_the_other_handlers_of_its_process,
    calls_that_block_their_thread_are_parked_in_the_end,
    processes_that_start_together_count_no_deaths,
];

/// Waits until the lease of the first process has been renewed for longer than a takeover needs, or `is_lost`.
async fn outlast_a_takeover(f: &Fixture, is_lost: impl Fn() -> bool) {
    let expiry = async || f.number("select coalesce(min(expires_at), 0) from eventstore_leases").await;
    let first = expiry().await;
    until("the lease has outlasted a takeover", async || is_lost() || expiry().await > first + 6_000_000).await;
}

/// Saves the five seconds after which the lease of a dead process is taken.
async fn expire_leases(f: &Fixture) {
    f.sql("update eventstore_leases set expires_at = 0, is_doubted = true").await;
}

async fn calls_that_take_the_whole_pool_keep_their_lease() {
    let f = Fixture::new(&[COURIER]).await;
    let (gate, calls) = (Arc::new(Semaphore::new(0)), Arc::new(Mutex::new(Vec::new())));
    let process = async || {
        let (pool, gate, calls) = (f.db.pool_of(3), Arc::clone(&gate), Arc::clone(&calls));
        let builder = f.builder_on(pool.clone()).timeout(PATIENCE);
        let query = Courier::new(move |n, _| {
            let (pool, gate) = (pool.clone(), Arc::clone(&gate));
            calls.lock().unwrap().push(n);
            async move {
                let _connection = pool.acquire().await?;
                Ok(gate.acquire().await.map(drop)?)
            }
        });
        Running::start(&builder.provide(query).open().await.unwrap())
    };
    let count = || calls.lock().unwrap().len();
    f.note(0..3, 3).await;
    let first = process().await;
    until("all are called", async || count() >= 3).await;
    let second = process().await;
    outlast_a_takeover(&f, || count() > 3).await;
    assert_eq!(count(), 3);
    gate.add_permits(3);
    until("all are recorded", async || f.status().await.unwrap().subscribers[0].lag == 0).await;
    tokio::join!(first.stop(), second.stop());
    assert_eq!((count(), f.status().await.unwrap().findings.len()), (3, 0));
}

async fn writers_in_two_processes_cost_no_lease() {
    let f = Fixture::new(&["reactor"]).await;
    let gate = Arc::new(Semaphore::new(0));
    f.script.on(0, Act::Await(Arc::clone(&gate)));
    f.note([0], 1).await;
    let stores = [f.another(|builder| builder.timeout(PATIENCE)).await, f.another(|builder| builder.timeout(PATIENCE)).await];
    let running = stores.each_ref().map(Running::start);
    until("it is called", async || f.script.calls(0) == 1).await;

    let is_done = AtomicBool::new(false);
    let write = async |task: usize| {
        while !is_done.load(Ordering::Relaxed) {
            let store = &stores[task % 2];
            let mut tx = store.begin().await.unwrap();
            store.append(&mut tx, &format!("writer-{task}"), &Opened).await.unwrap();
            // The application's own work in its transaction.
            tokio::time::sleep(Duration::from_millis(50)).await;
            tx.commit().await.unwrap();
        }
    };
    let watch = async {
        let expiry = async || f.number("select coalesce(min(expires_at), 0) from eventstore_leases").await;
        let mut expiries = vec![expiry().await];
        until("eight seconds of the lease have passed", async || {
            expiries.push(expiry().await);
            f.script.calls(0) > 1 || expiries[expiries.len() - 1] > expiries[0] + 8_000_000
        })
        .await;
        is_done.store(true, Ordering::Relaxed);
        expiries.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap()
    };
    let (_, longest_gap) = tokio::join!(join_all((0..16).map(write)), watch);
    assert!(longest_gap < 5_000_000, "for {longest_gap} microseconds the lease was not renewed, so it could be taken");
    gate.add_permits(2);
    join_all(running.map(Running::stop)).await;
    assert_eq!(f.script.calls(0), 1, "on PostgreSQL: {}", Db::IS_POSTGRES);
}

/// Runs the loop until a handler is called with `n`, and then ends it as the death of its process would.
/// Gives the numbers that were called, or `None` if the loop had nothing left to do.
async fn run_until_killed_by(f: &Fixture, n: i64) -> Option<Vec<i64>> {
    f.script.take_calls();
    let is_killed = tokio::select! {
        outcome = f.run_until_idle() => outcome.map(|()| false).unwrap(),
        () = until("it is called", async || f.script.calls(n) > 0) => true,
    };
    expire_leases(f).await;
    is_killed.then(|| f.script.take_calls())
}

async fn a_takeover_uses_an_attempt_and_status_counts_it() {
    let f = Fixture::new(&["reactor"]).await;
    f.script.on(0, Act::Hang);
    f.note([0], 1).await;
    run_until_killed_by(&f, 0).await.unwrap();
    f.script.on(0, Act::Fail);
    f.settle().await;
    assert_eq!(f.the_waiting_one().await.attempts, 2);
    let status = f.status().await.unwrap();
    let [finding] = &status.findings[..] else { panic!("{status:?}") };
    assert_eq!((finding.code, finding.is_problem, finding.subscriber.as_deref()), ("reactor_takeover", false, Some("reactor")));
    assert!(finding.message.contains("1 time(s)"), "{finding:?}");

    f.sql("update eventstore_takeovers set last_at = last_at - 3600000000").await;
    assert!(f.status().await.unwrap().findings.is_empty());
}

async fn a_takeover_parks_no_event_that_may_be_innocent() {
    let f = Fixture::with(&["reactor"], |builder| builder.retry(Retry::fixed(MINUTE, 1))).await;
    (0..3).for_each(|n| f.script.on(n, Act::Hang));
    f.note(0..9, 3).await;
    for _ in 0..2 {
        run_until_killed_by(&f, 0).await.unwrap();
    }
    (0..3).for_each(|n| f.script.mend(n));
    f.settle().await;
    f.assert_effects("reactor", 0..9, 3).await;
    assert_eq!(f.number("select (select count(*) from eventstore_stalls) + (select count(*) from eventstore_suspects)").await, 0);
}

/// Event 22 of 40 kills the process. It is the sixth of the stream s2. Gives the calls of each run that died.
async fn deaths_until_parked(f: &Fixture, who: &str) -> Vec<Vec<i64>> {
    f.script.on(22, Act::Hang);
    f.note(0..40, 4).await;
    let mut deaths = Vec::new();
    while let Some(calls) = run_until_killed_by(f, 22).await {
        deaths.push(calls);
        assert!(deaths.len() <= 5, "`{who}` goes on dying: {deaths:?}");
    }
    let parked = f.the_waiting_one().await;
    assert_eq!((parked.state, parked.stream.stream_id(), parked.sequence), (WaitingState::Parked, "s2", 6));
    assert!(parked.reason.contains("died") && parked.reason.contains("alone"), "{parked:?}");
    assert!(!f.status().await.unwrap().is_healthy());

    f.script.mend(22);
    f.admin().retry(who, &StreamKey::new("order", "s2")).await.unwrap();
    f.settle().await;
    assert!(f.waiting().await.is_empty());
    deaths
}

async fn an_event_that_kills_its_reactor_runs_alone_and_is_parked() {
    let f = Fixture::with(&["reactor"], |builder| builder.retry(Retry::default())).await;
    let deaths = deaths_until_parked(&f, "reactor").await;
    assert_eq!((deaths.len(), deaths[3].last()), (4, Some(&22)));
    let mut sent = f.effects("reactor").await;
    assert!(sent.len() <= 40 + 40, "{sent:?}");
    sent.sort_unstable();
    sent.dedup();
    assert_eq!(sent, Vec::from_iter(0..40));
    assert_eq!(f.number("select count(*) from eventstore_suspects").await, 0);
}

async fn an_event_that_kills_its_subscriber_runs_alone_and_is_parked() {
    for who in ["each", "bulk"] {
        let f = Fixture::new(&[who]).await;
        let deaths = deaths_until_parked(&f, who).await;
        assert_eq!(deaths.last().unwrap(), &[22]);
        f.assert_effects(who, 0..40, 4).await;
    }
}

async fn an_event_that_kills_on_a_retry_is_parked_while_the_log_moves_on() {
    let f = Fixture::new(&["each"]).await;
    f.script.on(0, Act::Fail);
    f.note([0], 2).await;
    f.settle().await;
    f.script.on(0, Act::Hang);
    f.clock.advance(MINUTE);
    let mut deaths = 0;
    while run_until_killed_by(&f, 0).await.is_some() {
        f.note([2 * deaths + 1], 2).await;
        deaths += 1;
        assert!(deaths <= 5, "it goes on dying");
    }
    assert_eq!(f.the_waiting_one().await.state, WaitingState::Parked);
    f.assert_effects("each", (0..deaths).map(|death| 2 * death + 1), 2).await;
}

async fn a_suspect_waits_for_the_other_handlers_of_its_process() {
    let f = Fixture::new(&["reactor"]).await;
    f.script.on(0, Act::Hang);
    f.note([0], 1).await;
    for _ in 0..2 {
        run_until_killed_by(&f, 0).await.unwrap();
    }
    f.script.mend(0);
    f.admin().pause("reactor").await.unwrap();

    let gate = Arc::new(Semaphore::new(0));
    let (calls, waiting) = (Arc::new(Mutex::new(Vec::new())), Arc::clone(&gate));
    let noted = Arc::clone(&calls);
    let slow = Courier::new(move |n, _| {
        let gate = Arc::clone(&waiting);
        noted.lock().unwrap().push(n);
        async move { Ok(gate.acquire().await.map(drop)?) }
    });
    let store = f.another(|builder| builder.only(["reactor", COURIER]).provide(slow)).await;
    let running = Running::start(&store);
    until("the other reactor is in its call", async || !calls.lock().unwrap().is_empty()).await;
    store.admin().resume("reactor").await.unwrap();
    let revision = async || f.number("select revision from eventstore_lanes where subscriber = 'courier'").await;
    let before = revision().await;
    until("it has had some turns", async || revision().await > before + 6).await;
    assert_eq!(f.script.calls(0), 0);
    // It does not wait for ever for a call that hangs.
    f.until_effects("reactor", 1).await;
    gate.add_permits(1);
    running.stop().await;
}

async fn calls_that_block_their_thread_are_parked_in_the_end() {
    let f = Fixture::new(&[COURIER]).await;
    f.note([0], 1).await;
    let (called, mut calls) = tokio::sync::mpsc::unbounded_channel();
    let unblock = Arc::new(std::sync::OnceLock::new());
    let mut processes = Vec::new();
    // Each process has one thread, which its call blocks.
    for attempt in 1..=3 {
        let (called, unblock) = (called.clone(), Arc::clone(&unblock));
        let blocking = Courier::new(move |_, attempt| {
            called.send(attempt).unwrap();
            unblock.wait();
            async { Ok(()) }
        });
        let builder = f.builder_on(f.db.pool_of(2)).provide(blocking);
        processes.push(std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
            runtime.block_on(async { builder.open().await?.run_until_idle().await })
        }));
        assert_eq!(tokio::time::timeout(PATIENCE, calls.recv()).await.unwrap(), Some(attempt));
        expire_leases(&f).await;
    }
    let unreachable = Courier::new(async |_, _| Err("it should be parked".into()));
    f.another(|builder| builder.provide(unreachable)).await.run_until_idle().await.unwrap();
    let parked = f.the_waiting_one().await;
    assert!(parked.state == WaitingState::Parked && parked.reason.contains("block its thread"), "{parked:?}");
    assert!(f.status().await.unwrap().warnings.concat().contains("3 time(s)"));
    unblock.set(()).unwrap();
    until("the processes have ended", async || processes.iter().all(|process| process.is_finished())).await;
    processes.into_iter().for_each(|process| process.join().unwrap().unwrap());
}

async fn processes_that_start_together_count_no_deaths() {
    let f = Fixture::new(&["each"]).await;
    f.note(0..100, 4).await;
    let stores = join_all((0..6).map(|_| f.another(|builder| builder))).await;
    join_all(stores.iter().map(async |store| store.run_until_idle().await.unwrap())).await;
    f.assert_effects("each", 0..100, 4).await;
    assert!(f.waiting().await.is_empty());
}

async fn the_events_after_a_fatal_one_share_their_batch_again() {
    let f = Fixture::new(&["each"]).await;
    f.script.on(0, Act::Hang);
    f.note(0..60, 60).await;
    // It rises with each batch.
    let revision = async || f.number("select max(revision) from eventstore_lanes").await;
    let mut before = 0;
    while run_until_killed_by(&f, 0).await.is_some() {
        before = revision().await;
    }
    assert_eq!(f.effects("each").await.len(), 59);
    assert!(revision().await - before < 30, "{} batches", revision().await - before);
}
