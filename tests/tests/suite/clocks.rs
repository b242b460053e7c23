//! Wrong clocks, and lag that does not shrink.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use eventstore::admin::SubscriberState;
use eventstore::{Clock, Retry};
use eventstore_tests::{Running, TestBackend, until};

use super::Db;
use super::support::{Act, Fixture, MINUTE};

super::tests![
    a_clock_that_was_wrong_delays_no_retry,
    a_stream_that_keeps_failing_becomes_trouble,
    a_start_that_a_wrong_clock_recorded_is_moved_back,
    lag_that_grows_in_waves_is_trouble,
    a_paused_subscriber_with_a_backlog_is_worth_a_warning,
    a_loop_that_runs_and_gets_nowhere_is_trouble,
];

async fn a_clock_that_was_wrong_delays_no_retry() {
    // The second is less than the policy's longest wait, and more than its first.
    for error in [365 * 24 * 60 * MINUTE, 30 * MINUTE] {
        let (f, is_wrong) = (Fixture::new(&["each"]).await, Arc::new(AtomicBool::new(true)));
        let (right, switch) = (f.clock.clone(), Arc::clone(&is_wrong));
        let clock = move || right.now() + if switch.load(Ordering::SeqCst) { error } else { Duration::ZERO };
        let store =
            f.another(|builder| builder.clock(clock).retry(Retry::exponential(MINUTE, 60 * MINUTE, 9))).await;
        f.script.on(1, Act::Fail);
        f.note(1..3, 1).await;
        store.run_until_idle().await.unwrap();
        store.run_until_idle().await.unwrap();
        assert_eq!(f.the_waiting_one().await.attempts, 1);

        f.script.mend(1);
        is_wrong.store(false, Ordering::SeqCst);
        assert_eq!(f.status().await.unwrap().subscriber("each").unwrap().state, SubscriberState::Stopped);
        f.clock.advance(MINUTE);
        store.run_until_idle().await.unwrap();
        assert_eq!(f.effects("each").await, [1, 2]);
    }
}

async fn a_stream_that_keeps_failing_becomes_trouble() {
    let f = Fixture::with(&["each"], |builder| builder.retry(Retry::fixed(MINUTE, u32::MAX))).await;
    f.script.on(1, Act::Fail);
    f.note(0..4, 2).await;
    f.settle().await;
    assert!(f.status().await.unwrap().is_healthy());
    f.clock.advance(6 * MINUTE);
    f.settle().await;
    assert!(
        f.status().await.unwrap().problems.concat().contains("`each` has 1 stream(s) that have been failing")
    );
    f.script.mend(1);
    f.clock.advance(MINUTE);
    f.settle().await;
    assert!(f.status().await.unwrap().is_healthy());
}

async fn a_loop_that_runs_and_gets_nowhere_is_trouble() {
    let f = Fixture::new(&["each"]).await;
    f.settle().await;
    f.note(0..3, 1).await;
    // Causes that the library does not know: a session that holds the lane's row, and a row that was edited.
    let (block, unblock) = match Db::IS_POSTGRES {
        true => ("begin; select from eventstore_lanes for update", "rollback"),
        false => ("update eventstore_lanes set paused = true", "update eventstore_lanes set paused = false"),
    };
    let mut blocker = f.db.pool.acquire().await.unwrap();
    sqlx::raw_sql(block).execute(&mut *blocker).await.unwrap();
    let running = Running::start(&f);
    let each = async || f.status().await.unwrap().subscriber("each").cloned().unwrap();
    until("the loop has seen the lag", async || f.number("select count(*) from eventstore_lag").await == 1)
        .await;
    assert!(f.status().await.unwrap().is_healthy());

    f.clock.advance(2 * MINUTE);
    until("the lag is trouble", async || {
        f.status().await.unwrap().problems.concat().contains("has not shrunk")
    })
    .await;
    assert_eq!(each().await.state, SubscriberState::Running);
    sqlx::raw_sql(unblock).execute(&mut *blocker).await.unwrap();
    until("it is healthy", async || f.status().await.unwrap().is_healthy()).await;
    running.stop().await;
}

async fn a_start_that_a_wrong_clock_recorded_is_moved_back() {
    let f = Fixture::new(&["each"]).await;
    let started = async || f.number("select max(started_at) from eventstore_starts").await;
    let right = started().await;
    f.sql("update eventstore_starts set started_at = started_at + 86400000000").await;
    f.settle().await;
    assert_eq!(started().await, right);
}

async fn lag_that_grows_in_waves_is_trouble() {
    let f = Fixture::new(&["each"]).await;
    f.settle().await;
    // The test plays a slow handler: it keeps the loop from the lane, and moves the checkpoint by itself.
    f.sql("update eventstore_lanes set paused = true").await;
    for half_minute in 0..10 {
        match half_minute % 2 {
            0 => f.note(0..10, 1).await,
            _ => f.sql("update eventstore_lanes set position = position + 3").await,
        }
        f.clock.advance(MINUTE / 2);
        f.settle().await;
    }
    // The backlog has just fallen, so the words are about its trend.
    let problems = f.status().await.unwrap().problems.concat();
    assert!(
        problems.contains("35 event(s)")
            && problems.contains("low point")
            && !problems.contains("has not shrunk"),
        "{problems}"
    );
    f.sql("update eventstore_lanes set position = position + 30").await;
    assert!(f.status().await.unwrap().is_healthy());
    f.sql("update eventstore_lanes set paused = false").await;
    f.settle().await;
    assert!(f.status().await.unwrap().is_healthy());
}

async fn a_paused_subscriber_with_a_backlog_is_worth_a_warning() {
    let f = Fixture::new(&["each"]).await;
    f.settle().await;
    f.admin().pause("each").await.unwrap();
    let paused =
        async || f.status().await.unwrap().findings.into_iter().find(|finding| finding.code == "paused");
    assert!(paused().await.is_none());
    f.note(0..3, 1).await;
    f.clock.advance(90 * MINUTE);
    let warning = paused().await.unwrap();
    assert!(!warning.is_problem && warning.subscriber.as_deref() == Some("each"));
    assert!(
        warning.message.contains("3 event(s)") && warning.message.contains("1h 30m"),
        "{}",
        warning.message
    );
}
