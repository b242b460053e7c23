//! Groups of events, and events that are split or retired.

use std::collections::HashSet;

use eventstore::admin::WaitingState;
use eventstore::testing::Scenario;
use eventstore::{Recorded, Value};
use eventstore_tests::assert_error;

use super::support::{Fixture, MINUTE};
use crate::events::{Opened, Paid};
use crate::hotel::*;

super::tests![
    a_groups_variants_are_stored_under_their_own_names_and_read_back,
    handlers_take_groups_that_span_stream_types,
    a_method_for_recorded_gets_every_event_that_has_no_other,
    a_split_event_reads_as_its_parts_for_aggregates_and_every_kind_of_handler,
    the_parts_of_a_split_event_commit_together,
    parts_start_and_end_a_subscription,
    a_split_that_fails_or_is_too_new_makes_its_stream_wait,
    a_retired_event_reads_as_none,
    a_scenario_takes_groups_and_split_events,
];

async fn fixture(only: &[&'static str]) -> (Fixture, Seen) {
    let seen = Seen::default();
    (Fixture::with(only, |builder| builder.provide(seen.clone())).await, seen)
}

fn old(guest: &str, cents: i64) -> CheckedInV1 {
    CheckedInV1 { guest: guest.to_owned(), cents }
}

fn tour(guests: &[&str]) -> Toured {
    Toured(guests.iter().map(|guest| guest.to_string()).collect())
}

async fn a_groups_variants_are_stored_under_their_own_names_and_read_back() {
    let (f, _) = fixture(&[]).await;
    let events: [HotelEvent; 3] = [CheckedIn("Ann".into()).into(), Charged(5).into(), CheckedOut("Ann".into()).into()];
    let mut tx = f.begin().await.unwrap();
    f.append(&mut tx, "ritz", &events[0]).await.unwrap();
    f.append_all(&mut tx, "ritz", &[&events[1], &Charged(6)]).await.unwrap();
    f.append_slice(&mut tx, "ritz", &events[1..]).await.unwrap();
    let mixed = [Business::from(Paid::Cash), events[0].clone().into()];
    assert_error(f.append_slice(&mut tx, "ritz", &mixed).await, &["different stream types"]);
    tx.commit().await.unwrap();
    f.sql("update eventstore_events set name = 'hotel.arrived' where sequence = 1").await;

    let stored = f.read("hotel", "ritz").await.unwrap();
    assert_eq!((stored[4].name(), stored[4].version(), stored[4].payload()), ("hotel.checked_out", 1, "\"Ann\""));
    assert_eq!([0, 3, 4].map(|index| stored[index].decode::<HotelEvent>().unwrap()), events);
    assert!(stored.iter().all(Recorded::is::<Business>));
    assert_eq!(f.load::<Hotel>("ritz").await.unwrap().state, Hotel { guests: vec![], cents: 16 });

    f.add("a", &Opened).await;
    let other = &f.read("order", "a").await.unwrap()[0];
    assert!(!other.is::<HotelEvent>() && other.decode_all::<HotelEvent>().unwrap().is_empty());
    assert_error(other.decode::<HotelEvent>(), &["order.opened", "not in the group", "HotelEvent"]);
}

async fn handlers_take_groups_that_span_stream_types() {
    let (f, seen) = fixture(&["business"]).await;
    f.add("ritz", &Charged(5)).await;
    f.add("a", &Opened).await;
    f.add("a", &Paid::Cash).await;
    f.settle().await;
    assert_eq!(seen.take(), ["Charged(Charged(5))", "Cash"]);
}

async fn a_method_for_recorded_gets_every_event_that_has_no_other() {
    for (name, charged) in [("everything", "its own method"), ("everything.bulk", "hotel.charged")] {
        let (f, seen) = fixture(&[name]).await;
        f.add("a", &Opened).await;
        f.sql("update eventstore_events set name = 'unknown.here', stream_type = 'unknown'; update eventstore_streams set stream_type = 'unknown'").await;
        f.add("ritz", &old("Ann", 5)).await;
        f.add("a", &Paid::Cash).await;
        f.settle().await;
        assert_eq!(seen.take(), ["unknown.here", "hotel.checked_in", charged, "payment.made"]);
    }
}

async fn a_split_event_reads_as_its_parts_for_aggregates_and_every_kind_of_handler() {
    let parts = ["CheckedIn(CheckedIn(\"Ann\"))", "Charged(Charged(5))", "CheckedIn(CheckedIn(\"Bo\"))", "Charged(Charged(1))", "CheckedOut(CheckedOut(\"Bo\"))"];
    for (name, expected) in [("business", &parts[..]), ("concierge", &parts), ("charges", &["[(1, 5), (3, 1)]"])] {
        let (f, seen) = fixture(&[name]).await;
        f.add("ritz", &old("Ann", 5)).await;
        f.add("ritz", &tour(&[])).await;
        f.add("ritz", &tour(&["Bo"])).await;
        f.settle().await;
        assert_eq!(seen.take(), expected);

        let loaded = f.load::<Hotel>("ritz").await.unwrap();
        assert_eq!((loaded.state, loaded.sequence), (Hotel { guests: vec!["Ann".into()], cents: 6 }, 3));
        let stored = f.read("hotel", "ritz").await.unwrap();
        assert_eq!((stored[0].decode::<Charged>().unwrap(), stored[0].decode::<CheckedInV1>().unwrap().cents), (Charged(5), 5));
        assert_error(stored[0].decode::<HotelEvent>(), &["2 of its parts", "decode_all"]);
        assert_eq!(Vec::from_iter(stored.iter().map(|event| event.decode_all::<HotelEvent>().unwrap().len())), [2, 0, 3]);
    }
}

async fn the_parts_of_a_split_event_commit_together() {
    let (f, _) = fixture(&["business"]).await;
    f.add("ritz", &old("Ann", 1)).await;
    f.add("ritz", &old("Bo", 13)).await;
    f.settle().await;
    assert_eq!((f.effects("business").await, f.the_waiting_one().await.sequence), (vec![1, 1], 2));
    f.clock.advance(MINUTE);
    f.settle().await;
    assert_eq!(f.effects("business").await, [1, 1, 2, 2]);

    // They serve as idempotency keys, so they differ, and stay the same.
    let parts = f.read_all().await.unwrap().into_iter().flat_map(|event| event.parts().unwrap());
    let ids: HashSet<String> = parts.map(|part| part.id().to_uuid().unwrap().to_string()).collect();
    assert_eq!((ids.len(), f.effects_by_stream("business").await.into_keys().collect()), (4, ids));
}

async fn parts_start_and_end_a_subscription() {
    let (f, seen) = fixture(&["stays"]).await;
    f.add("ritz", &Charged(100)).await;
    f.add("ritz", &tour(&["Bo"])).await;
    f.add("ritz", &Charged(200)).await;
    f.add("ritz", &old("Ann", 5)).await;
    f.settle().await;
    f.add("ritz", &Charged(7)).await;
    f.settle().await;
    assert_eq!(seen.take(), ["1", "5", "7"]);
    assert_error(f.replay("stays").from_position(2).await, &["may be split", "from the beginning"]);
    f.replay("stays").await.unwrap();
    f.settle().await;
    assert_eq!(seen.take(), ["1", "5", "7"]);
}

async fn a_split_that_fails_or_is_too_new_makes_its_stream_wait() {
    for name in ["charges", "stays", "concierge"] {
        let (f, _) = fixture(&[name]).await;
        f.add("fails", &old("Ann", -1)).await;
        f.add("newer", &tour(&[])).await;
        f.sql("update eventstore_events set version = 2 where stream_id = 'newer'").await;
        f.settle().await;
        let waiting = f.waiting().await;
        assert_eq!(Vec::from_iter(waiting.iter().map(|one| one.state)), [WaitingState::Retrying, WaitingState::AwaitingUpgrade], "{name}");
        assert!(waiting[0].reason.contains("`charge_apart`") && waiting[0].reason.contains("a negative charge"), "{waiting:?}");
        assert_error(f.load::<Hotel>("newer").await, &["newer than this program"]);
    }
}

async fn a_retired_event_reads_as_none() {
    let (f, seen) = fixture(&["everything"]).await;
    f.add("ritz", &Charged(1)).await;
    f.add("ritz", &Charged(2)).await;
    f.sql("update eventstore_events set name = 'hotel.waved' where sequence = 1").await;
    let shape = r#"{"type":"object","properties":{"hand":{"type":"string"}},"required":["hand"]}"#;
    f.sql(format!("insert into eventstore_schemas (kind, name, version, shape, state) values ('event', 'hotel.waved', 1, '{shape}', 'active')")).await;
    f.another(|builder| builder).await;
    f.settle().await;
    assert_eq!((seen.take().len(), f.load::<Hotel>("ritz").await.unwrap().state.cents), (1, 2));
    assert_eq!(f.read("hotel", "ritz").await.unwrap()[0].payload().parse::<Value>().unwrap(), 1);
}

async fn a_scenario_takes_groups_and_split_events() {
    let given = || Scenario::<Hotel>::new().given(&[&old("Ann", 5), &HotelEvent::from(Charged(2))]);
    let after = given().when_vec(|hotel| hotel.check_in("Bo")).then(&[&CheckedIn("Bo".into()), &HotelEvent::from(Charged(1))]);
    assert_eq!(after.cents, 8);
    assert_eq!(given().when_vec(|hotel| hotel.check_in("Ann")).then_error(), AlreadyHere);
    given().when(|_| Ok::<HotelEvent, ()>(Charged(1).into())).then(&[&Charged(1)]);
}
