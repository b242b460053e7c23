//! What a replay does about the events, commands, timers and erasures that a handler made before.

use std::sync::{Arc, Mutex};

use eventstore::{HandlerResult, Recorded, StreamKey, SubscriberSettings, subscriber};
use futures_util::future::BoxFuture;

use super::support::{Cx, Fixture, MINUTE};
use crate::events::{Closed, Noted, Opened, Order, Paid, Priced};
use crate::handler;
use crate::hotel::{Charged, CheckedIn, CheckedInV1, Hotel};

super::tests![
    a_replay_repeats_a_follow_up_only_when_it_is_asked_to,
    a_replayed_append_gives_the_first_result_also_for_a_stream_with_a_random_id,
    a_replay_makes_the_follow_ups_that_were_never_made,
    a_replayed_command_gives_its_first_result_or_its_first_refusal,
    a_replay_sets_no_timer_again_that_fired_waits_or_was_cancelled,
    a_replay_touches_only_the_timers_that_earlier_events_set,
    a_bulk_replay_repeats_nothing_however_its_batches_are_cut,
    a_replay_repeats_nothing_that_an_older_release_made,
    a_replay_does_not_erase_a_subject_that_has_begun_again,
    a_replay_knows_a_follow_up_after_it_was_split_or_its_key_has_expired,
    a_replay_does_not_guess_about_an_older_releases_pruned_follow_ups,
    a_replay_runs_a_new_command_that_comes_before_an_old_one,
    repeating_effects_from_a_position_spares_a_stream_that_waits_before_it,
    a_subscriber_that_came_after_the_upgrade_can_gain_timers_by_a_replay,
    a_second_wish_to_be_forgotten_erases_what_the_handler_has_readmitted,
    a_bulk_replay_does_not_erase_a_subject_that_has_begun_again,
    what_remembers_follow_ups_goes_with_its_event_or_its_subscriber,
];

type Work = for<'a> fn(Noted, &'a mut Cx<'_>) -> BoxFuture<'a, HandlerResult>;
type BulkWork = for<'a> fn(Vec<Recorded>, &'a mut Cx<'_>) -> BoxFuture<'a, HandlerResult>;

/// A subscriber whose handler a test can replace, as a new release would.
#[derive(Clone)]
struct Scribe(Arc<Mutex<Work>>);

#[subscriber(name = "scribe")]
impl Scribe {
    async fn on_noted(&self, event: Noted, cx: &mut Cx<'_>) -> HandlerResult {
        let work = *self.0.lock().unwrap();
        work(event, cx).await
    }
}

struct OtherScribe(Work);

#[subscriber(name = "other_scribe")]
impl OtherScribe {
    async fn on_noted(&self, event: Noted, cx: &mut Cx<'_>) -> HandlerResult {
        self.0(event, cx).await
    }
}

struct BulkScribe(BulkWork);

#[subscriber(name = "bulk_scribe")]
impl BulkScribe {
    async fn on_notes(&self, events: Vec<(Recorded, Noted)>, cx: &mut Cx<'_>) -> HandlerResult {
        self.0(events.into_iter().map(|(event, _)| event).collect(), cx).await
    }
}

async fn with_scribe(work: Work) -> (Fixture, Scribe) {
    let scribe = Scribe(Arc::new(Mutex::new(work)));
    (Fixture::with(&["scribe"], |builder| builder.provide(scribe.clone())).await, scribe)
}

async fn replay(f: &Fixture, subscriber: &str) {
    f.replay(subscriber).await.unwrap();
    f.settle().await;
    assert!(f.waiting().await.is_empty(), "{:?}", f.waiting().await);
}

/// The stream ids of the events with this name, sorted.
async fn streams_with(f: &Fixture, name: &str) -> Vec<String> {
    let all = f.read_all().await.unwrap();
    let mut ids = Vec::from_iter(
        all.iter().filter(|event| event.name() == name).map(|event| event.stream_id().to_owned()),
    );
    ids.sort();
    ids
}

async fn write_effect(cx: &mut Cx<'_>, text: &str, n: i64) -> HandlerResult {
    sqlx::query("insert into effects (who, stream_id, n) values ('scribe', $1, $2)")
        .bind(text)
        .bind(n)
        .execute(cx.conn())
        .await?;
    Ok(())
}

const CHARGE: Work =
    handler!(|Noted { n }, cx| cx.append(cx.event().stream_id(), &Paid::Card { cents: n }).await?);

const CHARGE_IN_A_NEW_STREAM: Work = handler!(|Noted { n }, cx| {
    let appended = cx.append(&uuid::Uuid::now_v7().to_string(), &Paid::Card { cents: n }).await?;
    write_effect(cx, &format!("{appended:?}").replace("true", "false"), n).await?
});

async fn a_replay_repeats_a_follow_up_only_when_it_is_asked_to() {
    let (f, _) = with_scribe(CHARGE).await;
    f.note(0..4, 2).await;
    f.settle().await;
    f.note([4], 2).await;
    replay(&f, "scribe").await;
    assert_eq!(streams_with(&f, "payment.made").await, ["s0", "s0", "s0", "s1", "s1"]);

    f.replay("scribe").repeat_effects().await.unwrap();
    f.settle().await;
    assert_eq!(streams_with(&f, "payment.made").await.len(), 10);
    replay(&f, "scribe").await;
    let ids = std::collections::HashSet::<_>::from_iter(f.read_all().await.unwrap().iter().map(Recorded::id));
    assert_eq!((streams_with(&f, "payment.made").await.len(), ids.len()), (10, 15));
}

async fn a_replayed_append_gives_the_first_result_also_for_a_stream_with_a_random_id() {
    let (f, _) = with_scribe(CHARGE_IN_A_NEW_STREAM).await;
    f.note(0..3, 3).await;
    f.settle().await;
    replay(&f, "scribe").await;
    assert_eq!(
        Vec::from_iter(f.effects_by_stream("scribe").await.into_values().map(|calls| calls.len())),
        [2, 2, 2]
    );
    assert_eq!(streams_with(&f, "payment.made").await.len(), 3);
}

async fn a_replay_makes_the_follow_ups_that_were_never_made() {
    let scribe = Scribe(Arc::new(Mutex::new(handler!(|Noted { n }, cx| {
        cx.append("books", &Paid::Cash).await?;
        if n == 1 {
            Err(eventstore::HandlerError::permanent("a bug"))?
        }
    }))));
    let other = OtherScribe(handler!(|_, cx| cx.append("books", &Paid::Cash).await?));
    let f =
        Fixture::with(&["scribe", "other_scribe"], |builder| builder.provide(scribe.clone()).provide(other))
            .await;
    f.note(0..2, 2).await;
    f.settle().await;
    f.admin().skip("scribe", &StreamKey::new("order", "s1"), 1).await.unwrap();
    f.settle().await;
    assert_eq!(streams_with(&f, "payment.made").await.len(), 3);

    *scribe.0.lock().unwrap() = handler!(|_, cx| {
        cx.append("books", &Paid::Cash).await?;
        cx.append("copy", &Paid::Cash).await?;
        cx.append_all("log", &[&Opened, &Priced { cents: 1 }]).await?;
        cx.schedule("log", &Closed(String::new())).after(MINUTE).await?
    });
    for _ in 0..2 {
        replay(&f, "scribe").await;
        f.clock.advance(MINUTE);
        f.settle().await;
        assert_eq!(
            streams_with(&f, "payment.made").await,
            ["books", "books", "books", "books", "copy", "copy"]
        );
        assert_eq!(f.read("order", "log").await.unwrap().len(), 6);
    }
}

async fn a_replayed_command_gives_its_first_result_or_its_first_refusal() {
    // Events 0 and 1 bring the same guest, so the second is refused.
    let (f, _) = with_scribe(handler!(|Noted { n }, cx| {
        let outcome = cx.execute("ritz", |hotel: &Hotel| hotel.check_in(&(n / 2).to_string())).await;
        write_effect(cx, &n.to_string(), outcome.map_or(-1, |appended| appended[1].sequence)).await?
    }))
    .await;
    f.note(0..3, 1).await;
    f.settle().await;
    for guest in ["0", "1"] {
        f.add("ritz", &crate::hotel::CheckedOut(guest.into())).await;
    }
    replay(&f, "scribe").await;
    assert_eq!(f.effects("scribe").await, [2, -1, 4, 2, -1, 4]);
    assert_eq!(f.read("hotel", "ritz").await.unwrap().len(), 6);
}

async fn a_replay_sets_no_timer_again_that_fired_waits_or_was_cancelled() {
    let (f, _) = with_scribe(handler!(|Noted { n }, cx| {
        let id = cx.event().stream_id();
        cx.schedule(id, &Paid::Cash).after(MINUTE * n as u32).await?;
        cx.schedule(id, &Closed(String::new())).after(MINUTE * n as u32).key("deadline").await?
    }))
    .await;
    for (id, minutes) in [("fired", 1), ("waits", 3), ("cancelled", 3)] {
        f.add(id, &Noted { n: minutes }).await;
    }
    f.settle().await;
    let mut tx = f.begin().await.unwrap();
    assert!(f.cancel_scheduled(&mut tx, "order", "cancelled", "deadline").await.unwrap());
    tx.commit().await.unwrap();
    f.clock.advance(2 * MINUTE);
    f.settle().await;
    replay(&f, "scribe").await;
    // The waiting timers have kept their time, and no other comes later.
    for minutes in [1, 10] {
        f.clock.advance(minutes * MINUTE);
        f.settle().await;
        assert_eq!(streams_with(&f, "order.closed").await, ["fired", "waits"]);
        assert_eq!(streams_with(&f, "payment.made").await, ["cancelled", "fired", "waits"]);
    }
}

async fn a_replay_touches_only_the_timers_that_earlier_events_set() {
    const SET: Work = handler!(|Noted { n }, cx| if n > 0 {
        cx.schedule(cx.event().stream_id(), &Priced { cents: n }).after(MINUTE).key("deadline").await?;
    });
    let (f, scribe) = with_scribe(SET).await;
    for (id, n) in [
        ("set last", 1),
        ("set last", 0),
        ("set last", 2),
        ("cancelled last", 3),
        ("cancelled last", 0),
        ("by hand", 0),
    ] {
        f.add(id, &Noted { n }).await;
    }
    f.settle().await;
    let mut tx = f.begin().await.unwrap();
    f.schedule(&mut tx, "by hand", &Priced { cents: 4 }).after(MINUTE).key("deadline").await.unwrap();
    tx.commit().await.unwrap();

    // The first release forgot to cancel.
    *scribe.0.lock().unwrap() = handler!(|event, cx| match event.n {
        0 => {
            let was_there = cx.cancel_scheduled("order", cx.event().stream_id(), "deadline").await?;
            write_effect(cx, "", was_there.into()).await?
        }
        _ => SET(event, cx).await?,
    });
    replay(&f, "scribe").await;
    replay(&f, "scribe").await;
    assert_eq!(f.effects("scribe").await, [0, 1, 0, 0, 1, 0]);
    f.clock.advance(MINUTE);
    f.settle().await;
    assert_eq!(streams_with(&f, "order.priced").await, ["by hand", "set last"]);
    assert_eq!(f.load::<Order>("set last").await.unwrap().state.cents, 2);
}

const BULK: BulkWork = handler!(|events, cx| {
    for event in &events {
        cx.append(event.stream_id(), &Paid::Cash).await?;
        cx.append(event.stream_id(), &Opened).caused_by(event).await?;
    }
    cx.append("summary", &Charged(events.len() as i64)).await?
});

async fn replay_in_batches_of(f: &mut Fixture, size: u32) {
    let settings = SubscriberSettings::new().batch(size);
    f.store =
        f.another(|builder| builder.provide(BulkScribe(BULK)).subscriber("bulk_scribe", settings)).await;
    replay(f, "bulk_scribe").await;
}

async fn a_bulk_replay_repeats_nothing_however_its_batches_are_cut() {
    for is_older_release in [false, true] {
        let mut f = Fixture::with(&["bulk_scribe"], |builder| builder.provide(BulkScribe(BULK))).await;
        for numbers in [0..5, 5..6, 6..13] {
            f.note(numbers, 4).await;
            f.settle().await;
        }
        if is_older_release {
            as_if_format_2_had_handled_all(&f).await;
        }
        for size in [1, 3, 100] {
            replay_in_batches_of(&mut f, size).await;
            assert_eq!(f.read_all().await.unwrap().len(), 3 * 13 + 3, "batches of {size}");
        }
    }
}

/// Format 2 keeps no list of follow-ups, and the migration notes where the log ended.
async fn as_if_format_2_had_handled_all(f: &Fixture) {
    let head = f.read_all().await.unwrap().last().unwrap().position().unwrap();
    f.sql(format!(
        "delete from eventstore_follow_ups; update eventstore_subscribers set unlisted_through = {head}"
    ))
    .await;
}

async fn a_replay_repeats_nothing_that_an_older_release_made() {
    const ALL: Work = handler!(|event, cx| {
        let id = cx.event().stream_id();
        cx.execute("ritz", |hotel: &Hotel| hotel.check_in(id).map_err(|_| "already here")).await?;
        cx.schedule(id, &Closed(String::new())).after(MINUTE).key("deadline").await?;
        CHARGE_IN_A_NEW_STREAM(event, cx).await?
    });
    let (f, scribe) = with_scribe(ALL).await;
    f.note(0..2, 2).await;
    f.settle().await;
    let mut tx = f.begin().await.unwrap();
    f.cancel_scheduled(&mut tx, "order", "s0", "deadline").await.unwrap();
    tx.commit().await.unwrap();
    as_if_format_2_had_handled_all(&f).await;

    *scribe.0.lock().unwrap() = handler!(|event, cx| {
        cx.append("new", &Opened).await?;
        ALL(event, cx).await?
    });
    for _ in 0..2 {
        replay(&f, "scribe").await;
        f.clock.advance(MINUTE);
        f.settle().await;
        assert_eq!(
            (streams_with(&f, "payment.made").await.len(), f.read("hotel", "ritz").await.unwrap().len()),
            (2, 4)
        );
        assert_eq!(
            (streams_with(&f, "order.closed").await, streams_with(&f, "order.opened").await.len()),
            (vec!["s1".to_owned()], 2)
        );
    }
    assert_eq!(f.effects_by_stream("scribe").await.len(), 2);
}

async fn what_remembers_follow_ups_goes_with_its_event_or_its_subscriber() {
    let (f, _) = with_scribe(CHARGE).await;
    f.note(0..3, 3).await;
    f.settle().await;
    f.clock.advance(2 * MINUTE);
    f.note([3], 3).await;
    replay(&f, "scribe").await;
    f.admin().prune("order", MINUTE).await.unwrap();
    assert_eq!(f.number("select count(*) from eventstore_follow_ups").await, 1);
    f.admin().prune("payment", MINUTE).await.unwrap();
    assert_eq!(f.number("select count(*) from eventstore_caused_events").await, 0);
    f.admin().remove("scribe").await.unwrap();
    assert_eq!(f.number("select count(*) from eventstore_follow_ups").await, 0);
}

async fn a_replay_does_not_erase_a_subject_that_has_begun_again() {
    for is_older_release in [false, true] {
        let (f, _) = with_scribe(handler!(|_, cx| assert!(cx.erase("ann").await?))).await;
        f.note([1], 1).await;
        f.settle().await;
        if is_older_release {
            as_if_format_2_had_handled_all(&f).await;
        }
        let mut tx = f.begin().await.unwrap();
        assert!(f.readmit(&mut tx, "ann").await.unwrap());
        tx.commit().await.unwrap();
        replay(&f, "scribe").await;
        assert!(!f.is_erased(&mut f.pool().acquire().await.unwrap(), "ann").await.unwrap());
    }
}

async fn a_replay_knows_a_follow_up_after_it_was_split_or_its_key_has_expired() {
    let (f, scribe) = with_scribe(handler!(|_, cx| {
        cx.append("ritz", &CheckedInV1 { guest: "Ann".to_owned(), cents: 5 }).await?;
        cx.append("books", &Paid::Cash).idempotency_key("once a day").await?
    }))
    .await;
    f.note(0..2, 2).await;
    f.settle().await;
    *scribe.0.lock().unwrap() = handler!(|_, cx| {
        cx.append_all("ritz", &[&CheckedIn("Ann".to_owned()), &Charged(5)]).await?;
        cx.append("books", &Paid::Cash).idempotency_key("once a day").await?
    });
    f.clock.advance(25 * 60 * MINUTE);
    replay(&f, "scribe").await;
    assert_eq!(
        (f.read("hotel", "ritz").await.unwrap().len(), streams_with(&f, "payment.made").await.len()),
        (2, 1)
    );
}

async fn a_replay_does_not_guess_about_an_older_releases_pruned_follow_ups() {
    let (f, _) = with_scribe(CHARGE).await;
    f.note([1], 1).await;
    f.settle().await;
    as_if_format_2_had_handled_all(&f).await;
    f.clock.advance(2 * MINUTE);
    assert_eq!(f.admin().prune("payment", MINUTE).await.unwrap().deleted, 1);
    f.replay("scribe").await.unwrap();
    f.settle().await;
    assert!(
        f.the_waiting_one().await.reason.contains("cannot tell whether")
            && streams_with(&f, "payment.made").await.is_empty()
    );
}

async fn a_replay_runs_a_new_command_that_comes_before_an_old_one() {
    const CHECK_IN: Work = handler!(|_, cx| cx
        .execute("ritz", |hotel: &Hotel| hotel.check_in("Ann").map_err(|_| "already here"))
        .await?);
    let (f, scribe) = with_scribe(CHECK_IN).await;
    f.note([1], 1).await;
    f.settle().await;
    *scribe.0.lock().unwrap() = handler!(|event, cx| {
        cx.execute("ritz", |_: &Hotel| Ok::<_, String>(vec![crate::hotel::Queued("Bo".to_owned())])).await?;
        CHECK_IN(event, cx).await?
    });
    for _ in 0..2 {
        replay(&f, "scribe").await;
        assert_eq!(
            (streams_with(&f, "hotel.queued").await.len(), f.read("hotel", "ritz").await.unwrap().len()),
            (1, 3)
        );
    }
}

async fn repeating_effects_from_a_position_spares_a_stream_that_waits_before_it() {
    let (f, scribe) = with_scribe(CHARGE).await;
    f.note(0..2, 2).await;
    f.settle().await;
    *scribe.0.lock().unwrap() = handler!(|Noted { n }, _cx| if n == 0 {
        Err(eventstore::HandlerError::permanent("a bug"))?
    });
    f.replay("scribe").await.unwrap();
    f.settle().await;
    *scribe.0.lock().unwrap() = CHARGE;
    f.replay("scribe").from_position(2).repeat_effects().await.unwrap();
    f.admin().retry("scribe", &StreamKey::new("order", "s0")).await.unwrap();
    f.settle().await;
    assert_eq!(streams_with(&f, "payment.made").await, ["s0", "s1", "s1"]);
}

async fn a_subscriber_that_came_after_the_upgrade_can_gain_timers_by_a_replay() {
    let mut f = Fixture::new(&["scribe"]).await;
    f.note([1], 1).await;
    as_if_format_2_had_handled_all(&f).await;
    f.admin().remove("scribe").await.unwrap();
    let scribe = Scribe(Arc::new(Mutex::new(CHARGE)));
    f.store = f.another(|builder| builder.provide(scribe.clone())).await;
    f.settle().await;
    *scribe.0.lock().unwrap() = handler!(|_, cx| cx.schedule("a", &Opened).after(MINUTE).await?);
    replay(&f, "scribe").await;
    assert_eq!(f.status().await.unwrap().timers, 1);
}

async fn a_second_wish_to_be_forgotten_erases_what_the_handler_has_readmitted() {
    let (f, _) = with_scribe(handler!(|_, cx| assert!(cx.erase("ann").await?))).await;
    f.note([1], 1).await;
    f.settle().await;
    // A handler that is behind readmits her only after her second wish is in the log.
    f.note([2], 1).await;
    f.clock.advance(MINUTE);
    let mut tx = f.begin().await.unwrap();
    f.readmit(&mut tx, "ann").await.unwrap();
    tx.commit().await.unwrap();
    f.settle().await;
    assert!(f.is_erased(&mut f.pool().acquire().await.unwrap(), "ann").await.unwrap());
}

async fn a_bulk_replay_does_not_erase_a_subject_that_has_begun_again() {
    let erases = BulkScribe(handler!(|events, cx| if events[0].sequence() == 1 {
        cx.erase("ann").await?;
    }));
    let f = Fixture::with(&["bulk_scribe"], |builder| builder.provide(erases)).await;
    f.note([1], 1).await;
    f.settle().await;
    f.clock.advance(MINUTE);
    let mut tx = f.begin().await.unwrap();
    f.readmit(&mut tx, "ann").await.unwrap();
    tx.commit().await.unwrap();
    f.note([2], 1).await;
    f.settle().await;
    f.replay("bulk_scribe").repeat_effects().await.unwrap();
    f.settle().await;
    assert!(!f.is_erased(&mut f.pool().acquire().await.unwrap(), "ann").await.unwrap());
}
