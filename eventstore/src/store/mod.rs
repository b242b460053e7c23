//! The store, which ties the other parts together.

mod builder;
mod run;
#[cfg(feature = "sea-orm")]
mod sea_orm;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

#[cfg(feature = "sea-orm")]
pub use self::sea_orm::InSeaOrm;
pub use builder::Builder;
use sqlx::{Pool, Transaction};

use crate::admin::{Admin, Replay, Status};
use crate::commands::Execute;
use crate::db::{Backend, StreamKey};
use crate::registry::{EventSet, Registry};
use crate::runtime::Core;
use crate::streams::{AnyEvent, Append, Appended, Followers, Load, Read, ReadAll};
use crate::timers::{self, Schedule};
use crate::{Aggregate, Normalizer, Result};

/// Appends events, reads them, and runs their subscribers. Cloning is cheap.
pub struct EventStore<DB: Backend> {
    pool: Pool<DB>,
    admin: Admin,
    runner: Arc<run::Runner>,
    followers: Arc<Followers>,
}

impl<DB: Backend> EventStore<DB> {
    /// Opens a store with the default settings. See [`Builder::open`].
    pub async fn open(pool: Pool<DB>) -> Result<Self> {
        Self::builder(pool).open().await
    }

    /// Starts a store with other settings.
    pub fn builder(pool: Pool<DB>) -> Builder<DB> {
        Builder::new(pool)
    }

    pub(crate) fn core(&self) -> &Core {
        &self.admin.core
    }

    /// The pool that the store was opened on.
    pub fn pool(&self) -> &Pool<DB> {
        &self.pool
    }

    /// What is linked into this program.
    pub fn registry(&self) -> &'static Registry {
        self.core().normalizer.registry
    }

    /// A normalizer with the services that were provided to this store.
    pub fn normalizer(&self) -> &Normalizer {
        &self.core().normalizer
    }

    /// Begins a transaction. On SQLite it takes the write lock at once, so that a transaction which
    /// reads before it writes cannot fail because the loop wrote in between.
    pub async fn begin(&self) -> Result<Transaction<'static, DB>> {
        let Some(statement) = DB::PROFILE.begin else { return Ok(self.pool.begin().await?) };
        let _waiting = self.core().signals.wait_to_write();
        Ok(self.pool.begin_with(statement).await?)
    }

    /// Appends `event` to its stream, as part of the caller's transaction: pass `&mut tx`.
    ///
    /// The event exists if and only if that transaction commits. On PostgreSQL the stream is locked
    /// until then, so append to several streams in a consistent order.
    ///
    /// For thousands of events to one stream in one transaction, use [`append_slice`](Self::append_slice). Each call
    /// updates the stream's row, which on PostgreSQL gets slower with every update before the commit.
    pub fn append<'a, E: EventSet>(
        &'a self,
        transaction: &'a mut DB::Connection,
        stream_id: &str,
        event: &E,
    ) -> Append<'a, Appended> {
        Append::one(self.core(), Some(DB::erase(transaction).into()), stream_id, event)
    }

    /// Appends events of one stream type to one stream, in one statement: `&[&created, &paid]`.
    /// An empty list does nothing.
    pub fn append_all<'a>(
        &'a self,
        transaction: &'a mut DB::Connection,
        stream_id: &str,
        events: &[&dyn AnyEvent],
    ) -> Append<'a, Vec<Appended>> {
        Append::many(self.core(), DB::erase(transaction), stream_id, events)
    }

    /// [`append_all`](Self::append_all) for events that have one Rust type, such as a `Vec` of a group.
    pub fn append_slice<'a, E: EventSet>(
        &'a self,
        transaction: &'a mut DB::Connection,
        stream_id: &str,
        events: &[E],
    ) -> Append<'a, Vec<Appended>> {
        Append::slice(self.core(), DB::erase(transaction), stream_id, events)
    }

    /// Sets a timer, as part of the caller's transaction. When its time comes, a running loop appends
    /// `event` to its stream, exactly once.
    pub fn schedule<'a, E: EventSet>(
        &'a self,
        transaction: &'a mut DB::Connection,
        stream_id: &str,
        event: &E,
    ) -> Schedule<'a> {
        Schedule::new(self.core(), DB::erase(transaction), stream_id, event)
    }

    /// Cancels the stream's timer with this [key](Schedule::key), as part of the caller's transaction.
    /// Gives `false` if there is none, as after it has fired.
    pub async fn cancel_scheduled(
        &self,
        transaction: &mut DB::Connection,
        stream_type: &str,
        stream_id: &str,
        key: &str,
    ) -> Result<bool> {
        timers::cancel(DB::erase(transaction), None, StreamKey::new(stream_type, stream_id), key).await
    }

    /// Destroys the key of this subject's [`Personal`](crate::Personal) values, as part of the caller's transaction.
    /// From its commit on they read as erased, and so do later ones until it is [readmitted](Self::readmit).
    /// Gives `false` if it had been erased before.
    ///
    /// It appends [`SubjectErased`](crate::SubjectErased), by which subscribers and other services erase their copies.
    pub async fn erase(&self, transaction: &mut DB::Connection, subject: &str) -> Result<bool> {
        crate::erase::erase(self.core(), DB::erase(transaction), None, subject, None).await
    }

    /// Whether the subject is erased, so that its values would be stored as erased.
    pub async fn is_erased(&self, transaction: &mut DB::Connection, subject: &str) -> Result<bool> {
        crate::erase::is_erased(DB::erase(transaction), None, subject).await
    }

    /// Lets a subject that was erased have [`Personal`](crate::Personal) values again, as when the person signs up anew.
    /// They get a new key, so the old values stay erased. Gives `false`, and does nothing, if the subject is not erased.
    pub async fn readmit(&self, transaction: &mut DB::Connection, subject: &str) -> Result<bool> {
        crate::erase::readmit(self.core(), DB::erase(transaction), None, subject).await
    }

    /// Reads one stream, in order. A stream without events gives an empty list.
    pub fn read(&self, stream_type: &str, stream_id: &str) -> Read<'_, DB> {
        Read::new(self.core(), StreamKey::new(stream_type, stream_id))
    }

    /// Reads the whole log, in order, or [follows](ReadAll::follow) it.
    pub fn read_all(&self) -> ReadAll<'_> {
        ReadAll::new(&self.followers)
    }

    /// Folds a stream into an aggregate, upcasting as it goes.
    pub fn load<A: Aggregate + Send>(&self, stream_id: &str) -> Load<'_, DB, A> {
        Load::new(self.read(A::STREAM, stream_id))
    }

    /// Loads the aggregate, lets `decide` say what happens, appends that and commits. Gives the events' places.
    ///
    /// Commands on one stream take turns. If another process gets in between, `decide` is called again with
    /// the newer state, so it should have no effects of its own.
    pub fn execute<'a, A: Aggregate + Send, G: EventSet, E>(
        &'a self,
        stream_id: &str,
        decide: impl FnMut(&A) -> Result<Vec<G>, E> + Send + 'a,
    ) -> Execute<'a, DB, A, E> {
        Execute::new(self.core(), stream_id, decide)
    }

    /// Runs the loop until `shutdown` resolves: the subscribers, the reactors, the timers and, with a broker, the relay and the inbox.
    ///
    /// Any number of processes may run it. It outlasts failing handlers and outages of the database
    /// and the broker, and returns an error only for a fault that waiting will not mend.
    /// Dropping the future is safe: what was under way is rolled back.
    pub async fn run(&self, shutdown: impl Future) -> Result<()> {
        self.runner.run(shutdown).await
    }

    /// Runs the loop until nothing is ready to run. For tests and scripts.
    ///
    /// Streams that wait for a later retry, timers that are not due, and paused subscribers, do not count as ready.
    /// With a broker, it also publishes and empties the queue, and fails if it cannot.
    pub async fn run_until_idle(&self) -> Result<()> {
        self.runner.run_until_idle().await
    }

    /// Waits until `subscriber` has dealt with an event whose transaction has committed, so that a
    /// request can read its own write from a projection. The loop may run in any process.
    ///
    /// Fails with [`Error::NotHandled`](crate::Error::NotHandled) after `timeout`, and at once if the stream is parked.
    pub async fn wait_until_handled(
        &self,
        subscriber: &str,
        event: &Appended,
        timeout: Duration,
    ) -> Result<()> {
        self.admin.wait_until_handled(subscriber, event, timeout).await
    }

    /// The state of every subscriber, the relay and the inbox, for a health endpoint.
    pub async fn status(&self) -> Result<Status> {
        self.admin.status().await
    }

    /// Inspection and repair.
    pub fn admin(&self) -> &Admin {
        &self.admin
    }

    /// Has `subscriber` handle the log again. It is safe while workers run.
    pub fn replay<'a>(&'a self, subscriber: &'a str) -> Replay<'a, DB> {
        Replay::new(&self.admin, subscriber)
    }
}

impl<DB: Backend> Clone for EventStore<DB> {
    fn clone(&self) -> Self {
        Self {
            pool: self.pool.clone(),
            admin: self.admin.clone(),
            runner: Arc::clone(&self.runner),
            followers: Arc::clone(&self.followers),
        }
    }
}

impl<DB: Backend> fmt::Debug for EventStore<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EventStore").field("database", &DB::NAME).finish_non_exhaustive()
    }
}
