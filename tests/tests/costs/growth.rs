//! Cost follows the work.

use std::time::Duration;

use eventstore::testing::TestClock;
use eventstore::{Appended, Event, EventStore};
use eventstore_tests::{Database, PATIENCE, Running, TestBackend, until};
use futures_util::future::try_join_all;

use super::Db;
use crate::crowd::{CROWD, CROWD_CALLS, Calls, Deadlines, Expired, Paid, Placed, Slow};
use crate::meter::Meter;

super::tests![
    an_event_that_nobody_takes_starts_no_batch_and_status_asks_about_all_at_once,
    callers_that_wait_share_one_poll,
    a_slow_handler_reads_each_row_about_once,
    large_timers_fire_a_few_at_a_time,
    a_bulk_handler_sets_a_timer_for_each_event_of_a_long_stream_in_one_call,
    timers_with_unless_read_their_stream_about_once,
];

const MINUTE: Duration = Duration::from_secs(60);

struct Fixture {
    store: EventStore<Db>,
    clock: TestClock,
    calls: Calls,
    db: Database<Db>,
}

impl Fixture {
    async fn new(only: &[&'static str]) -> Self {
        let (db, clock, calls) = (Database::<Db>::new().await, TestClock::new(), Calls::default());
        let builder = EventStore::builder(db.pool.clone()).only(only.iter().copied()).clock(clock.clone());
        let store =
            builder.provide(Slow(calls.clone())).provide(Deadlines(calls.clone())).open().await.unwrap();
        Self { store, clock, calls, db }
    }

    async fn add<E: Event + Sync>(&self, event: &E, count: usize, streams: usize) -> Vec<Appended> {
        let (mut tx, mut appended) = (self.store.begin().await.unwrap(), Vec::new());
        for stream in 0..streams {
            let events = vec![event as &dyn eventstore::AnyEvent; count / streams];
            appended.extend(self.store.append_all(&mut tx, &stream.to_string(), &events).await.unwrap());
        }
        tx.commit().await.unwrap();
        appended
    }

    async fn set_timers(&self, event: &Expired, count: usize) {
        let mut tx = self.store.begin().await.unwrap();
        for _ in 0..count {
            self.store.schedule(&mut tx, "0", event).after(MINUTE).unless::<Paid>().await.unwrap();
        }
        tx.commit().await.unwrap();
        self.clock.advance(MINUTE);
    }

    async fn until_all_have_passed(&self, position: i64) {
        let lowest = || {
            sqlx::query_scalar::<_, i64>("select min(position) from eventstore_lanes")
                .fetch_one(&self.db.pool)
        };
        until("every lane has passed the event", async || lowest().await.unwrap() >= position).await;
    }
}

async fn an_event_that_nobody_takes_starts_no_batch_and_status_asks_about_all_at_once() {
    let meter = Meter::take().await;
    let (f, calls_before) = (Fixture::new(CROWD).await, CROWD_CALLS.count());
    f.store.run_until_idle().await.unwrap();
    let running = Running::start(&f.store);
    f.add(&Paid, 1, 1).await;
    f.until_all_have_passed(1).await;

    meter.read();
    f.add(&Paid, 1, 1).await;
    f.until_all_have_passed(2).await;
    // Polls depend on the time that it takes.
    let is_poll = |text: &str| text.contains("min(position)") || text.contains("eventstore_timers");
    let statements = meter.read().into_iter().filter(|statement| !is_poll(&statement.text)).count();
    assert!(statements < CROWD.len(), "{statements} statements");

    f.add(&Placed, 1, 1).await;
    f.add(&Paid, 1, 1).await;
    until("all have handled theirs", async || CROWD_CALLS.count() == calls_before + CROWD.len()).await;
    f.until_all_have_passed(4).await;
    running.stop().await;

    for lag in [0, 3] {
        meter.read();
        let status = f.store.status().await.unwrap();
        let statements = meter.read().len();
        assert!(statements < 40, "{statements} statements");
        assert!(CROWD.iter().all(|name| status.subscriber(name).unwrap().lag == lag), "{status:?}");
        f.add(&Placed, 3, 3).await;
    }
}

async fn callers_that_wait_share_one_poll() {
    let meter = Meter::take().await;
    let f = Fixture::new(&["s0"]).await;
    let appended = f.add(&Placed, 300, 300).await;
    meter.read();
    let waits = try_join_all(appended.iter().map(|event| f.store.wait_until_handled("s0", event, PATIENCE)));
    // One that gives up, or asks wrongly, must not end the others' poll.
    let others = async {
        assert!(f.store.wait_until_handled("s0", &appended[0], Duration::from_millis(300)).await.is_err());
        eventstore_tests::assert_error(
            f.store.wait_until_handled("s", &appended[0], PATIENCE).await,
            &["no subscriber"],
        );
        f.store.run_until_idle().await.unwrap();
    };
    tokio::join!(waits, others).0.unwrap();
    let statements = meter.read().len();
    assert!(statements < appended.len(), "{statements} statements");
}

async fn a_slow_handler_reads_each_row_about_once() {
    let meter = Meter::take().await;
    let (f, events) = (Fixture::new(&["slow"]).await, if Db::IS_POSTGRES { 2000 } else { 600 });
    f.add(&Placed, events, 100).await;
    meter.read();
    f.store.run_until_idle().await.unwrap();
    let mut pages = Vec::from_iter(meter.read().iter().filter(|statement| statement.text.contains("e.payload")).map(|read| read.rows));
    pages.sort_unstable();
    // Each lane reads its first page twice, and before anything is known about the handler.
    let rows: u64 = pages.iter().rev().skip(8).sum();
    assert!(f.calls.count() == events && rows < 2 * events as u64, "{rows} rows for {events} events");
}

async fn large_timers_fire_a_few_at_a_time() {
    let meter = Meter::take().await;
    let f = Fixture::new(&[]).await;
    f.set_timers(&Expired("x".repeat(1_000_000)), 12).await;
    meter.read();
    f.store.run_until_idle().await.unwrap();
    let reads = meter
        .read()
        .into_iter()
        .filter(|statement| statement.text.contains("payload from eventstore_timers"));
    assert_eq!(reads.map(|read| read.rows).max(), Some(5));
    assert_eq!(f.store.read("order", "0").after(11).await.unwrap().len(), 1);
}

async fn a_bulk_handler_sets_a_timer_for_each_event_of_a_long_stream_in_one_call() {
    let _meter = Meter::take().await;
    let f = Fixture::new(&["deadlines"]).await;
    f.add(&Placed, 5000, 1).await;
    f.store.run_until_idle().await.unwrap();
    assert_eq!((f.calls.count(), f.store.status().await.unwrap().timers), (1, 5000));
}

async fn timers_with_unless_read_their_stream_about_once() {
    let _meter = Meter::take().await;
    let f = Fixture::new(&[]).await;
    f.set_timers(&Expired(String::new()), 1500).await;
    f.store.run_until_idle().await.unwrap();
    assert_eq!(f.store.read("order", "0").after(1499).await.unwrap().len(), 1);
    if Db::IS_POSTGRES {
        // A session reports its counts when it ends.
        f.db.pool.close().await;
        let pool = f.db.connect().await;
        let counts = "select n_tup_ins, seq_tup_read + idx_tup_fetch from pg_stat_user_tables where relname = 'eventstore_events'";
        let counts = || sqlx::query_as::<_, (i64, i64)>(counts).fetch_one(&pool);
        until("the counts are in", async || counts().await.unwrap().0 == 1500).await;
        let read = counts().await.unwrap().1;
        assert!(read < 3 * 1500, "{read} rows were read");
    }
}
