//! `execute`, idempotency keys, and bringing a history along.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, SystemTime};

use eventstore::{CommandError, Error, HandlerResult, subscriber};
use eventstore_tests::{PATIENCE, assert_error};
use futures_util::future::try_join_all;

use super::support::{Cx, Fixture, MINUTE, Store};
use crate::events::{Closed, Noted, Order, Paid};
use crate::hotel::*;

super::tests![
    a_command_appends_what_it_decides_or_gives_its_own_error,
    a_command_joins_the_callers_or_a_handlers_transaction,
    a_hundred_commands_on_one_stream_all_get_an_answer_with_few_conflicts,
    a_repeated_command_gives_the_first_result_also_in_a_race,
    a_repeated_append_gives_the_first_result_also_in_a_race,
    an_append_that_is_cancelled_at_any_point_is_not_doubled_by_its_repeat,
    a_key_that_appended_nothing_stays_free,
    keys_expire_and_are_forgotten,
    history_keeps_its_ids_and_times_and_reactors_pass_over_it,
];

async fn guests(f: &Fixture) -> Vec<String> {
    f.load::<Hotel>("ritz").await.unwrap().state.guests
}

async fn a_command_appends_what_it_decides_or_gives_its_own_error() {
    let f = Fixture::with(&["charges"], |builder| builder.provide(Seen::default())).await;
    let appended =
        f.execute("ritz", |hotel: &Hotel| hotel.check_in("Ann")).metadata("clerk", "bo").await.unwrap();
    assert_eq!(Vec::from_iter(appended.iter().map(|event| event.sequence)), [1, 2]);
    f.settle().await;
    f.wait_until_handled("charges", &appended[1], PATIENCE).await.unwrap();
    assert_eq!(f.read("hotel", "ritz").await.unwrap()[1].metadata()["clerk"], "bo");

    let again = f.execute("ritz", |hotel: &Hotel| hotel.check_in("Ann")).await;
    assert!(matches!(again, Err(CommandError::Refused(AlreadyHere))));
    assert_eq!(f.execute("ritz", |_: &Hotel| Ok::<Vec<HotelEvent>, ()>(vec![])).await.unwrap(), []);
    assert_error(
        f.execute("ritz", |_: &Hotel| Ok::<_, String>(vec![Paid::Cash])).await,
        &["payment.made", "`hotel`"],
    );
    assert_error(f.execute("", |_: &Hotel| Ok::<_, String>(vec![Charged(1)])).await, &["stream id is empty"]);
    assert_eq!(guests(&f).await, ["Ann"]);
}

#[derive(Default)]
struct Reception;

#[subscriber(name = "reception")]
impl Reception {
    async fn on_closed(&self, Closed(guest): Closed, cx: &mut Cx<'_>) -> HandlerResult {
        cx.execute("ritz", |hotel: &Hotel| hotel.check_in(&guest).map_err(|_| "already here")).await?;
        Ok(())
    }
}

async fn a_command_joins_the_callers_or_a_handlers_transaction() {
    let f = Fixture::new(&["reception"]).await;
    for (guest, commits) in [("Ann", false), ("Bo", true)] {
        let mut tx = f.begin().await.unwrap();
        f.execute("ritz", |hotel: &Hotel| hotel.check_in(guest))
            .within(&mut tx)
            .idempotency_key("same")
            .await
            .unwrap();
        let again = f.execute("ritz", |hotel: &Hotel| hotel.check_in(guest)).within(&mut tx).await;
        assert_eq!(again.unwrap_err().refusal(), Some(&AlreadyHere));
        if commits { tx.commit().await } else { tx.rollback().await }.unwrap();
    }
    let cause = f.add("a", &Closed("Cy".into())).await;
    f.add("b", &Closed("Bo".into())).await;
    f.settle().await;
    assert_eq!(
        (guests(&f).await, f.the_waiting_one().await.reason),
        (vec!["Bo".into(), "Cy".into()], "already here".into())
    );
    assert_eq!(f.read("hotel", "ritz").await.unwrap()[2].causation_id(), Some(cause.id.as_str()));
}

/// As many processes would have.
async fn stores(f: &Fixture) -> Vec<Store> {
    futures_util::future::join_all((0..4).map(|_| f.another(|builder| builder))).await
}

async fn a_hundred_commands_on_one_stream_all_get_an_answer_with_few_conflicts() {
    let (f, decisions) = (Fixture::new(&[]).await, Arc::new(AtomicUsize::new(0)));
    let stores = stores(&f).await;
    let commands = (0..100).map(|n| {
        let (store, decisions) = (stores[n % 4].clone(), Arc::clone(&decisions));
        tokio::spawn(async move {
            let command = |hotel: &Hotel| {
                decisions.fetch_add(1, Ordering::Relaxed);
                hotel.check_in(&(n % 90).to_string())
            };
            if n % 5 > 0 {
                return store.execute("ritz", command).await;
            }
            let mut tx = store.begin().await?;
            let appended = store.execute("ritz", command).within(&mut tx).await?;
            Ok(tx.commit().await.map(|()| appended)?)
        })
    });
    let answers = try_join_all(commands).await.unwrap();
    let refused = answers.iter().filter(|answer| matches!(answer, Err(CommandError::Refused(_)))).count();
    assert_eq!((answers.iter().flatten().count(), refused), (90, 10), "{answers:?}");
    assert_eq!(f.load::<Hotel>("ritz").await.unwrap().state.cents, (0..90).sum::<i64>());
    assert!(decisions.load(Ordering::Relaxed) <= 205, "{decisions:?} decisions");
}

async fn a_repeated_command_gives_the_first_result_also_in_a_race() {
    let f = Fixture::new(&[]).await;
    let repeats = stores(&f).await.into_iter().cycle().take(20).map(|store| {
        tokio::spawn(async move {
            store
                .execute("ritz", |hotel: &Hotel| hotel.check_in("Ann"))
                .idempotency_key("request-9")
                .await
                .unwrap()
        })
    });
    let results = try_join_all(repeats).await.unwrap();
    assert!(results.iter().all(|result| *result == results[0]) && results[0].len() == 2, "{results:?}");
    assert_eq!(guests(&f).await, ["Ann"]);
    let elsewhere =
        f.execute("savoy", |hotel: &Hotel| hotel.check_in("Ann")).idempotency_key("request-9").await.unwrap();
    assert_eq!(elsewhere[0].stream.stream_id(), "savoy");
}

async fn a_repeated_append_gives_the_first_result_also_in_a_race() {
    let f = Fixture::new(&[]).await;
    let repeats = stores(&f).await.into_iter().cycle().take(20).zip(0..).map(|(store, n)| {
        tokio::spawn(async move {
            if n % 2 == 0 {
                let mut conn = store.pool().acquire().await.unwrap();
                return Some(
                    store
                        .append(&mut conn, "a", &Noted { n })
                        .expect_sequence(0)
                        .idempotency_key("k")
                        .await
                        .unwrap(),
                );
            }
            let mut tx = store.begin().await.unwrap();
            let appended = store
                .append(&mut tx, "a", &Noted { n })
                .expect_sequence(0)
                .idempotency_key("k")
                .await
                .unwrap();
            if n % 3 == 0 {
                tx.rollback().await.map(|()| None)
            } else {
                tx.commit().await.map(|()| Some(appended))
            }
            .unwrap()
        })
    });
    let ids: HashSet<_> =
        try_join_all(repeats).await.unwrap().into_iter().flatten().map(|appended| appended.id).collect();
    assert_eq!(
        Vec::from_iter(ids),
        Vec::from_iter(f.read("order", "a").await.unwrap().iter().map(|event| event.id()))
    );
}

async fn an_append_that_is_cancelled_at_any_point_is_not_doubled_by_its_repeat() {
    let f = Fixture::new(&[]).await;
    for polls in 1..16 {
        let (mut tx, id) = (f.begin().await.unwrap(), polls.to_string());
        let (mut first, mut left) =
            (f.append(&mut tx, &id, &Noted { n: 1 }).idempotency_key("k").into_future(), polls);
        std::future::poll_fn(|cx| {
            left -= 1;
            if first.as_mut().poll(cx).is_ready() || left == 0 {
                std::task::Poll::Ready(())
            } else {
                std::task::Poll::Pending
            }
        })
        .await;
        drop(first);
        assert_eq!(
            f.append(&mut tx, &id, &Noted { n: 1 }).idempotency_key("k").await.unwrap().sequence,
            1,
            "{polls}"
        );
        tx.commit().await.unwrap();
        assert_eq!(f.read("order", &id).await.unwrap().len(), 1);
    }
}

async fn a_key_that_appended_nothing_stays_free() {
    let f = Fixture::new(&[]).await;
    let mut tx = f.begin().await.unwrap();
    let conflict = f.append(&mut tx, "a", &Noted { n: 1 }).expect_sequence(5).idempotency_key("k").await;
    assert!(matches!(conflict, Err(Error::Conflict { .. })));
    let refuse = |_: &Order| Err::<Vec<Noted>, _>("no");
    assert_error(f.execute("a", refuse).within(&mut tx).idempotency_key("k").await, &["no"]);
    assert_error(
        f.append(&mut tx, "a", &Noted { n: 1 }).idempotency_key("").await,
        &["idempotency key is empty"],
    );
    tx.commit().await.unwrap();
    assert_eq!(f.number("select count(*) from eventstore_idempotency").await, 0);
    assert_error(f.execute("a", refuse).idempotency_key("k").await, &["no"]);
    assert_eq!(
        f.execute("a", |_: &Order| Ok::<_, ()>(vec![Noted { n: 2 }]))
            .idempotency_key("k")
            .await
            .unwrap()
            .len(),
        1
    );
}

async fn keys_expire_and_are_forgotten() {
    let f = Fixture::with(&[], |builder| builder.idempotency_window(2 * MINUTE)).await;
    let mut sequences = Vec::new();
    for _ in 0..4 {
        sequences.push(
            f.execute("a", |_: &Order| Ok::<_, ()>(vec![Noted { n: 1 }])).idempotency_key("k").await.unwrap()
                [0]
            .sequence,
        );
        f.settle().await;
        f.clock.advance(MINUTE);
    }
    assert_eq!(sequences, [1, 1, 2, 2]);
    f.settle().await;
    assert_eq!(f.number("select count(*) from eventstore_idempotency").await, 0);
}

async fn history_keeps_its_ids_and_times_and_reactors_pass_over_it() {
    let (f, then) = (
        Fixture::new(&["each", "reactor"]).await,
        SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000_000),
    );
    let mut tx = f.begin().await.unwrap();
    let first =
        f.append(&mut tx, "a", &Noted { n: 1 }).id("old-1").recorded_at(then).as_history().await.unwrap();
    let two = [Noted { n: 2 }, Noted { n: 3 }];
    assert_error(f.append_slice(&mut tx, "a", &two).ids(["x", "x"]).await, &["one of its own"]);
    f.append_slice(&mut tx, "a", &two).ids(["old-2", "old-3"]).recorded_at(then).await.unwrap();
    tx.commit().await.unwrap();
    f.settle().await;
    let stored = f.read("order", "a").await.unwrap();
    let facts = stored.iter().map(|event| (event.id().to_string(), event.recorded_at(), event.is_history()));
    assert_eq!(
        Vec::from_iter(facts),
        [(first.id.to_string(), then, true), ("old-2".into(), then, false), ("old-3".into(), then, false)]
    );
    assert_eq!(
        (first.id.as_str(), f.effects("each").await, f.effects("reactor").await),
        ("old-1", vec![1, 2, 3], vec![2, 3])
    );
}
