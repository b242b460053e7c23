use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use eventstore::{AnyEvent, Error, HandlerResult, NormalizeErrorKind, Value, json, subscriber};
use eventstore_tests::assert_error;
use futures_util::TryStreamExt;
use sqlx::Connection;

use super::support::{Cx, Fixture};
use crate::events::*;

super::tests![
    a_committed_event_reads_back_with_all_its_attributes,
    a_rolled_back_append_or_savepoint_leaves_no_event_no_hole_and_no_stall,
    twenty_tasks_on_one_stream_get_sequences_1_to_20,
    twenty_tasks_with_one_expected_sequence_have_one_winner,
    a_conflict_says_where_the_stream_is_and_leaves_the_transaction_usable,
    append_all_writes_mixed_types_in_order_or_not_at_all,
    awkward_values_reach_the_handler_unchanged_also_through_upcasters,
    a_payload_that_would_not_read_back_is_refused_with_its_place,
    declared_constraints_are_enforced_on_append,
    bad_stream_ids_are_refused_and_odd_ones_are_plain_text,
    payloads_and_metadata_past_their_limits_are_refused,
    long_streams_and_the_whole_log_can_be_streamed,
    positions_have_no_gaps_where_appends_were_rolled_back,
];

async fn a_committed_event_reads_back_with_all_its_attributes() {
    let time = UNIX_EPOCH + Duration::from_micros(1_700_000_000_123_456);
    let f = Fixture::with(&[], |builder| builder.clock(move || time)).await;
    let mut tx = f.pool().begin().await.unwrap();
    let appended = f.append(&mut tx, "o1", &PricedV1 { total: "1.5".into() }).metadata("user", "ann").await.unwrap();
    assert!(f.read("order", "o1").await.unwrap().is_empty());
    assert_eq!(f.read("order", "o1").within(&mut tx).await.unwrap().len(), 1);
    tx.commit().await.unwrap();

    let [event] = &f.read("order", "o1").await.unwrap()[..] else { panic!() };
    assert_eq!((event.id(), event.sequence(), event.stream_id()), (appended.id.clone(), 1, "o1"));
    assert_eq!((event.name(), event.version(), event.recorded_at()), ("order.priced", 1, time));
    assert_eq!((event.payload(), event.metadata()["user"].as_str()), (r#"{"total":"1.5"}"#, "ann"));
    assert_eq!(appended.id.to_uuid().unwrap().get_version_num(), 7);
    assert!(event.is::<Priced>() && event.is::<PricedV1>() && !event.is::<Noted>());
    assert_eq!(event.decode::<Priced>().unwrap(), Priced { cents: 150 });
    assert_error(event.decode::<Noted>(), &["expected `order.noted`", "order.priced"]);
    assert!(f.read("payment", "o1").await.unwrap().is_empty());
}

async fn a_rolled_back_append_or_savepoint_leaves_no_event_no_hole_and_no_stall() {
    let f = Fixture::new(&["each"]).await;
    let mut tx = f.begin().await.unwrap();
    f.append(&mut tx, "s0", &Noted { n: 100 }).await.unwrap();
    tx.rollback().await.unwrap();

    let mut tx = f.begin().await.unwrap();
    assert_eq!(f.append(&mut tx, "s0", &Noted { n: 1 }).await.unwrap().sequence, 1);
    let mut savepoint = tx.begin().await.unwrap();
    f.append(&mut savepoint, "s0", &Noted { n: 101 }).await.unwrap();
    savepoint.rollback().await.unwrap();
    assert_eq!(f.append(&mut tx, "s0", &Noted { n: 2 }).await.unwrap().sequence, 2);
    tx.commit().await.unwrap();

    f.settle().await;
    assert_eq!(f.effects("each").await, [1, 2]);
}

async fn race(f: &Fixture, expected: Option<i64>) -> Vec<eventstore::Result<i64>> {
    let tasks = (0..20).map(|n| {
        let store = f.store.clone();
        tokio::spawn(async move {
            let mut tx = store.pool().begin().await?;
            let append = store.append(&mut tx, "s0", &Noted { n });
            let appended = match expected {
                Some(sequence) => append.expect_sequence(sequence).await?,
                None => append.await?,
            };
            tx.commit().await?;
            Ok(appended.sequence)
        })
    });
    futures_util::future::try_join_all(tasks).await.unwrap()
}

async fn twenty_tasks_on_one_stream_get_sequences_1_to_20() {
    let f = Fixture::new(&[]).await;
    let mut sequences: Vec<i64> = race(&f, None).await.into_iter().map(Result::unwrap).collect();
    sequences.sort();
    assert_eq!(sequences, Vec::from_iter(1..=20));
    assert_eq!(f.read_all().await.unwrap().iter().map(|event| event.sequence()).collect::<Vec<_>>(), sequences);
}

async fn twenty_tasks_with_one_expected_sequence_have_one_winner() {
    let f = Fixture::new(&[]).await;
    for expected in [0, 1] {
        let outcomes = race(&f, Some(expected)).await;
        let is_conflict = |outcome: &&_| matches!(outcome, Err(Error::Conflict { actual, .. }) if *actual == expected + 1);
        assert_eq!(outcomes.iter().filter(is_conflict).count(), 19, "{outcomes:?}");
        assert_eq!(outcomes.into_iter().flatten().collect::<Vec<_>>(), [expected + 1]);
    }
}

async fn a_conflict_says_where_the_stream_is_and_leaves_the_transaction_usable() {
    let f = Fixture::new(&[]).await;
    let mut tx = f.begin().await.unwrap();
    assert_error(f.append(&mut tx, "new", &Opened).expect_sequence(3).await, &["\"new\" is at sequence 0, not 3"]);
    assert_error(f.append(&mut tx, "new", &Opened).expect_sequence(-1).await, &["use 0"]);
    f.append(&mut tx, "new", &Opened).expect_sequence(0).await.unwrap();
    assert_error(f.append(&mut tx, "new", &Opened).expect_sequence(0).await, &["at sequence 1, not 0"]);
    assert_eq!(f.append(&mut tx, "new", &Opened).expect_sequence(1).await.unwrap().sequence, 2);
    tx.commit().await.unwrap();
    assert_eq!(f.read("order", "new").await.unwrap().len(), 2);
}

async fn append_all_writes_mixed_types_in_order_or_not_at_all() {
    let f = Fixture::new(&[]).await;
    let mut tx = f.begin().await.unwrap();
    let closed = Closed("done \0 \"so\"".into());
    let all = f.append_all(&mut tx, "o", &[&Opened, &Noted { n: 7 }, &closed]).expect_sequence(0).await.unwrap();
    assert_eq!(all.iter().map(|one| one.sequence).collect::<Vec<_>>(), [1, 2, 3]);
    assert!(all.is_sorted_by_key(|one| &one.id));
    assert_error(f.append_all(&mut tx, "o", &[&Opened, &Opened]).expect_sequence(2).await, &["at sequence 3"]);
    assert_error(f.append_all(&mut tx, "o", &[&Opened, &Paid::Cash]).await, &["different stream types"]);
    assert!(f.append_all(&mut tx, "o", &[]).await.unwrap().is_empty());
    assert_eq!(f.append_all(&mut tx, "o", &[&Opened, &Opened]).expect_sequence(3).await.unwrap()[1].sequence, 5);
    tx.commit().await.unwrap();

    let read = f.read_all().await.unwrap();
    assert_eq!(read.iter().map(|event| event.sequence()).collect::<Vec<_>>(), [1, 2, 3, 4, 5]);
    assert_eq!((read[0].decode::<Opened>().unwrap(), read[1].id()), (Opened, all[1].id.clone()));
    assert_eq!(read[2].decode::<Closed>().unwrap(), closed);
}

#[derive(Default)]
struct Collector(Mutex<Vec<String>>);

#[subscriber(name = "collector")]
impl Collector {
    async fn on_odd(&self, event: &Odd, _: &mut Cx<'_>) -> HandlerResult {
        self.0.lock().unwrap().push(format!("{:?}", event.values));
        Ok(())
    }
}

async fn awkward_values_reach_the_handler_unchanged_also_through_upcasters() {
    let collector = Arc::new(Collector::default());
    let f = Fixture::with(&["collector"], |builder| builder.provide(Arc::clone(&collector))).await;
    f.add("a", &OddV1 { old: Awkward::extreme() }).await;
    f.add("a", &OddV2 { newer: Awkward::extreme() }).await;
    f.add("a", &Odd { values: Awkward::extreme() }).await;
    f.settle().await;
    // Debug tells -0.0 from 0.0.
    assert_eq!(*collector.0.lock().unwrap(), vec![format!("{:?}", Awkward::extreme()); 3]);
}

async fn a_payload_that_would_not_read_back_is_refused_with_its_place() {
    let f = Fixture::new(&[]).await;
    let nested = |depth| (0..depth).fold(Value::Null, |inner, _| json!([inner]));
    let mut tx = f.begin().await.unwrap();
    for (values, parts) in [
        (Awkward { floats: vec![1.0, f64::NAN], ..Default::default() }, ["$.values.floats[1]", "NaN"]),
        (Awkward { maybe: Some(f64::INFINITY), ..Default::default() }, ["$.values.maybe", "inf"]),
        (Awkward { nested: nested(99), ..Default::default() }, ["$.values.nested[0][0]", "deeper than 100"]),
    ] {
        let error = assert_error(f.append(&mut tx, "a", &Odd { values }).await, &parts);
        assert!(matches!(error, Error::Normalize(error) if error.name() == Some("odd.values") && error.version() == Some(3)));
    }
    assert_error(f.append(&mut tx, "a", &Lopsided { secret: 1 }).await, &["would not read back", "secret"]);
    f.append(&mut tx, "a", &Odd { values: Awkward { nested: nested(98), ..Default::default() } }).await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!(f.read("odd", "a").await.unwrap()[0].decode::<Odd>().unwrap().values.nested, nested(98));
}

async fn declared_constraints_are_enforced_on_append() {
    let f = Fixture::new(&[]).await;
    let mut tx = f.begin().await.unwrap();
    let error = assert_error(f.append(&mut tx, "a", &Rated { stars: 6 }).await, &["$.stars", "maximum of 5"]);
    assert!(matches!(error, Error::Normalize(error) if error.kind() == NormalizeErrorKind::Constraint));
    assert_eq!(f.append(&mut tx, "a", &Rated { stars: 5 }).await.unwrap().sequence, 1);
}

async fn bad_stream_ids_are_refused_and_odd_ones_are_plain_text() {
    let f = Fixture::new(&[]).await;
    let odd = ["it's \"x\"; drop table effects; --", "%", "#", "*", "a.b", " a b ", "a", "A", "_", "🦀", "007", &"é".repeat(127)];
    let mut tx = f.begin().await.unwrap();
    for (id, why) in [("", "empty"), (&"x".repeat(256), "the limit is 255"), ("a\0b", "NUL")] {
        assert_error(f.append(&mut tx, id, &Opened).await, &["stream id", why]);
        assert_error(f.read("order", id).await, &["stream id", why]);
    }
    for id in odd {
        assert_eq!(f.append(&mut tx, id, &Opened).await.unwrap().sequence, 1);
    }
    tx.commit().await.unwrap();
    for id in odd {
        assert_eq!(f.read("order", id).await.unwrap().iter().map(|event| event.stream_id()).collect::<Vec<_>>(), [id]);
    }
}

async fn payloads_and_metadata_past_their_limits_are_refused() {
    let f = Fixture::new(&[]).await;
    let roomy = f.another(|builder| builder.max_payload_bytes(2 << 20)).await;
    let sized = |bytes: usize| Closed("x".repeat(bytes - 2));
    let mut tx = f.begin().await.unwrap();
    f.append(&mut tx, "a", &sized(1 << 20)).await.unwrap();
    assert_error(f.append(&mut tx, "a", &sized((1 << 20) + 1)).await, &["1048577 bytes", "max_payload_bytes"]);
    roomy.append(&mut tx, "a", &sized((1 << 20) + 1)).await.unwrap();
    assert_error(f.append(&mut tx, "a", &Opened).metadata("k", "v".repeat(16 << 10)).await, &["metadata", "16384"]);
    assert_error(f.append(&mut tx, "a", &Opened).metadata("", "v").await, &["metadata key is empty"]);
    let many = (0..65).fold(f.append(&mut tx, "a", &Opened), |append, n| append.metadata(format!("k{n}"), ""));
    assert_error(many.await, &["65 entries"]);
    f.append(&mut tx, "a", &Opened).metadata("k", "nul \0").await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!(f.read("order", "a").after(2).await.unwrap()[0].metadata()["k"], "nul \0");
}

async fn long_streams_and_the_whole_log_can_be_streamed() {
    let f = Fixture::new(&[]).await;
    let small: Vec<Noted> = (1..=2500).map(|n| Noted { n }).collect();
    let mut tx = f.begin().await.unwrap();
    f.append_all(&mut tx, "long", &small.iter().map(|event| event as &dyn AnyEvent).collect::<Vec<_>>()).await.unwrap();
    f.append_all(&mut tx, "wide", &[&Closed("x".repeat(900_000)) as &dyn AnyEvent; 12]).await.unwrap();
    tx.commit().await.unwrap();

    let numbers = f.read("order", "long").after(100).stream().map_ok(|event| event.decode::<Noted>().unwrap().n);
    assert_eq!(numbers.try_collect::<Vec<_>>().await.unwrap(), Vec::from_iter(101..=2500));
    assert_eq!(f.read("order", "wide").await.unwrap().len(), 12);
    let positions = f.read_all().after(10).stream().map_ok(|event| event.position().unwrap());
    assert_eq!(positions.try_collect::<Vec<_>>().await.unwrap(), Vec::from_iter(11..=2512));
}

async fn positions_have_no_gaps_where_appends_were_rolled_back() {
    let f = Fixture::new(&[]).await;
    for length in [3, 1, 0, 4, 2] {
        f.note(0..length, 2).await;
        let mut tx = f.begin().await.unwrap();
        f.append(&mut tx, "s0", &Noted { n: -1 }).await.unwrap();
        tx.rollback().await.unwrap();
    }
    let places = |events: Vec<eventstore::Recorded>| Vec::from_iter(events.iter().map(|event| (event.position().unwrap(), event.id())));
    let all = places(f.read_all().await.unwrap());
    assert!(all.iter().map(|(position, _)| *position).eq(1..=10));
    for after in 0..=10 {
        assert_eq!(places(f.read_all().after(after).await.unwrap()), all[after as usize..]);
    }
    assert_eq!(places(f.read_all().after(i64::MIN).await.unwrap()), all);
    assert!(f.read_all().after(i64::MAX).await.unwrap().is_empty());
    let mut by_stream = [places(f.read("order", "s0").await.unwrap()), places(f.read("order", "s1").await.unwrap())].concat();
    by_stream.sort_by_key(|(position, _)| *position);
    assert_eq!(by_stream, all);
}
