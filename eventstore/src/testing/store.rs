//! A store that lives as long as one test.

use std::fmt;
use std::ops::Deref;

use super::{TestClock, assert_same_events, expect, show, show_stored};
use crate::db::Backend;
use crate::registry::{ANY_DATABASE, EventSet};
use crate::streams::{AnyEvent, Appended, Recorded};
use crate::{Builder, EventStore};

/// A throwaway store on a [`TestClock`]. It dereferences to its [`EventStore`].
pub struct TestStore<DB: Backend> {
    store: EventStore<DB>,
    clock: TestClock,
    /// Removes the database when dropped.
    _storage: Box<dyn Send + Sync>,
}

#[cfg(feature = "sqlite")]
impl TestStore<sqlx::Sqlite> {
    /// A store in a temporary SQLite file.
    pub async fn sqlite() -> Self {
        Self::sqlite_with(|builder| builder).await
    }

    /// The same, with settings.
    pub async fn sqlite_with(configure: impl FnOnce(Builder<sqlx::Sqlite>) -> Builder<sqlx::Sqlite>) -> Self {
        let folder = expect(tempfile::tempdir());
        let pool = expect(crate::sqlite::connect(folder.path().join("test.db")).await);
        Self::open(pool, Box::new(folder), configure).await
    }
}

#[cfg(feature = "postgres")]
impl TestStore<sqlx::Postgres> {
    /// A store in a schema of its own in the PostgreSQL database at `url`. The schema is dropped with it.
    pub async fn postgres(url: &str) -> Self {
        Self::postgres_with(url, |builder| builder).await
    }

    /// The same, with settings.
    pub async fn postgres_with(
        url: &str,
        configure: impl FnOnce(Builder<sqlx::Postgres>) -> Builder<sqlx::Postgres>,
    ) -> Self {
        let (pool, schema) = expect(crate::db::scratch::create(url).await);
        Self::open(pool, Box::new(schema), configure).await
    }
}

impl<DB: Backend> TestStore<DB> {
    #[cfg(any(feature = "sqlite", feature = "postgres"))]
    async fn open(
        pool: sqlx::Pool<DB>,
        storage: Box<dyn Send + Sync>,
        configure: impl FnOnce(Builder<DB>) -> Builder<DB>,
    ) -> Self {
        let clock = TestClock::new();
        let store = expect(configure(EventStore::builder(pool).clock(clock.clone())).open().await);
        Self { store, clock, _storage: storage }
    }

    /// The store's clock.
    pub fn clock(&self) -> &TestClock {
        &self.clock
    }

    /// Appends events to one stream and commits.
    pub async fn given(&self, stream_id: &str, events: &[&dyn AnyEvent]) -> Vec<Appended> {
        let mut tx = expect(self.begin().await);
        let appended = expect(self.append_all(&mut tx, stream_id, events).await);
        expect(tx.commit().await);
        appended
    }

    /// Runs the subscribers, the reactors and the timers until idle, and panics with the reasons if any stream is left waiting.
    /// It also panics if all the linked subscribers are written for another database, since none would run.
    pub async fn run_subscribers(&self) {
        let linked = self.registry().subscribers();
        if let Some(other) = linked
            .first()
            .filter(|_| linked.iter().all(|one| ![DB::NAME, ANY_DATABASE].contains(&one.database)))
        {
            panic!(
                "no subscriber would run: this store is on {}, and `{}` and all others are written for {}; \
                 use that database's `TestStore`, or change their `Context`",
                DB::NAME,
                other.name,
                other.database
            );
        }
        expect(self.run_until_idle().await);
        let describe = |waiting: &crate::admin::Waiting| {
            format!(
                "`{}` at sequence {} of {}: {}",
                waiting.subscriber, waiting.sequence, waiting.stream, waiting.reason
            )
        };
        let failures: Vec<String> =
            expect(self.admin().waiting(None, 20).await).iter().map(describe).collect();
        assert!(failures.is_empty(), "a handler failed:{}", crate::text::bullets(&failures));
    }

    /// Asserts that the stream holds exactly these events, in this order and in these versions.
    pub async fn assert_stream(&self, stream_type: &str, stream_id: &str, expected: &[&dyn AnyEvent]) {
        let stored = expect(self.read(stream_type, stream_id).await);
        let found: Vec<String> = stored
            .iter()
            .map(|event| show_stored(event.name(), event.version(), expect(event.clear_payload())))
            .collect();
        let expected: Vec<String> = expected.iter().map(|event| show(self.normalizer(), *event)).collect();
        assert_same_events(&found, &expected);
    }

    /// Every `E` that was appended to any stream, in log order.
    pub async fn appended<E: EventSet>(&self) -> Vec<E> {
        let all = expect(self.read_all().await);
        let read = |event: &Recorded| match event.is::<E>().then(|| event.decode()) {
            Some(Ok(whole)) => vec![whole],
            _ => expect(event.decode_all()),
        };
        all.iter().flat_map(read).collect()
    }
}

impl<DB: Backend> Deref for TestStore<DB> {
    type Target = EventStore<DB>;

    fn deref(&self) -> &EventStore<DB> {
        &self.store
    }
}

impl<DB: Backend> fmt::Debug for TestStore<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TestStore").field("store", &self.store).finish_non_exhaustive()
    }
}
