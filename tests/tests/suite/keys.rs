//! Whose an idempotency key is, and what counts as a repeat.

use eventstore::{CommandError, Error};
use eventstore_tests::assert_error;

use super::support::{Fixture, MINUTE};
use crate::events::{Closed, Noted, Opened, Order, Priced};
use crate::handler;
use crate::hotel::{CheckedIn, CheckedInV1, Hotel};
use crate::repliers::{FirstReplier, Reply, SecondReplier};

super::tests![
    two_reactors_that_use_the_events_id_each_append_once,
    two_reactors_that_share_a_business_key_append_once_together,
    a_key_that_format_2_stored_still_stops_the_repeat_but_not_another_reactor,
    a_reactors_key_lasts_as_long_as_its_event_waits,
    a_key_is_refused_for_another_kind_of_event,
    a_key_is_refused_for_a_command_that_does_something_else_than_its_append,
    a_fingerprint_tells_another_request_from_a_repeat,
    a_repeated_request_does_not_set_its_deadline_again,
    a_keyed_timer_that_is_cancelled_at_any_point_is_set_once_by_its_repeat,
];

async fn with_repliers(first: Reply, second: Reply) -> Fixture {
    Fixture::with(&["first_replier", "second_replier"], |builder| {
        builder.provide(FirstReplier(first)).provide(SecondReplier(second))
    })
    .await
}

/// The names in the stream, without `order.` and sorted.
async fn names(f: &Fixture, stream_id: &str) -> Vec<String> {
    let events = f.read("order", stream_id).await.unwrap();
    let mut names = Vec::from_iter(events.iter().map(|event| event.name().replace("order.", "")));
    names.sort();
    names
}

const OPEN: Reply = handler!(|_, cx| {
    cx.append(cx.event().stream_id(), &Opened).idempotency_key(cx.event().id()).await?;
    if cx.attempt() == 1 {
        Err("once more")?
    }
});

const PRICE: Reply = handler!(|_, cx| {
    let price = |_: &Order| Ok::<_, String>(vec![Priced { cents: 1 }]);
    cx.execute(cx.event().stream_id(), price).idempotency_key(cx.event().id()).await?;
    if cx.attempt() == 1 {
        Err("once more")?
    }
});

const CLOSE: Reply = handler!(|_, cx| cx
    .append(cx.event().stream_id(), &Closed(String::new()))
    .idempotency_key(cx.event().id())
    .await?);

async fn handle_twice(f: &Fixture) {
    f.settle().await;
    f.clock.advance(MINUTE);
    f.settle().await;
    assert!(f.waiting().await.is_empty(), "{:?}", f.waiting().await);
}

async fn two_reactors_that_use_the_events_id_each_append_once() {
    for (second, expected) in [
        (CLOSE, ["closed", "noted", "opened"]),
        (PRICE, ["noted", "opened", "priced"]),
        (OPEN, ["noted", "opened", "opened"]),
    ] {
        let f = with_repliers(OPEN, second).await;
        f.note(0..4, 4).await;
        handle_twice(&f).await;
        for stream in 0..4 {
            assert_eq!(names(&f, &format!("s{stream}")).await, expected);
        }
    }
}

async fn two_reactors_that_share_a_business_key_append_once_together() {
    let append: Reply = handler!(|_, cx| cx.append("a", &Opened).idempotency_key("opening").await?);
    let command: Reply = handler!(|_, cx| cx
        .execute("a", |_: &Order| Ok::<_, String>(vec![Opened]))
        .idempotency_key("opening")
        .await?);
    for second in [append, command] {
        let f = with_repliers(append, second).await;
        f.note(0..4, 4).await;
        handle_twice(&f).await;
        assert_eq!(names(&f, "a").await, ["opened"]);
    }
}

/// As format 2 does it, which takes over an expired row and knows no newer column.
async fn store_key_as_format_2(f: &Fixture, key: &str, event: &eventstore::Appended) {
    f.sql(format!(
        "insert into eventstore_idempotency (stream_type, stream_id, key, expires_at, last_sequence, event_ids)
         values ('order', '{}', '{key}', {}, {}, '[\"{}\"]')
         on conflict (stream_id, stream_type, key) do update
         set expires_at = excluded.expires_at, last_sequence = excluded.last_sequence, event_ids = excluded.event_ids",
        event.stream.stream_id(),
        i64::MAX,
        event.sequence,
        event.id
    ))
    .await;
}

async fn a_key_that_format_2_stored_still_stops_the_repeat_but_not_another_reactor() {
    for (second, other) in [(CLOSE, "closed"), (PRICE, "priced")] {
        let f = with_repliers(OPEN, second).await;
        let cause = f.add("a", &Noted { n: 1 }).await;
        store_key_as_format_2(&f, cause.id.as_str(), &f.add("a", &Opened).await).await;
        handle_twice(&f).await;
        let mut expected = ["noted", "opened", other];
        expected.sort_unstable();
        assert_eq!(names(&f, "a").await, expected);
    }
    let f = with_repliers(PRICE, CLOSE).await;
    let cause = f.add("a", &Noted { n: 1 }).await;
    store_key_as_format_2(&f, cause.id.as_str(), &f.add("a", &Priced { cents: 1 }).await).await;
    handle_twice(&f).await;
    assert_eq!(names(&f, "a").await, ["closed", "noted", "priced"]);
}

async fn a_key_is_refused_for_another_kind_of_event() {
    let f = Fixture::new(&[]).await;
    let mut tx = f.begin().await.unwrap();
    let first = f.append(&mut tx, "a", &Opened).idempotency_key("request-7").await.unwrap();
    let other = f.append(&mut tx, "a", &Noted { n: 1 }).idempotency_key("request-7").await;
    assert!(matches!(
        assert_error(other, &["\"request-7\"", "order.opened", "order.noted"]),
        Error::InvalidInput(_)
    ));
    assert_eq!(f.append(&mut tx, "a", &Opened).idempotency_key("request-7").await.unwrap(), first);

    f.execute("b", |_: &Order| Ok::<_, String>(vec![Opened]))
        .within(&mut tx)
        .idempotency_key("request-8")
        .await
        .unwrap();
    assert_error(
        f.append(&mut tx, "b", &Noted { n: 1 }).idempotency_key("request-8").await,
        &["\"request-8\""],
    );
    f.execute("b", |_: &Order| Ok::<Vec<Opened>, String>(vec![]))
        .within(&mut tx)
        .idempotency_key("idle")
        .await
        .unwrap();
    assert_error(
        f.append_slice(&mut tx, "b", &[Opened]).idempotency_key("idle").await,
        &["\"idle\"", "appended nothing"],
    );

    // The release that retries the request may write a newer version.
    let old = f
        .append(&mut tx, "ritz", &CheckedInV1 { guest: "Ann".into(), cents: 0 })
        .idempotency_key("k")
        .await
        .unwrap();
    assert_eq!(f.append(&mut tx, "ritz", &CheckedIn("Ann".into())).idempotency_key("k").await.unwrap(), old);
    tx.commit().await.unwrap();
    assert_eq!(
        (names(&f, "a").await, names(&f, "b").await),
        (vec!["opened".to_owned()], vec!["opened".to_owned()])
    );

    f.settle().await;
    f.clock.advance(MINUTE);
    assert_eq!(f.admin().prune("order", MINUTE / 2).await.unwrap().deleted, 2);
    let mut tx = f.begin().await.unwrap();
    assert_error(
        f.append(&mut tx, "a", &Noted { n: 1 }).idempotency_key("request-7").await,
        &["\"request-7\""],
    );
    assert_error(
        f.append(&mut tx, "b", &Noted { n: 1 }).idempotency_key("request-8").await,
        &["\"request-8\""],
    );
}

async fn a_key_is_refused_for_a_command_that_does_something_else_than_its_append() {
    let f = Fixture::new(&[]).await;
    let mut tx = f.begin().await.unwrap();
    f.append(&mut tx, "ritz", &crate::hotel::Charged(5)).idempotency_key("request-7").await.unwrap();
    tx.commit().await.unwrap();
    let other = f
        .execute("ritz", |hotel: &Hotel| hotel.check_in("Ann").map_err(|_| "here"))
        .idempotency_key("request-7")
        .await;
    assert!(matches!(assert_error(other, &["\"request-7\""]), CommandError::Store(Error::InvalidInput(_))));
}

async fn a_fingerprint_tells_another_request_from_a_repeat() {
    let f = Fixture::new(&[]).await;
    let note = |n: i64| {
        f.execute("a", move |_: &Order| Ok::<_, String>(vec![Noted { n }]))
            .idempotency_key("k")
            .fingerprint(format!("note {n}"))
    };
    let (first, again) = (note(1).await.unwrap(), note(1).await.unwrap());
    assert!(first == again && !first[0].is_repeat() && again[0].is_repeat());
    assert_error(note(2).await, &["\"k\"", "another fingerprint"]);

    // Format 2 takes the key over once it has expired, and its retry comes to this release.
    f.clock.advance(25 * 60 * MINUTE);
    let by_format_2 = f.add("a", &Noted { n: 3 }).await;
    store_key_as_format_2(&f, "k", &by_format_2).await;
    assert_eq!(note(3).await.unwrap(), [by_format_2]);

    let mut tx = f.begin().await.unwrap();
    f.append(&mut tx, "b", &Noted { n: 1 }).idempotency_key("k").fingerprint("1").await.unwrap();
    assert_error(
        f.append(&mut tx, "b", &Noted { n: 2 }).idempotency_key("k").fingerprint("2").await,
        &["another fingerprint"],
    );
}

async fn a_repeated_request_does_not_set_its_deadline_again() {
    let f = Fixture::new(&[]).await;
    let place = async || {
        let mut tx = f.begin().await.unwrap();
        let appended = f.append(&mut tx, "a", &Opened).idempotency_key("request").await.unwrap();
        let expiry =
            f.schedule(&mut tx, "a", &Closed(String::new())).after(MINUTE).key("payment").unless::<Priced>();
        let expiry = expiry.idempotency_key("request").await.unwrap();
        let reminder =
            f.schedule(&mut tx, "a", &Noted { n: 1 }).after(MINUTE).idempotency_key("request").await.unwrap();
        tx.commit().await.unwrap();
        assert_eq!([expiry.is_repeat(), reminder.is_repeat()], [appended.is_repeat(); 2]);
        (appended, expiry, reminder)
    };
    let first = place().await;
    f.add("a", &Priced { cents: 1 }).await;
    for _ in 0..2 {
        f.clock.advance(MINUTE / 2);
        let again = place().await;
        assert!(again == first && again.0.is_repeat() && !first.0.is_repeat());
        f.clock.advance(MINUTE);
        f.settle().await;
        assert_eq!(names(&f, "a").await, ["noted", "opened", "priced"]);
    }
    assert_eq!(f.read("order", "a").await.unwrap()[2].id().as_str(), first.2.id);
    let mut conn = f.pool().acquire().await.unwrap();
    assert_error(
        f.schedule(&mut conn, "a", &Opened).after(MINUTE).idempotency_key("request").await,
        &["\"request\"", "order.noted"],
    );
}

async fn a_keyed_timer_that_is_cancelled_at_any_point_is_set_once_by_its_repeat() {
    let f = Fixture::new(&[]).await;
    for polls in 1..16 {
        let (mut tx, id, mut left) = (f.begin().await.unwrap(), polls.to_string(), polls);
        let mut first = f.schedule(&mut tx, &id, &Opened).after(MINUTE).idempotency_key("k").into_future();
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
        f.schedule(&mut tx, &id, &Opened).after(MINUTE).idempotency_key("k").await.unwrap();
        tx.commit().await.unwrap();
        assert_eq!(f.status().await.unwrap().timers, polls);
    }
}

async fn a_reactors_key_lasts_as_long_as_its_event_waits() {
    let parks: Reply = handler!(|_, cx| {
        cx.append("elsewhere", &Opened).idempotency_key(cx.event().id()).await?;
        Err(eventstore::HandlerError::permanent("a bug"))?
    });
    let f = with_repliers(parks, CLOSE).await;
    f.add("a", &Noted { n: 1 }).await;
    let (stream, keys) =
        (eventstore::StreamKey::new("order", "a"), "select count(*) from eventstore_idempotency");
    f.settle().await;
    f.clock.advance(3 * 24 * 60 * MINUTE);
    f.settle().await;
    f.admin().retry("first_replier", &stream).await.unwrap();
    f.settle().await;
    assert_eq!((names(&f, "elsewhere").await.len(), f.number(keys).await), (1, 1));

    f.admin().skip("first_replier", &stream, 1).await.unwrap();
    f.settle().await;
    f.settle().await;
    assert_eq!(f.number(keys).await, 0);
}
