//! Random mixes of all features and operations, held against a model that only counts.
//!
//! Requests use keys, commands, timers, split events, personal data and history from elsewhere. Between them come
//! replays, prunings, blankings, restores, a rename in a rolling deploy, second processes and an exhausted pool.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use eventstore::testing::TestClock;
use eventstore::{
    CommandError, EventId, EventStore, Personal, Recorded, Retry, StreamKey, SubscriberSettings,
};
use eventstore_tests::{Database, Running, assert_error, until};
use fastrand::Rng;
use futures_util::TryStreamExt;

use super::Db;
use super::support::{MINUTE, Store};
use crate::bookings::*;

super::tests![the_features_agree_with_the_model, the_features_agree_with_the_model_for_another_seed];

const STREAMS: u8 = 6;
const KEY_MINUTES: u32 = 4;
const RELEASES: [[&str; 3]; 2] = [["agent", "till", "fee_mailer"], ["agency", "register", "fee_mailer"]];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Request {
    Book,
    Credit(i64),
}

#[derive(Clone)]
struct Timer {
    stream: String,
    due: u32,
    /// A deadline's number. The others are reminders.
    deadline: Option<u32>,
}

/// What a backup holds.
#[derive(Clone, Default)]
struct Stored {
    bookings: BTreeMap<String, Booking>,
    /// By stream and key: the request, and the minute in which the key expires.
    keys: BTreeMap<(String, u8), (Request, u32)>,
    timers: Vec<Timer>,
    /// What the subscriber has yet to handle: the streams of bookings, and the number of payments.
    unhandled: (Vec<String>, usize),
    unpruned_fees: usize,
    /// The subject of new bookings. Those before it are erased.
    subject: u32,
    release: usize,
}

#[derive(Default)]
struct Model {
    stored: Stored,
    minute: u32,
    deadlines: u32,
    charges: usize,
    lapsed: BTreeSet<u32>,
}

impl Model {
    fn booking(&mut self, id: &str) -> &mut Booking {
        self.stored.bookings.entry(id.to_owned()).or_default()
    }

    fn first_use(&self, id: &str, key: u8) -> Option<Request> {
        self.stored
            .keys
            .get(&(id.to_owned(), key))
            .filter(|(_, expiry)| *expiry > self.minute)
            .map(|(request, _)| *request)
    }

    fn use_key(&mut self, id: &str, key: u8, request: Request) {
        self.stored.keys.insert((id.to_owned(), key), (request, self.minute + KEY_MINUTES));
    }

    fn drop_deadline(&mut self, id: &str) {
        self.stored.timers.retain(|timer| timer.stream != id || timer.deadline.is_none());
    }

    fn run(&mut self) {
        let ((booked, paid), minute) = (std::mem::take(&mut self.stored.unhandled), self.minute);
        self.stored.timers.extend(booked.into_iter().map(|stream| Timer {
            stream,
            due: minute + 1,
            deadline: None,
        }));
        (self.charges, self.stored.unpruned_fees) = (self.charges + paid, self.stored.unpruned_fees + paid);
        for timer in Vec::from_iter(self.stored.timers.extract_if(.., |timer| timer.due <= minute)) {
            self.lapsed.extend(timer.deadline);
            let booking = self.booking(&timer.stream);
            *if timer.deadline.is_some() { &mut booking.lapses } else { &mut booking.reminders } += 1;
        }
    }
}

/// The ids that a follower of the log has been given.
struct Follower(Arc<Mutex<Vec<EventId>>>, tokio::task::JoinSet<eventstore::Result<()>>);

impl Follower {
    fn of(store: &Store) -> Self {
        let mut follower = Self(Arc::default(), tokio::task::JoinSet::new());
        let seen = Arc::clone(&follower.0);
        follower.1.spawn(store.read_all().follow().try_for_each(move |event| {
            seen.lock().unwrap().push(event.id());
            std::future::ready(Ok(()))
        }));
        follower
    }
}

struct World {
    db: Database<Db>,
    clock: TestClock,
    outside: Outside,
    model: Model,
    random: Rng,
}

impl World {
    async fn open(&mut self, release: usize) -> Store {
        let settings = SubscriberSettings::new().lanes(self.random.u32(1..4)).batch(self.random.u32(1..9));
        EventStore::builder(self.db.pool_of(4))
            .only(RELEASES[release])
            .subscriber(RELEASES[release][0], settings)
            .provide(Till(self.outside.clone()))
            .provide(Register(self.outside.clone()))
            .retry(Retry::fixed(Duration::ZERO, 5))
            .idempotency_window(KEY_MINUTES * MINUTE)
            .clock(self.clock.clone())
            .open()
            .await
            .unwrap()
    }

    async fn requests(&mut self, store: &Store) {
        for _ in 0..self.random.usize(1..7) {
            let (id, key) = (format!("b{}", self.random.u8(0..STREAMS)), self.random.u8(0..2));
            match self.random.u8(0..12) {
                0..5 => self.book(store, &id, key).await,
                5..8 => self.credit(store, &id, key).await,
                8..11 => self.pay(store, &id).await,
                _ => self.forget(store, &id).await,
            }
        }
    }

    async fn book(&mut self, store: &Store, id: &str, key: u8) {
        let (model, name) = (&mut self.model, format!("guest {}", self.random.u8(..)));
        let subject = model.stored.subject.to_string();
        let booked = Booked { by: Personal::new(&subject, format!("{subject}: {name}")), note: name.clone() };
        let mut tx = store.begin().await.unwrap();
        let appended = store.append(&mut tx, id, &booked).idempotency_key(key.to_string()).await;
        if let Some(Request::Credit(_)) = model.first_use(id, key) {
            return drop(assert_error(appended, &["idempotency key"]));
        }
        assert_eq!(appended.unwrap().is_repeat(), model.first_use(id, key).is_some());
        let deadline =
            store.schedule(&mut tx, id, &Lapsed).after(2 * MINUTE).key("deadline").unless::<Settled>();
        deadline.idempotency_key(key.to_string()).await.unwrap();
        if self.random.u8(0..8) == 0 {
            return tx.rollback().await.unwrap();
        }
        tx.commit().await.unwrap();
        if model.first_use(id, key).is_none() {
            model.use_key(id, key, Request::Book);
            model.booking(id).guests.push((format!("{subject}: {name}"), name));
            model.drop_deadline(id);
            model.deadlines += 1;
            model.stored.timers.push(Timer {
                stream: id.to_owned(),
                due: model.minute + 2,
                deadline: Some(model.deadlines),
            });
            model.stored.unhandled.0.push(id.to_owned());
        }
    }

    async fn credit(&mut self, store: &Store, id: &str, key: u8) {
        let (model, cents) = (&mut self.model, self.random.i64(1..3));
        let decide = |booking: &Booking| {
            if booking.credit < CREDIT_LIMIT { Ok(vec![Credited(cents)]) } else { Err("enough") }
        };
        let outcome =
            store.execute(id, decide).idempotency_key(key.to_string()).fingerprint(cents.to_string()).await;
        match model.first_use(id, key) {
            Some(first) if first == Request::Credit(cents) => assert!(outcome.unwrap()[0].is_repeat()),
            Some(_) => drop(assert_error(outcome, &["idempotency key"])),
            None if model.booking(id).credit >= CREDIT_LIMIT => {
                assert!(matches!(outcome, Err(CommandError::Refused(_))))
            }
            None => {
                assert!(!outcome.unwrap()[0].is_repeat());
                model.use_key(id, key, Request::Credit(cents));
                model.booking(id).credit += cents;
            }
        }
    }

    async fn pay(&mut self, store: &Store, id: &str) {
        let (model, mut tx) = (&mut self.model, store.begin().await.unwrap());
        match self.random.u8(0..3) {
            0 => store.append(&mut tx, id, &Settled).await,
            // The subscriber takes history, and what it appends for it is none.
            1 => {
                store
                    .append(&mut tx, id, &Settled)
                    .id(format!("old-{}", self.random.u64(..)))
                    .as_history()
                    .await
            }
            _ => {
                model.booking(id).credit += 1;
                store.append(&mut tx, id, &Prepaid(1)).await
            }
        }
        .unwrap();
        tx.commit().await.unwrap();
        model.booking(id).payments += 1;
        model.drop_deadline(id);
        model.stored.unhandled.1 += 1;
    }

    /// Erases the subject, or blanks the stream's notes.
    async fn forget(&mut self, store: &Store, id: &str) {
        let model = &mut self.model;
        if self.random.bool() && !model.booking(id).guests.is_empty() {
            store
                .admin()
                .blank(&StreamKey::new("booking", id), Some("booking.made"), &["/note"])
                .await
                .unwrap();
            return model.booking(id).guests.iter_mut().for_each(|(_, note)| note.clear());
        }
        let mut tx = store.begin().await.unwrap();
        store.erase(&mut tx, &model.stored.subject.to_string()).await.unwrap();
        tx.commit().await.unwrap();
        model.stored.subject += 1;
        let guests = model.stored.bookings.values_mut().flat_map(|booking| &mut booking.guests);
        guests.for_each(|(name, _)| *name = ERASED.to_owned());
    }

    /// Requests while one or two processes run, of which one may be the older release.
    async fn busy_minute(&mut self, store: &Store) {
        let release = self.random.usize(0..=self.model.stored.release);
        let second = if self.random.bool() { Some(Running::start(&self.open(release).await)) } else { None };
        let first = Running::start(store);
        self.requests(store).await;
        if self.random.u8(0..3) == 0 {
            let all =
                futures_util::future::try_join_all((0..3).map(|_| store.pool().acquire())).await.unwrap();
            let last = tokio::time::timeout(Duration::from_millis(50), store.pool().acquire()).await;
            tokio::time::sleep(Duration::from_millis(self.random.u64(0..50))).await;
            drop((all, last));
        }
        for running in second.into_iter().chain([first]) {
            running.stop().await;
        }
    }

    async fn assert_agrees(&mut self, store: &Store, follower: &mut Follower, context: &str) {
        store.run_until_idle().await.unwrap();
        self.model.run();
        let Model { stored, charges, lapsed, .. } = &self.model;
        for (id, booking) in &stored.bookings {
            assert_eq!(store.load::<Booking>(id).await.unwrap().state, *booking, "{context}, stream {id}");
        }
        assert_eq!(self.outside.charges.lock().unwrap().len(), *charges, "{context}");
        assert_eq!(self.outside.lapses.lock().unwrap().len(), lapsed.len(), "{context}");

        let log = store.read_all().await.unwrap();
        for name in ["fee.asked", "fee.charged", "fee.mailed"] {
            assert_eq!(
                log.iter().filter(|event| event.name() == name).count(),
                stored.unpruned_fees,
                "{context}, {name}"
            );
        }
        let ids = Vec::from_iter(log.iter().map(Recorded::id));
        until("the follower has the last event", async || {
            assert!(follower.1.try_join_next().is_none(), "{context}");
            ids.last().is_none_or(|last| follower.0.lock().unwrap().contains(last))
        })
        .await;
        assert_eq!(
            Vec::from_iter(follower.0.lock().unwrap().iter().filter(|id| ids.contains(id)).cloned()),
            ids,
            "{context}"
        );
        let status = store.status().await.unwrap();
        assert!(status.is_healthy(), "{context}: {status:?}");
    }
}

async fn agrees(seed: u64) {
    let (db, clock, random) = (Database::<Db>::new().await, TestClock::new(), Rng::with_seed(seed));
    let mut world = World { db, clock, outside: Outside::default(), model: Model::default(), random };
    let mut store = world.open(0).await;
    let (mut follower, mut backup) = (Follower::of(&store), None);
    for step in 0..20 {
        // The model tells no order between a request and a timer, so no loop runs while timers are due.
        world.clock.advance(MINUTE);
        world.model.minute += 1;
        if world.random.u8(0..4) == 0 {
            store.admin().prune("fee", MINUTE / 2).await.unwrap();
            world.model.stored.unpruned_fees = 0;
        }
        world.requests(&store).await;
        if world.random.u8(0..4) == 0 {
            store.replay(RELEASES[world.model.stored.release][0]).await.unwrap();
        }
        if step >= 10 && world.model.stored.release == 0 {
            world.model.stored.release = 1;
            store = world.open(1).await;
        }
        if world.random.u8(0..3) == 0 {
            match backup.take() {
                None => backup = Some((world.db.backup().await, world.model.stored.clone())),
                // A failover to a replica that lags is the same.
                Some(earlier) => {
                    drop(follower);
                    (world.db, world.model.stored) = earlier;
                    store = world.open(world.model.stored.release).await;
                    follower = Follower::of(&store);
                }
            }
        }
        world.assert_agrees(&store, &mut follower, &format!("seed {seed}, step {step}")).await;
        world.busy_minute(&store).await;
        world.assert_agrees(&store, &mut follower, &format!("seed {seed}, after step {step}")).await;
    }
}

async fn the_features_agree_with_the_model() {
    agrees(1).await;
}

async fn the_features_agree_with_the_model_for_another_seed() {
    agrees(std::env::var("SEED").map_or(2, |seed| seed.parse().unwrap())).await;
}
