//! Loading through snapshots gives what a full fold gives.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use eventstore::admin::IncidentKind;
use eventstore::{Aggregate, aggregate};
use eventstore_tests::until;
use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::support::{Fixture, MINUTE};
use crate::events::{Noted, Total};
use crate::hotel::*;

super::tests![
    random_histories_load_as_their_full_folds,
    a_load_reads_only_what_follows_its_snapshot,
    changed_code_has_snapshots_of_its_own_and_old_ones_go,
    an_unreadable_snapshot_or_one_of_other_events_means_a_full_fold,
    a_transaction_that_rolls_back_leaves_no_snapshot,
    a_state_that_loses_something_gets_no_snapshot_and_a_warning,
    a_map_keeps_its_order_and_a_split_that_nobody_takes_may_fail,
];

#[derive(Debug, Default, Serialize, Deserialize)]
struct Saved {
    guests: Vec<String>,
    ever: HashSet<String>,
    cents: i128,
}

#[aggregate(stream = "hotel", snapshot_every = 5)]
impl Saved {
    fn apply(&mut self, event: HotelEvent) {
        match event {
            HotelEvent::CheckedIn(CheckedIn(guest)) => {
                self.ever.insert(guest.clone());
                self.guests.push(guest);
            }
            HotelEvent::CheckedOut(left) => self.guests.retain(|guest| *guest != left.0),
            HotelEvent::Charged(Charged(cents)) => self.cents += i128::from(cents) << 70,
        }
    }
}

async fn snapshots(f: &Fixture) -> i64 {
    f.number("select count(*) from eventstore_snapshots").await
}

/// Loads, and waits for the snapshot.
async fn load_and_save<A: Aggregate + Send>(f: &Fixture, count: i64) -> A {
    let state = f.load::<A>("s0").await.unwrap().state;
    until("the snapshot is saved", async || snapshots(f).await == count).await;
    state
}

async fn random_histories_load_as_their_full_folds() {
    let f = Fixture::new(&[]).await;
    for seed in 0..8 {
        let (mut random, id) = (Rng::with_seed(seed), seed.to_string());
        for step in 0..25 {
            let mut tx = f.begin().await.unwrap();
            for _ in 0..random.usize(0..5) {
                let guest = random.u8(0..6).to_string();
                match random.u8(0..4) {
                    0 => f.append(&mut tx, &id, &CheckedInV1 { guest, cents: random.i64(0..3) }).await.map(drop).unwrap(),
                    1 => f.append(&mut tx, &id, &Toured(vec![guest; random.usize(0..3)])).await.map(drop).unwrap(),
                    2 => f.append(&mut tx, &id, &CheckedOut(guest)).await.map(drop).unwrap(),
                    _ => drop(f.execute(&id, |state: &Saved| Ok::<_, ()>(vec![Charged(state.guests.len() as i64)])).within(&mut tx).await.unwrap()),
                }
            }
            let inside = (f.load::<Saved>(&id).within(&mut tx).await.unwrap(), f.load::<Hotel>(&id).within(&mut tx).await.unwrap());
            if random.u8(0..4) > 0 { tx.commit().await } else { tx.rollback().await }.unwrap();
            for (saved, full) in [inside, (f.load::<Saved>(&id).await.unwrap(), f.load::<Hotel>(&id).await.unwrap())] {
                let found = (saved.sequence, Hotel { guests: saved.state.guests, cents: (saved.state.cents >> 70) as i64 });
                assert_eq!(found, (full.sequence, full.state), "seed {seed}, step {step}");
            }
        }
    }
    until("each stream has a snapshot", async || snapshots(&f).await == 8).await;
    assert!(f.admin().incidents(1).await.unwrap().is_empty());
}

async fn a_load_reads_only_what_follows_its_snapshot() {
    let f = Fixture::new(&[]).await;
    f.note(1..=9, 1).await;
    load_and_save::<Total>(&f, 0).await;
    f.note(10..=2500, 1).await;
    load_and_save::<Total>(&f, 1).await;
    f.note([1], 1).await;
    f.sql("update eventstore_events set payload = 'broken' where sequence <= 2500").await;
    let loaded = f.load::<Total>("s0").await.unwrap();
    assert_eq!((loaded.state.0, loaded.sequence), (2500 * 2501 / 2 + 1, 2501));

    f.clock.advance(MINUTE);
    f.admin().prune("order", Duration::ZERO).await.unwrap();
    assert_eq!(snapshots(&f).await, 0);
}

/// Each is one release's version of an aggregate. They all have one Rust name.
macro_rules! release {
    ($f:ident, $count:literal, $field:ty, [$($revision:tt)*], |$event:ident| $fold:expr) => {{
        #[derive(Default, Serialize, Deserialize)]
        struct Sum { sum: $field }

        #[aggregate(stream = "order", snapshot_every = 10, $($revision)*)]
        impl Sum {
            fn noted(&mut self, $event: Noted) {
                self.sum += <$field>::from($fold);
            }
        }

        $f.clock.advance(MINUTE);
        i128::from(load_and_save::<Sum>(&$f, $count).await.sum)
    }};
}

async fn changed_code_has_snapshots_of_its_own_and_old_ones_go() {
    let f = Fixture::new(&[]).await;
    f.note(1..=10, 1).await;
    assert_eq!(release!(f, 1, i64, [], |event| event.n), 55);
    // Only a snapshot can give this sum now.
    f.sql(r#"update eventstore_events set payload = '{"n":1}'"#).await;
    assert_eq!(release!(f, 1, i64, [], |event| event.n), 55);
    assert_eq!(release!(f, 2, i64, [], |event| 2 * event.n), 20);
    assert_eq!(release!(f, 3, i64, [revision = 2], |event| event.n), 10);
    assert_eq!(release!(f, 3, i64, [], |event| event.n), 55);
    let first = f.number("select min(saved_at) from eventstore_snapshots").await;
    assert_eq!(release!(f, 3, i128, [], |event| event.n), 10);
    until("the oldest goes", async || f.number("select min(saved_at) from eventstore_snapshots").await > first).await;
    f.clock.advance(31 * 24 * 60 * MINUTE);
    load_and_save::<Total>(&f, 1).await;
}

async fn an_unreadable_snapshot_or_one_of_other_events_means_a_full_fold() {
    let f = Fixture::new(&[]).await;
    f.note(1..=10, 1).await;
    load_and_save::<Total>(&f, 1).await;
    f.sql("update eventstore_snapshots set state = '{'").await;
    assert_eq!(f.load::<Total>("s0").await.unwrap().state.0, 55);
    until("it is replaced", async || f.number("select count(*) from eventstore_snapshots where state = '{'").await == 0).await;
    f.sql("delete from eventstore_events; delete from eventstore_streams").await;
    f.note([2; 10], 1).await;
    assert_eq!(f.load::<Total>("s0").await.unwrap().state.0, 20);
}

async fn a_transaction_that_rolls_back_leaves_no_snapshot() {
    let f = Fixture::new(&[]).await;
    for (id, commits) in [("undone", false), ("kept", true)] {
        let mut tx = f.begin().await.unwrap();
        f.append_slice(&mut tx, id, &vec![Noted { n: 1 }; 10]).await.unwrap();
        assert_eq!(f.load::<Total>(id).within(&mut tx).await.unwrap().state.0, 10);
        if commits { tx.commit().await } else { tx.rollback().await }.unwrap();
    }
    until("the committed one is saved", async || f.number("select count(*) from eventstore_snapshots where stream_id = 'kept'").await == 1).await;
    assert_eq!(snapshots(&f).await, 1);
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Queue(indexmap::IndexMap<String, ()>);

#[aggregate(stream = "hotel", snapshot_every = 2)]
impl Queue {
    fn queued(&mut self, event: Queued) {
        self.0.insert(event.0, ());
    }
}

async fn a_map_keeps_its_order_and_a_split_that_nobody_takes_may_fail() {
    let f = Fixture::new(&[]).await;
    f.add("s0", &CheckedInV1 { guest: "Zoe".to_owned(), cents: -1 }).await;
    for guest in ["Zoe", "Ann"] {
        f.add("s0", &Queued(guest.to_owned())).await;
    }
    load_and_save::<Queue>(&f, 1).await;
    assert_eq!(Vec::from_iter(f.load::<Queue>("s0").await.unwrap().state.0.into_keys()), ["Zoe", "Ann"]);
}

macro_rules! lossy {
    ($name:ident: $(#[$derive:meta])* { $($fields:tt)* }, |$state:ident| $fold:block) => {
        #[derive(Default, Serialize, Deserialize)]
        $(#[$derive])*
        struct $name { $($fields)* }

        impl $name {
            fn count(&mut self) {
                let $state = self;
                $fold
            }
        }

        #[aggregate(stream = "order", snapshot_every = 1)]
        impl $name {
            fn noted(&mut self, _: Noted) {
                self.count();
            }
        }
    };
}

#[derive(Default, Serialize, Deserialize)]
struct Inner {
    kept: u64,
    #[serde(skip)]
    lost: u64,
}

lossy!(ByEquality: #[derive(PartialEq)] { kept: u64, small: u8, #[serde(skip)] lost: u8 }, |state| { state.lost += 1 });
lossy!(ByDebug: #[derive(Debug)] { kept: u64, small: u8, #[serde(skip)] lost: u8 }, |state| { state.lost += 1 });
lossy!(Nested: { inner: BTreeMap<u8, Inner> }, |state| { state.inner.entry(0).or_default().lost += 1 });
lossy!(Unwritable: { ratio: f64 }, |state| { state.ratio = f64::NAN });

#[derive(Default, Serialize, Deserialize)]
struct ByField {
    kept: u64,
    small: u8,
    #[serde(skip)]
    lost: u8,
}

#[aggregate(stream = "order", snapshot_every = 1)]
impl ByField {
    fn noted(&mut self, _: Noted) {
        self.lost += 1;
    }
}

async fn a_state_that_loses_something_gets_no_snapshot_and_a_warning() {
    let f = Fixture::new(&[]).await;
    f.note(0..3, 1).await;
    for _ in 0..2 {
        assert_eq!(f.load::<ByEquality>("s0").await.unwrap().state.lost, 3);
        assert_eq!(f.load::<ByDebug>("s0").await.unwrap().state.lost, 3);
        assert_eq!(f.load::<ByField>("s0").await.unwrap().state.lost, 3);
        assert_eq!(f.load::<Nested>("s0").await.unwrap().state.inner[&0].lost, 3);
        assert!(f.load::<Unwritable>("s0").await.unwrap().state.ratio.is_nan());
        until("each is reported", async || f.admin().incidents(10).await.unwrap().len() == 5).await;
    }
    let (incidents, status) = (f.admin().incidents(10).await.unwrap(), f.status().await.unwrap());
    assert!(incidents.iter().all(|one| one.kind == IncidentKind::LossyState));
    assert!(incidents.iter().any(|one| one.message.contains("ByField") && one.message.contains("field `lost`")), "{incidents:?}");
    assert!(status.is_healthy() && status.warnings[0].contains("does not survive"), "{status:?}");
    assert_eq!(snapshots(&f).await, 0);
}
