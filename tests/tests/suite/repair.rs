use eventstore::admin::SubscriberState;
use eventstore::{Error, StreamKey, SubscriberSettings};
use eventstore_tests::{Running, assert_error, until};

use super::support::{Act, Fixture, MINUTE};

super::tests![
    a_skip_passes_one_event_and_leaves_a_record,
    repairs_of_what_does_not_wait_are_refused_with_a_hint,
    a_paused_subscriber_handles_nothing_until_it_is_resumed,
    a_replay_clears_the_projection_in_its_transaction_and_tells_the_handlers,
    a_replay_can_begin_at_a_position,
    a_replay_whose_hook_fails_changes_nothing,
    replays_are_safe_while_workers_run,
    a_subscriber_that_is_gone_from_the_code_is_listed_until_it_is_removed,
    status_shows_lag_in_events_and_age,
    events_that_were_never_handled_are_no_repeats_in_a_replay,
    repeats_stay_exact_when_the_number_of_lanes_changes,
];

fn stream(id: &str) -> StreamKey {
    StreamKey::new("order", id)
}

async fn a_skip_passes_one_event_and_leaves_a_record() {
    let f = Fixture::new(&["each", "bulk"]).await;
    f.script.on(2, Act::FailForGood);
    f.note(1..=4, 1).await;
    f.settle().await;
    assert_error(f.admin().skip("each", &stream("s0"), 3).await, &["waits at sequence 2, not 3"]);
    f.admin().skip("each", &stream("s0"), 2).await.unwrap();
    assert_error(f.admin().skip("each", &stream("s0"), 2).await, &["not among the failed"]);
    f.settle().await;
    assert_eq!((f.effects("each").await, f.effects("bulk").await), (vec![1, 3, 4], vec![1]));
    let [skip] = &f.admin().skipped(10).await.unwrap()[..] else { panic!() };
    assert_eq!((skip.subscriber.as_str(), &skip.stream, skip.first_sequence, skip.reason.as_str()), ("each", &stream("s0"), 2, "hopeless"));
}

async fn repairs_of_what_does_not_wait_are_refused_with_a_hint() {
    let f = Fixture::new(&["each"]).await;
    f.script.on(1, Act::Fail);
    f.note([1], 2).await;
    f.settle().await;
    assert_error(f.admin().retry("eachh", &stream("s1")).await, &["Did you mean \"each\"?"]);
    assert_error(f.admin().retry("each", &stream("s2")).await, &["Did you mean \"s1\"?"]);
    assert!(matches!(f.admin().retry("each", &stream("\0")).await, Err(Error::NotFound(_))));
    assert!(matches!(f.admin().pause("\0").await, Err(Error::NotFound(_))));
}

async fn a_paused_subscriber_handles_nothing_until_it_is_resumed() {
    let f = Fixture::new(&["each", "bulk"]).await;
    // Before it has ever run, too.
    f.admin().pause("each").await.unwrap();
    let running = Running::start(&f);
    f.note(0..5, 2).await;
    f.until_effects("bulk", 5).await;
    let status = f.status().await.unwrap();
    assert_eq!((status.subscriber("each").unwrap().state, status.subscriber("each").unwrap().lag), (SubscriberState::Paused, 5));

    f.admin().resume("each").await.unwrap();
    f.until_effects("each", 5).await;
    f.admin().pause("each").await.unwrap();
    f.note(5..9, 2).await;
    f.until_effects("bulk", 9).await;
    running.stop().await;
    f.settle().await;
    assert_eq!(f.effects("each").await, [0, 1, 2, 3, 4]);
}

async fn replay_and_clear(f: &Fixture, who: &'static str) {
    let replay = f.replay(who).clear(move |conn| {
        Box::pin(async move {
            sqlx::query("delete from effects where who = $1").bind(who).execute(conn).await?;
            Ok(())
        })
    });
    replay.await.unwrap();
}

async fn a_replay_clears_the_projection_in_its_transaction_and_tells_the_handlers() {
    let f = Fixture::new(&["each", "bulk"]).await;
    f.note(0..6, 2).await;
    f.settle().await;
    f.note(6..8, 2).await;
    for who in ["each", "bulk"] {
        replay_and_clear(&f, who).await;
    }
    f.settle().await;
    assert_eq!((f.effects("each").await, f.effects("bulk").await), (Vec::from_iter(0..8), Vec::from_iter(0..8)));
    assert_eq!(f.number("select count(*) from effects where replayed = (n < 6)").await, 16);
}

async fn a_replay_can_begin_at_a_position() {
    let f = Fixture::new(&["each"]).await;
    f.script.on(2, Act::FailForGood);
    f.note(1..=6, 2).await;
    f.settle().await;
    assert_error(f.replay("each").from_position(8).await, &["only reached position 6"]);
    f.replay("each").from_position(4).await.unwrap();
    f.settle().await;
    assert_eq!(f.effects("each").await, [1, 3, 5, 5]);
    f.script.mend(2);
    f.admin().retry_all("each").await.unwrap();
    f.settle().await;
    assert_eq!(f.effects("each").await, [1, 3, 5, 5, 2, 4, 6]);
}

async fn a_replay_whose_hook_fails_changes_nothing() {
    let f = Fixture::new(&["each"]).await;
    f.note(0..3, 1).await;
    f.settle().await;
    let replay = f.replay("each").clear(|conn| {
        Box::pin(async move {
            sqlx::query("delete from effects").execute(conn).await?;
            Err("second thoughts".into())
        })
    });
    assert_error(replay.await, &["nothing was changed", "second thoughts"]);
    f.settle().await;
    assert_eq!(f.effects("each").await, [0, 1, 2]);
}

async fn replays_are_safe_while_workers_run() {
    let settings = || SubscriberSettings::new().lanes(3).batch(7);
    let f = Fixture::with(&["each"], |builder| builder.subscriber("each", settings())).await;
    let loops = [Running::start(&f), Running::start(&f.another(|builder| builder.subscriber("each", settings())).await)];
    for round in 0..6 {
        f.note(round * 50..round * 50 + 50, 8).await;
        f.until_effects("each", 20).await;
        replay_and_clear(&f, "each").await;
    }
    until("it has caught up", async || f.status().await.unwrap().subscriber("each").unwrap().lag == 0).await;
    for running in loops {
        running.stop().await;
    }
    f.assert_effects("each", 0..300, 8).await;
}

async fn a_subscriber_that_is_gone_from_the_code_is_listed_until_it_is_removed() {
    let f = Fixture::new(&["each"]).await;
    f.script.on(1, Act::FailForGood);
    f.note(0..3, 3).await;
    f.settle().await;
    // As if an earlier release had called it that.
    f.sql("update eventstore_subscribers set name = 'gone'; update eventstore_lanes set subscriber = 'gone';
           update eventstore_stalls set subscriber = 'gone'")
        .await;
    f.another(|builder| builder.only([])).await.run_until_idle().await.unwrap();
    let gone = f.status().await.unwrap().subscriber("gone").cloned().unwrap();
    assert_eq!((gone.linked, gone.parked, gone.position), (Some(false), 1, 3));

    f.admin().remove("gone").await.unwrap();
    assert!(f.status().await.unwrap().subscribers.is_empty() && f.waiting().await.is_empty());
    assert_eq!(f.read_all().await.unwrap().len(), 3);
}

async fn status_shows_lag_in_events_and_age() {
    let f = Fixture::new(&["each"]).await;
    let each = async || f.status().await.unwrap().subscriber("each").cloned().unwrap();
    f.note(0..4, 2).await;
    f.add("p", &crate::events::Paid::Cash).await;
    f.clock.advance(5 * MINUTE);
    let before = each().await;
    assert_eq!((before.state, before.lag, before.lag_age, before.linked), (SubscriberState::NeverRan, 4, 5 * MINUTE, Some(true)));
    assert!(!f.status().await.unwrap().is_healthy());

    f.settle().await;
    let after = each().await;
    assert_eq!((after.state, after.lag, after.position), (SubscriberState::Stopped, 0, 5));
    assert!(f.status().await.unwrap().is_healthy());

    let loops = [eventstore_tests::Running::start(&f), eventstore_tests::Running::start(&f.another(|builder| builder).await)];
    eventstore_tests::until("both run", async || f.number("select count(*) from eventstore_loops where not has_ended").await == 2).await;
    for (running, state) in loops.into_iter().zip([SubscriberState::Running, SubscriberState::Stopped]) {
        running.stop().await;
        assert_eq!(each().await.state, state);
    }
    // A restart is no trouble.
    f.note([9], 1).await;
    let status = f.status().await.unwrap();
    assert_eq!((status.is_healthy(), status.head + status.unsequenced), (true, 6));
    f.clock.advance(5 * MINUTE);
    let finding = f.status().await.unwrap().findings.remove(0);
    assert_eq!((finding.code, finding.subscriber.as_deref()), ("no_loop", Some("each")));
}

async fn events_that_were_never_handled_are_no_repeats_in_a_replay() {
    let f = Fixture::new(&["each", "bulk"]).await;
    let replay = async || {
        for who in ["each", "bulk"] {
            replay_and_clear(&f, who).await;
        }
    };
    f.script.on(4, Act::FailForGood);
    f.note(0..10, 2).await;
    f.settle().await;
    // The first replay gets stuck earlier than the stream was.
    f.script.on(2, Act::FailForGood);
    replay().await;
    f.settle().await;
    f.script.mend(2);
    f.script.mend(4);
    replay().await;
    replay().await;
    f.settle().await;
    assert_eq!(f.number("select count(*) from effects where replayed = (n not in (4, 6, 8))").await, 20);

    replay().await;
    f.settle().await;
    assert_eq!(f.number("select count(*) from effects where replayed").await, 20);
}

async fn repeats_stay_exact_when_the_number_of_lanes_changes() {
    let lanes = |count| move |builder: eventstore::Builder<super::Db>| builder.subscriber("each", eventstore::SubscriberSettings::new().lanes(count));
    for changes_first in [false, true] {
        let f = Fixture::with(&["each"], lanes(2)).await;
        f.settle().await;
        f.sql("update eventstore_lanes set paused = true where lane = 1").await;
        f.note(0..40, 40).await;
        f.settle().await;
        let mut handled = f.effects("each").await;
        assert!((1..40).contains(&handled.len()));

        let three = f.another(lanes(3)).await;
        f.admin().pause("each").await.unwrap();
        if changes_first {
            three.run_until_idle().await.unwrap();
        }
        replay_and_clear(&f, "each").await;
        f.admin().resume("each").await.unwrap();
        three.run_until_idle().await.unwrap();
        let repeats = sqlx::query_scalar("select n from effects where replayed order by n").fetch_all(f.pool());
        handled.sort_unstable();
        assert_eq!((repeats.await.unwrap(), f.effects("each").await.len()), (handled, 40));
    }
}
