//! A database with an `effects` table, and a handler whose behaviour a test can script.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use eventstore::admin::Waiting;
use eventstore::testing::TestClock;
use eventstore::{
    Appended, Builder, Context, EventSet, EventStore, HandlerResult, Recorded, Retry, subscriber,
};
use eventstore_tests::{Database, TestBackend, until};
use futures_util::FutureExt;
use sqlx::AssertSqlSafe;

use super::Db;
use crate::events::Noted;
use crate::script::Reacting;
pub use crate::script::{Act, Script};

pub type Store = EventStore<Db>;
pub type Cx<'a> = Context<'a, Db>;

pub const MINUTE: Duration = Duration::from_secs(60);

pub async fn perform(script: &Script, who: &str, event: &Recorded, n: i64, cx: &mut Cx<'_>) -> HandlerResult {
    sqlx::query("insert into effects (who, stream_id, sequence, n, replayed) values ($1, $2, $3, $4, $5)")
        .bind(who)
        .bind(event.stream_id())
        .bind(event.sequence())
        .bind(n)
        .bind(cx.is_replaying())
        .execute(cx.conn())
        .await?;
    match script.call(n).await? {
        None => {}
        Some(Act::CancelSavepoint) => {
            // So that the server cannot answer within the one poll.
            drop(sqlx::raw_sql("select pg_sleep(0.5)").execute(cx.conn()).now_or_never());
            drop(sqlx::Connection::begin(cx.conn()).now_or_never());
        }
        Some(Act::Sql(sql)) => sqlx::query(sql).execute(cx.conn()).await.map(|_| ())?,
        Some(Act::Script(sql)) => sqlx::raw_sql(sql).execute(cx.conn()).await.map(|_| ())?,
        Some(Act::ScriptAndFail(sql)) => {
            Err(format!("{:?}", sqlx::raw_sql(sql).execute(cx.conn()).await.map(|_| ())))?
        }
        Some(Act::IgnoreSqlError(sql)) => drop(sqlx::query(sql).execute(cx.conn()).await),
        Some(_) => unreachable!(),
    }
    Ok(())
}

pub struct Each(pub Arc<Script>);

#[subscriber(name = "each")]
impl Each {
    async fn on_noted(&self, event: Noted, cx: &mut Cx<'_>) -> HandlerResult {
        perform(&self.0, "each", cx.event(), event.n, cx).await
    }
}

pub struct Bulk(pub Arc<Script>);

#[subscriber(name = "bulk", stream = "order")]
impl Bulk {
    async fn on_events(&self, events: Vec<Recorded>, cx: &mut Context<'_, Db>) -> HandlerResult {
        for event in &events {
            let n = if event.is::<Noted>() { event.decode::<Noted>()?.n } else { -1 };
            perform(&self.0, "bulk", event, n, cx).await?;
        }
        Ok(())
    }
}

pub struct Fixture {
    pub db: Database<Db>,
    pub script: Arc<Script>,
    pub clock: TestClock,
    pub store: Store,
    only: Vec<&'static str>,
}

impl Deref for Fixture {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.store
    }
}

impl Fixture {
    /// Runs only these subscribers, with three attempts a minute apart.
    pub async fn new(only: &[&'static str]) -> Self {
        Self::with(only, |builder| builder).await
    }

    pub async fn with(only: &[&'static str], configure: impl FnOnce(Builder<Db>) -> Builder<Db>) -> Self {
        Self::on(Database::new().await, only, configure).await
    }

    pub async fn on(
        db: Database<Db>,
        only: &[&'static str],
        configure: impl FnOnce(Builder<Db>) -> Builder<Db>,
    ) -> Self {
        let table = format!(
            "create table effects (id {}, who text, stream_id text, sequence bigint, n bigint, replayed boolean)",
            Db::SERIAL
        );
        sqlx::raw_sql(AssertSqlSafe(table)).execute(&db.pool).await.unwrap();
        let (script, clock) = (Arc::new(Script::default()), TestClock::new());
        let store = configure(builder(db.pool.clone(), only, &script, &clock)).open().await.unwrap();
        Self { db, script, clock, store, only: only.to_vec() }
    }

    /// A store on a pool of its own, as in another process.
    pub async fn another(&self, configure: impl FnOnce(Builder<Db>) -> Builder<Db>) -> Store {
        configure(self.builder_on(self.db.connect().await)).open().await.unwrap()
    }

    pub fn builder_on(&self, pool: sqlx::Pool<Db>) -> Builder<Db> {
        builder(pool, &self.only, &self.script, &self.clock)
    }

    pub async fn add<E: EventSet>(&self, stream_id: &str, event: &E) -> Appended {
        let mut tx = self.begin().await.unwrap();
        let appended = self.append(&mut tx, stream_id, event).await.unwrap();
        tx.commit().await.unwrap();
        appended
    }

    /// Appends `Noted { n }` for each `n`, to the stream `s{n % streams}`.
    pub async fn note(&self, numbers: impl IntoIterator<Item = i64>, streams: i64) {
        let mut tx = self.begin().await.unwrap();
        for n in numbers {
            self.append(&mut tx, &format!("s{}", n % streams), &Noted { n }).await.unwrap();
        }
        tx.commit().await.unwrap();
    }

    pub async fn settle(&self) {
        self.run_until_idle().await.unwrap();
    }

    pub async fn sql(&self, sql: impl Into<String>) {
        sqlx::raw_sql(AssertSqlSafe(sql.into())).execute(&self.db.pool).await.unwrap();
    }

    pub async fn number(&self, sql: &'static str) -> i64 {
        sqlx::query_scalar(sql).fetch_one(&self.db.pool).await.unwrap()
    }

    /// The committed effects of one subscriber, in the order of their writing.
    pub async fn effects(&self, who: &str) -> Vec<i64> {
        self.effects_with_streams(who).await.into_iter().map(|(_, n)| n).collect()
    }

    async fn effects_with_streams(&self, who: &str) -> Vec<(String, i64)> {
        if who == "reactor" {
            return self.script.reactions();
        }
        sqlx::query_as("select coalesce(stream_id, ''), n from effects where who = $1 order by id")
            .bind(who)
            .fetch_all(&self.db.pool)
            .await
            .unwrap()
    }

    pub async fn effects_by_stream(&self, who: &str) -> BTreeMap<String, Vec<i64>> {
        let mut by_stream: BTreeMap<String, Vec<i64>> = BTreeMap::new();
        for (stream_id, n) in self.effects_with_streams(who).await {
            by_stream.entry(stream_id).or_default().push(n);
        }
        by_stream
    }

    /// Asserts that what `note` appended took effect once each, and in order in each stream.
    pub async fn assert_effects(&self, who: &str, numbers: impl IntoIterator<Item = i64>, streams: i64) {
        let mut expected: BTreeMap<String, Vec<i64>> = BTreeMap::new();
        for n in numbers {
            expected.entry(format!("s{}", n % streams)).or_default().push(n);
        }
        assert_eq!(self.effects_by_stream(who).await, expected);
    }

    pub async fn until_effects(&self, who: &str, count: usize) {
        until(&format!("`{who}` has {count} effects"), async || self.effects(who).await.len() >= count).await;
    }

    pub async fn waiting(&self) -> Vec<Waiting> {
        self.admin().waiting(None, 1000).await.unwrap()
    }

    pub async fn the_waiting_one(&self) -> Waiting {
        let mut waiting = self.waiting().await;
        assert_eq!(waiting.len(), 1, "{waiting:#?}");
        waiting.remove(0)
    }
}

fn builder(
    pool: sqlx::Pool<Db>,
    only: &[&'static str],
    script: &Arc<Script>,
    clock: &TestClock,
) -> Builder<Db> {
    EventStore::builder(pool)
        .only(only.iter().copied())
        .clock(clock.clone())
        .retry(Retry::fixed(MINUTE, 3))
        .provide(Each(Arc::clone(script)))
        .provide(Bulk(Arc::clone(script)))
        .provide(Reacting(Arc::clone(script)))
}
