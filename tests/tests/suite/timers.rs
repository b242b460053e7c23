//! Scheduled events.

use std::time::Duration;

use eventstore::{Clock, Event, HandlerResult, StreamKey, subscriber};
use eventstore_tests::{Running, TestBackend, assert_error, until};

use super::Db;
use super::support::{Cx, Fixture, MINUTE};
use crate::events::{Closed, Noted, Opened, Paid, Priced, PricedV1};

super::tests![
    a_timer_exists_if_its_transaction_commits_and_fires_once_when_it_is_due,
    a_key_replaces_and_cancels_within_its_stream,
    unless_counts_only_what_was_appended_after_the_scheduling,
    an_append_that_races_a_timer_prevents_it_and_holds_up_no_other,
    a_handler_that_is_behind_its_stream_counts_from_its_own_event,
    competing_loops_fire_each_timer_once_and_in_order,
    a_running_loop_wakes_for_a_timer_however_seldom_it_polls,
    a_timer_of_an_old_version_is_upcast,
    pruning_spares_what_unless_looks_for,
    an_overdue_timer_is_trouble_and_an_operator_can_cancel_it,
    a_timer_that_cannot_work_is_refused,
];

#[derive(Default)]
struct Deadline;

#[subscriber(name = "deadline")]
impl Deadline {
    async fn on_opened(&self, _: Opened, cx: &mut Cx<'_>) -> HandlerResult {
        let id = cx.event().stream_id();
        cx.schedule(id, &Noted { n: 0 }).after(MINUTE).key("payment").unless::<Closed>().await?;
        Ok(())
    }

    async fn on_priced(&self, _: Priced, cx: &mut Cx<'_>) -> HandlerResult {
        assert!(cx.cancel_scheduled("order", cx.event().stream_id(), "payment").await?);
        Ok(())
    }
}

/// Due in a minute, unless the stream is closed.
async fn set<E: Event>(f: &Fixture, stream_id: &str, key: &str, event: &E) {
    let mut tx = f.begin().await.unwrap();
    f.schedule(&mut tx, stream_id, event).after(MINUTE).key(key).unless::<Closed>().await.unwrap();
    tx.commit().await.unwrap();
}

async fn a_minute_later(f: &Fixture) -> Vec<i64> {
    f.clock.advance(MINUTE);
    f.settle().await;
    f.effects("each").await
}

async fn a_timer_exists_if_its_transaction_commits_and_fires_once_when_it_is_due() {
    let f = Fixture::new(&["each"]).await;
    let due_at = f.clock.now() + 2 * MINUTE;
    for (n, commits) in [(1, true), (2, false), (3, true)] {
        let mut tx = f.begin().await.unwrap();
        let timer = f.schedule(&mut tx, "a", &Noted { n }).at(due_at).metadata("tenant", "x").await.unwrap();
        assert_eq!(timer.due_at, due_at);
        if commits { tx.commit().await } else { tx.rollback().await }.unwrap();
    }
    assert!(a_minute_later(&f).await.is_empty() && f.read("order", "a").await.unwrap().is_empty());
    assert_eq!(a_minute_later(&f).await, [1, 3]);
    assert_eq!(a_minute_later(&f).await, [1, 3]);
    let event = &f.read("order", "a").await.unwrap()[0];
    assert_eq!((event.recorded_at(), event.metadata()["tenant"].as_str()), (due_at, "x"));
    assert_eq!(f.status().await.unwrap().timers, 0);
}

async fn a_key_replaces_and_cancels_within_its_stream() {
    let f = Fixture::new(&["each"]).await;
    for (stream_id, key, n) in [("a", "x", 1), ("a", "y", 2), ("b", "x", 3), ("b", "y", 4)] {
        set(&f, stream_id, key, &Noted { n }).await;
    }
    f.clock.advance(MINUTE / 2);
    set(&f, "a", "x", &Noted { n: 5 }).await;
    for (key, commits) in [("x", true), ("y", false)] {
        let mut tx = f.begin().await.unwrap();
        assert!(f.cancel_scheduled(&mut tx, "order", "b", key).await.unwrap());
        assert!(!f.cancel_scheduled(&mut tx, "order", "b", key).await.unwrap());
        if commits { tx.commit().await } else { tx.rollback().await }.unwrap();
    }
    assert_eq!(a_minute_later(&f).await, [2, 4, 5]);
}

async fn unless_counts_only_what_was_appended_after_the_scheduling() {
    let f = Fixture::new(&["each"]).await;
    f.add("before", &Closed(String::new())).await;
    set(&f, "by a timer", "first", &Closed(String::new())).await;
    for (stream_id, n) in [("before", 1), ("after", 2), ("another event", 3), ("by a timer", 4)] {
        set(&f, stream_id, "x", &Noted { n }).await;
    }
    f.add("after", &Closed(String::new())).await;
    f.add("after", &Opened).await;
    f.add("another event", &Opened).await;
    assert_eq!(a_minute_later(&f).await, [1, 3]);
    assert!(f.admin().timers(None, 10).await.unwrap().is_empty());
}

async fn an_append_that_races_a_timer_prevents_it_and_holds_up_no_other() {
    let f = Fixture::new(&["each"]).await;
    f.add("old", &Opened).await;
    for (stream_id, n) in [("old", 1), ("new", 2), ("undone", 3), ("free", 4)] {
        set(&f, stream_id, "x", &Noted { n }).await;
    }
    let running = Running::start(&f);
    let mut closing = f.begin().await.unwrap();
    for stream_id in ["old", "new"] {
        f.append(&mut closing, stream_id, &Closed(String::new())).await.unwrap();
    }
    // SQLite has one writer, so there all timers wait for it.
    if Db::IS_POSTGRES {
        let mut undone = f.begin().await.unwrap();
        f.append(&mut undone, "undone", &Closed(String::new())).await.unwrap();
        f.clock.advance(MINUTE);
        f.until_effects("each", 1).await;
        assert_eq!(f.effects("each").await, [4]);
    } else {
        f.clock.advance(MINUTE);
    }
    closing.commit().await.unwrap();
    until("no timer waits", async || f.status().await.unwrap().timers == 0).await;
    running.stop().await;
    f.settle().await;
    assert_eq!(Vec::from_iter(f.effects_by_stream("each").await.into_keys()), ["free", "undone"]);
}

async fn a_handler_that_is_behind_its_stream_counts_from_its_own_event() {
    let f = Fixture::new(&["deadline"]).await;
    let cause = f.add("unpaid", &Opened).await;
    f.add("closed", &Opened).await;
    f.add("closed", &Closed(String::new())).await;
    f.add("cancelled", &Opened).await;
    f.add("cancelled", &Priced { cents: 1 }).await;
    f.settle().await;
    a_minute_later(&f).await;
    let mut fired = f.read_all().await.unwrap();
    fired.retain(|event| event.is::<Noted>());
    assert_eq!(
        Vec::from_iter(fired.iter().map(|event| (event.stream_id(), event.causation_id()))),
        [("unpaid", Some(cause.id.as_str()))]
    );
    assert!(f.waiting().await.is_empty());
}

async fn competing_loops_fire_each_timer_once_and_in_order() {
    let f = Fixture::new(&["each"]).await;
    let mut tx = f.begin().await.unwrap();
    for n in (0..450).rev() {
        f.schedule(&mut tx, &format!("s{}", n % 7), &Noted { n })
            .after(Duration::from_millis(n as u64 + 1))
            .await
            .unwrap();
    }
    tx.commit().await.unwrap();
    let others = [f.another(|builder| builder).await, f.another(|builder| builder).await];
    f.clock.advance(MINUTE);
    let [cut_off, running] = others.each_ref().map(Running::start);
    f.until_effects("each", 1).await;
    cut_off.abort().await;
    f.settle().await;
    running.stop().await;
    f.assert_effects("each", 0..450, 7).await;
}

async fn a_running_loop_wakes_for_a_timer_however_seldom_it_polls() {
    let f = Fixture::with(&["each"], |builder| {
        builder.clock(std::time::SystemTime::now).poll_interval(60 * MINUTE)
    })
    .await;
    let running = Running::start(&f);
    let mut tx = f.begin().await.unwrap();
    let timer = f.schedule(&mut tx, "a", &Noted { n: 1 }).after(Duration::from_millis(300)).await.unwrap();
    tx.commit().await.unwrap();
    f.until_effects("each", 1).await;
    assert!(f.read("order", "a").await.unwrap()[0].recorded_at() >= timer.due_at);
    running.stop().await;
}

async fn a_timer_of_an_old_version_is_upcast() {
    let f = Fixture::new(&[]).await;
    set(&f, "a", "x", &PricedV1 { total: "2.50".to_owned() }).await;
    a_minute_later(&f).await;
    assert_eq!(f.read("order", "a").await.unwrap()[0].decode::<Priced>().unwrap(), Priced { cents: 250 });
}

async fn pruning_spares_what_unless_looks_for() {
    let f = Fixture::new(&["each"]).await;
    set(&f, "a", "x", &Noted { n: 1 }).await;
    f.add("a", &Closed(String::new())).await;
    f.settle().await;
    f.clock.advance(MINUTE / 2);
    let pruned = f.admin().prune("order", Duration::from_secs(1)).await.unwrap();
    assert_eq!((pruned.deleted, pruned.kept_for_waiting_streams), (0, 1));
    assert!(a_minute_later(&f).await.is_empty());
    assert_eq!(f.admin().prune("order", Duration::from_secs(1)).await.unwrap().deleted, 1);
}

async fn an_overdue_timer_is_trouble_and_an_operator_can_cancel_it() {
    let f = Fixture::new(&["each"]).await;
    set(&f, "a", "x", &Noted { n: 1 }).await;
    set(&f, "b", "y", &Noted { n: 2 }).await;
    assert!(f.status().await.unwrap().is_healthy());
    f.clock.advance(3 * MINUTE);
    let status = f.status().await.unwrap();
    assert!(status.timers == 2 && status.problems[0].contains("overdue"), "{status:?}");

    let [timer] = &f.admin().timers(Some(&StreamKey::new("order", "b")), 10).await.unwrap()[..] else {
        panic!()
    };
    assert_eq!(
        (timer.key.as_deref(), &*timer.event_name, &*timer.unless[0]),
        (Some("y"), "order.noted", "order.closed")
    );
    assert!(
        f.admin().cancel_timer(&timer.id).await.unwrap() && !f.admin().cancel_timer(&timer.id).await.unwrap()
    );
    assert_eq!(a_minute_later(&f).await, [1]);
    assert!(f.status().await.unwrap().is_healthy());
}

async fn a_timer_that_cannot_work_is_refused() {
    let (f, event) = (Fixture::new(&[]).await, Noted { n: 1 });
    let mut tx = f.begin().await.unwrap();
    assert_error(f.schedule(&mut tx, "a", &event).await, &["has no time", ".after(..)"]);
    assert_error(f.schedule(&mut tx, "", &event).after(MINUTE).await, &["stream id is empty"]);
    assert_error(f.schedule(&mut tx, "a", &event).after(MINUTE).key("\0").await, &["key", "NUL"]);
    assert_error(
        f.schedule(&mut tx, "a", &event).after(MINUTE).unless::<Paid>().await,
        &["payment.made", "cancel_scheduled"],
    );
    assert_error(f.cancel_scheduled(&mut tx, "order", "a", "\0").await, &["NUL"]);
    f.schedule(&mut tx, "a", &event).after(Duration::MAX).await.unwrap();
    tx.commit().await.unwrap();
    f.settle().await;
    assert_eq!(f.status().await.unwrap().timers, 1);
}
