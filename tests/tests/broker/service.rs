//! A service with a database of its own, whose subscribers record what they handle.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Deref, Range};
use std::time::Duration;

use eventstore::admin::{Hole, IncidentKind, Quarantined, SubscriberStatus};
use eventstore::testing::TestClock;
use eventstore::{
    Appended, Builder, Clock, Context, Event, EventId, EventStore, HandlerResult, RabbitMq, Retry, subscriber,
};
use eventstore_tests::{Database, Running, TestBackend, until};
use sqlx::{AssertSqlSafe, Postgres, Sqlite};

use crate::events::{Noted, Paid, PullOpened, Signed};
use crate::network::Network;

pub const MINUTE: Duration = Duration::from_secs(60);

/// The stream id and the number of each event, in the order of their handling.
type Effects = Vec<(String, i64)>;

/// What sqlx cannot do for any database at once.
pub trait Recording: TestBackend {
    async fn sql(pool: &sqlx::Pool<Self>, sql: &str);
    async fn number(pool: &sqlx::Pool<Self>, sql: &'static str) -> i64;
    async fn effects(pool: &sqlx::Pool<Self>, who: &str) -> Effects;
}

macro_rules! recording {
    ($module:ident, $db:ty) => {
        mod $module {
            use super::*;

            async fn record(who: &str, n: i64, cx: &mut Context<'_, $db>) -> HandlerResult {
                let insert = sqlx::query("insert into effects (who, stream_id, n) values ($1, $2, $3)");
                insert.bind(who).bind(cx.event().stream_id()).bind(n).execute(cx.conn()).await?;
                Ok(())
            }

            #[derive(Default)]
            struct Notes;

            #[subscriber(name = "notes")]
            impl Notes {
                async fn on_noted(&self, event: Noted, cx: &mut Context<'_, $db>) -> HandlerResult {
                    record("notes", event.n, cx).await
                }
            }

            #[derive(Default)]
            struct Payments;

            #[subscriber(name = "payments")]
            impl Payments {
                async fn on_paid(&self, event: Paid, cx: &mut Context<'_, $db>) -> HandlerResult {
                    record("payments", event.n, cx).await
                }
            }

            #[derive(Default)]
            struct Billing;

            #[subscriber(name = "billing")]
            impl Billing {
                async fn on_noted(&self, event: Noted, cx: &mut Context<'_, $db>) -> HandlerResult {
                    cx.append("bill", &Paid { n: event.n }).await?;
                    Ok(())
                }
            }

            /// It notes the length of each name, and 0 for an erased one.
            #[derive(Default)]
            struct Signatures;

            #[subscriber(name = "signatures")]
            impl Signatures {
                async fn on_signed(&self, event: Signed, cx: &mut Context<'_, $db>) -> HandlerResult {
                    record("signatures", event.by.get().map_or(0, |name| name.len() as i64), cx).await
                }
            }

            #[subscriber(name = "pulls")]
            impl Notes {
                async fn on_pull(&self, event: PullOpened, cx: &mut Context<'_, $db>) -> HandlerResult {
                    record("pulls", event.n, cx).await
                }
            }

            #[subscriber(name = "erasures")]
            impl Signatures {
                async fn on_erased(
                    &self,
                    _: eventstore::SubjectErased,
                    cx: &mut Context<'_, $db>,
                ) -> HandlerResult {
                    record("erasures", 1, cx).await
                }
            }

            impl Recording for $db {
                async fn sql(pool: &sqlx::Pool<Self>, sql: &str) {
                    sqlx::raw_sql(AssertSqlSafe(sql)).execute(pool).await.unwrap();
                }

                async fn number(pool: &sqlx::Pool<Self>, sql: &'static str) -> i64 {
                    sqlx::query_scalar(sql).fetch_one(pool).await.unwrap()
                }

                async fn effects(pool: &sqlx::Pool<Self>, who: &str) -> Effects {
                    let select =
                        sqlx::query_as("select stream_id, n from effects where who = $1 order by id");
                    select.bind(who).fetch_all(pool).await.unwrap()
                }
            }
        }
    };
}

recording!(on_sqlite, Sqlite);
recording!(on_postgres, Postgres);

pub struct Service<DB: Recording> {
    pub name: String,
    pub db: Database<DB>,
    pub clock: TestClock,
    pub store: EventStore<DB>,
}

impl<DB: Recording> Deref for Service<DB> {
    type Target = EventStore<DB>;

    fn deref(&self) -> &EventStore<DB> {
        &self.store
    }
}

impl<DB: Recording> Service<DB> {
    /// `orders`, which has no subscribers.
    pub async fn producer(network: &Network) -> Self {
        Self::new(network.name_of("orders"), &[], network.config()).await
    }

    /// `delivery`, which takes the `order` streams.
    pub async fn consumer(network: &Network) -> Self {
        Self::new(network.name_of("delivery"), &["notes"], network.config()).await
    }

    /// A consumer whose queue is bound, and whose loop is not running.
    pub async fn bound_consumer(network: &Network) -> Self {
        let consumer = Self::consumer(network).await;
        consumer.settle().await;
        consumer
    }

    pub async fn new(name: String, subscribers: &[&str], config: RabbitMq) -> Self {
        let (db, clock) = (Database::<DB>::new().await, TestClock::new());
        let table = format!("create table effects (id {}, who text, stream_id text, n bigint)", DB::SERIAL);
        DB::sql(&db.pool, &table).await;
        let builder = builder(db.pool.clone(), &name, &clock, subscribers);
        Self { store: builder.rabbitmq(config).open().await.unwrap(), name, db, clock }
    }

    /// Another process, or the next release, of this service.
    pub fn builder_on(&self, pool: sqlx::Pool<DB>, subscribers: &[&str]) -> Builder<DB> {
        builder(pool, &self.name, &self.clock, subscribers)
    }

    pub async fn another(&self, subscribers: &[&str], config: RabbitMq) -> EventStore<DB> {
        self.builder_on(self.db.connect().await, subscribers).rabbitmq(config).open().await.unwrap()
    }

    pub async fn backup(&self) -> Database<DB> {
        self.db.backup().await
    }

    /// The same service on another database, a minute later.
    pub async fn on(&self, db: Database<DB>, subscribers: &[&str], config: RabbitMq) -> Self {
        let clock = TestClock::at(self.clock.now() + MINUTE);
        let store =
            builder(db.pool.clone(), &self.name, &clock, subscribers).rabbitmq(config).open().await.unwrap();
        Self { name: self.name.clone(), db, clock, store }
    }

    /// The ids of the events that their producer is reported to have lost.
    pub async fn lost(&self) -> BTreeSet<EventId> {
        let incidents = self.admin().incidents(10_000).await.unwrap().into_iter();
        incidents
            .filter(|one| one.kind == IncidentKind::LostByProducer)
            .filter_map(|one| one.event_id)
            .collect()
    }

    pub fn start(&self) -> Running {
        Running::start(&self.store)
    }

    pub async fn settle(&self) {
        self.run_until_idle().await.unwrap();
    }

    pub async fn add<E: Event>(&self, stream_id: &str, event: &E) -> Appended {
        let mut tx = self.begin().await.unwrap();
        let appended = self.append(&mut tx, stream_id, event).await.unwrap();
        tx.commit().await.unwrap();
        appended
    }

    /// Appends `Noted { n }` for each `n`, to the stream `s{n % streams}`.
    pub async fn note(&self, numbers: Range<i64>, streams: i64) {
        let mut tx = self.begin().await.unwrap();
        for n in numbers {
            self.append(&mut tx, &format!("s{}", n % streams), &Noted { n }).await.unwrap();
        }
        tx.commit().await.unwrap();
    }

    pub async fn handled(&self, who: &str) -> Vec<i64> {
        DB::effects(&self.db.pool, who).await.into_iter().map(|(_, n)| n).collect()
    }

    pub async fn until_handled(&self, who: &str, expected: &[i64]) {
        let what = format!("`{who}` has handled {expected:?}");
        until(&what, async || self.handled(who).await.len() >= expected.len()).await;
        assert_eq!(self.handled(who).await, expected);
    }

    /// Waits for what `note` appended, and asserts that it took effect once, and in order in each stream.
    pub async fn until_noted(&self, numbers: Range<i64>, streams: i64) {
        let (what, count) = (format!("{numbers:?} are handled"), numbers.clone().count());
        until(&what, async || self.handled("notes").await.len() >= count).await;
        let expected = numbers.map(|n| (format!("s{}", n % streams), n)).collect();
        assert_eq!(by_stream(DB::effects(&self.db.pool, "notes").await), by_stream(expected));
    }

    pub async fn relay(&self) -> SubscriberStatus {
        self.status().await.unwrap().relay.unwrap()
    }

    pub async fn until_published(&self) {
        until("the relay has published everything", async || self.relay().await.lag == 0).await;
    }

    pub async fn until_problem(&self, part: &str) {
        let has_it = async || self.relay().await.problem.is_some_and(|problem| problem.contains(part));
        until(&format!("the relay reports {part:?}"), has_it).await;
    }

    pub async fn until_healthy(&self) {
        until("the service is healthy", async || self.status().await.unwrap().is_healthy()).await;
    }

    pub async fn holes(&self) -> Vec<Hole> {
        self.admin().holes(1000).await.unwrap()
    }

    /// Waits until the producer has said why it cannot fill the only hole.
    pub async fn refused_hole(&self) -> Hole {
        until("a hole is refused", async || self.holes().await.iter().any(|hole| hole.reason.is_some()))
            .await;
        the_only(self.holes().await)
    }

    pub async fn quarantined(&self) -> Vec<Quarantined> {
        self.admin().quarantined(1000).await.unwrap()
    }
}

fn builder<DB: Recording>(
    pool: sqlx::Pool<DB>,
    name: &str,
    clock: &TestClock,
    subscribers: &[&str],
) -> Builder<DB> {
    EventStore::builder(pool)
        .service(name)
        .only(subscribers.iter().copied())
        .clock(clock.clone())
        .retry(Retry::fixed(MINUTE, 3))
}

fn by_stream(effects: Effects) -> BTreeMap<String, Vec<i64>> {
    let mut streams: BTreeMap<String, Vec<i64>> = BTreeMap::new();
    for (stream_id, n) in effects {
        streams.entry(stream_id).or_default().push(n);
    }
    streams
}

#[track_caller]
pub fn the_only<T: std::fmt::Debug>(mut items: Vec<T>) -> T {
    assert_eq!(items.len(), 1, "{items:#?}");
    items.remove(0)
}

#[track_caller]
pub fn assert_says(text: &str, part: &str) {
    assert!(text.contains(part), "{part:?} is not in: {text}");
}
