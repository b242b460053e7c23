//! Random histories, held against a model that knows nothing of batches, lanes, leases or checkpoints.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use eventstore::admin::WaitingState;
use eventstore::{StreamKey, SubscriberSettings};
use eventstore_tests::{Running, TestBackend};
use fastrand::Rng;

use super::Db;
use super::support::{Act, Fixture, MINUTE};
use crate::events::Noted;

super::tests![the_form_with_one_event_agrees_with_the_model, the_bulk_form_agrees_with_the_model, a_reactor_agrees_with_the_model];

#[derive(Default)]
struct Stream {
    events: Vec<i64>,
    /// How many of them are handled or skipped.
    passed: usize,
    effects: Vec<i64>,
    attempts: u32,
    /// Whether its retry lies in the future.
    is_resting: bool,
}

struct Timer {
    n: i64,
    due: u32,
    /// Whether it has `unless`, and whether that has come true.
    is_prevented: Option<bool>,
}

#[derive(Default)]
struct Model {
    streams: BTreeMap<String, Stream>,
    failing: BTreeSet<i64>,
    /// By stream and key.
    timers: BTreeMap<(String, u8), Timer>,
    minute: u32,
}

const ATTEMPTS: u32 = 3;

impl Model {
    fn append(&mut self, id: &str, n: i64) {
        self.streams.entry(id.to_owned()).or_default().events.push(n);
        let own = self.timers.iter_mut().filter(|((stream, _), _)| stream == id);
        own.for_each(|(_, timer)| timer.is_prevented = timer.is_prevented.map(|_| true));
    }

    fn run(&mut self) {
        let due = |timers: &BTreeMap<(String, u8), Timer>, minute| {
            timers.iter().filter(|(_, timer)| timer.due <= minute).min_by_key(|(_, timer)| (timer.due, timer.n)).map(|(key, _)| key.clone())
        };
        while let Some((key, timer)) = due(&self.timers, self.minute).and_then(|key| self.timers.remove_entry(&key)) {
            if timer.is_prevented != Some(true) {
                self.append(&key.0, timer.n);
            }
        }
        for stream in self.streams.values_mut().filter(|stream| !stream.is_resting && stream.attempts < ATTEMPTS) {
            while let Some(&n) = stream.events.get(stream.passed) {
                if self.failing.contains(&n) {
                    (stream.attempts, stream.is_resting) = (stream.attempts + 1, true);
                    break;
                }
                stream.effects.push(n);
                (stream.passed, stream.attempts) = (stream.passed + 1, 0);
            }
        }
    }

    async fn assert_agrees(&self, f: &Fixture, who: &str, context: &str) {
        let effects = self.streams.iter().filter(|(_, stream)| !stream.effects.is_empty());
        let effects: BTreeMap<_, _> = effects.map(|(id, stream)| (id.clone(), stream.effects.clone())).collect();
        assert_eq!(f.effects_by_stream(who).await, effects, "{context}");

        let waiting = self.streams.iter().filter(|(_, stream)| stream.attempts > 0);
        let waiting = waiting.map(|(id, stream)| (id.clone(), stream.passed as i64 + 1, stream.attempts, stream.attempts == ATTEMPTS));
        let found = f.waiting().await.into_iter();
        let found = found.map(|one| (one.stream.stream_id().to_owned(), one.sequence, one.attempts, one.state == WaitingState::Parked));
        assert_eq!(found.collect::<BTreeSet<_>>(), waiting.collect(), "{context}");
    }
}

async fn agrees(who: &'static str, seed: u64) {
    let (mut f, mut model, mut random) = (Fixture::new(&[who]).await, Model::default(), Rng::with_seed(seed));
    let (mut numbers, is_reactor) = (0.., who == "reactor");
    // The model knows nothing of a reactor's outages, which take five failing streams.
    let may_fail = |id: &str| !is_reactor || ["s0", "s1", "s2", "s3"].contains(&id);
    for step in 0..60 {
        for _ in 0..random.usize(0..3) {
            let (mut tx, commits) = (f.begin().await.unwrap(), random.u8(0..5) > 0);
            for n in numbers.by_ref().take(random.usize(1..12)) {
                let id = format!("s{}", random.u8(0..14));
                f.append(&mut tx, &id, &Noted { n }).await.unwrap();
                if commits {
                    model.append(&id, n);
                }
                if random.u8(0..14) == 0 && may_fail(&id) {
                    let acts = [Act::Fail, Act::Fail, Act::Sql("select * from missing"), Act::Script("rollback"), Act::Script("commit")];
                    f.script.on(n, acts[random.usize(..if is_reactor { 2 } else { acts.len() })].clone());
                    model.failing.insert(n);
                } else if Db::IS_POSTGRES && who == "each" && random.u8(0..30) == 0 {
                    f.script.on(n, Act::Script("set local search_path = nowhere"));
                }
            }
            if commits { tx.commit().await } else { tx.rollback().await }.unwrap();
        }

        for n in numbers.by_ref().take(random.usize(0..4)) {
            let (mut tx, id, key) = (f.begin().await.unwrap(), format!("s{}", random.u8(0..14)), random.u8(0..2));
            if random.u8(0..4) == 0 {
                let was_there = f.cancel_scheduled(&mut tx, "order", &id, &key.to_string()).await.unwrap();
                assert_eq!(was_there, model.timers.remove(&(id, key)).is_some(), "seed {seed}, step {step}");
            } else {
                let (minutes, has_unless) = (random.u32(0..3), random.bool());
                let timer = f.schedule(&mut tx, &id, &Noted { n }).after(minutes * MINUTE).key(key.to_string());
                if has_unless { timer.unless::<Noted>() } else { timer }.await.unwrap();
                model.timers.insert((id, key), Timer { n, due: model.minute + minutes, is_prevented: has_unless.then_some(false) });
            }
            tx.commit().await.unwrap();
        }

        // An outage: every stream's next event fails.
        if random.u8(0..20) == 0 && !is_reactor {
            for (id, n) in (0..14).map(|stream| format!("s{stream}")).zip(numbers.by_ref()) {
                f.add(&id, &Noted { n }).await;
                f.script.on(n, Act::Fail);
                model.append(&id, n);
                model.failing.insert(n);
            }
        }

        for (id, stream) in model.streams.iter_mut().filter(|(_, stream)| stream.attempts > 0) {
            let (key, n) = (StreamKey::new("order", id), stream.events[stream.passed]);
            match random.u8(0..8) {
                0 => f.admin().retry(who, &key).await.unwrap(),
                1 => {
                    stream.passed += 1;
                    f.admin().skip(who, &key, stream.passed as i64).await.unwrap();
                }
                2 | 3 => {
                    f.script.mend(n);
                    model.failing.remove(&n);
                    continue;
                }
                _ => continue,
            }
            (stream.attempts, stream.is_resting) = (0, false);
        }
        if random.bool() {
            f.clock.advance(MINUTE);
            model.minute += 1;
            model.streams.values_mut().for_each(|stream| stream.is_resting = false);
        }

        // Restarts with other settings, each cut off somewhere in its work.
        for _ in 0..random.usize(0..3) {
            let settings = match is_reactor {
                true => SubscriberSettings::new().concurrency(random.u32(1..9)),
                false => SubscriberSettings::new().lanes(random.u32(1..6)).batch(random.u32(1..9)),
            };
            f.store = f.builder_on(f.db.pool.clone()).subscriber(who, settings).open().await.unwrap();
            let running = Running::start(&f);
            tokio::time::sleep(Duration::from_micros(random.u64(0..25_000))).await;
            // Cutting a reactor off may repeat its calls.
            if random.bool() && !is_reactor { running.abort().await } else { running.stop().await }
        }
        f.settle().await;
        model.run();
        model.assert_agrees(&f, who, &format!("seed {seed}, step {step}")).await;
    }
}

async fn the_form_with_one_event_agrees_with_the_model() {
    agrees("each", 1).await;
    agrees("each", 2).await;
}

async fn the_bulk_form_agrees_with_the_model() {
    agrees("bulk", 3).await;
}

async fn a_reactor_agrees_with_the_model() {
    agrees("reactor", 4).await;
    agrees("reactor", 5).await;
}
