//! Works one lane, a batch at a time, for as long as it has work: read, plan, run, record.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::failure::Kind;
use super::permits::{ConnectionPermits, WriteLockPauses};
use super::plan::Action;
use super::read::{Limit, Page, read};
use super::record::Record;
use super::run::handlers::{Batch, blame_handlers};
use super::run::sink::{self, Sink};
use super::run::{Halt, Progress, Target};
use super::search::Search;
use super::subscription::Subscription;
use crate::db::faults::{Fault, within};
use crate::db::handover::{self, Handover};
use crate::db::{Conn, DATABASE_TIMEOUT, Fence, Lease, Purpose, Tx, lanes};
use crate::runtime::Core;
use crate::{Error, Result};

pub(super) struct Worker {
    pub(super) core: Arc<Core>,
    pub(super) subscription: Arc<Subscription>,
    /// The name that the subscriber is stored under.
    pub(super) key: String,
    pub(super) lane: u32,
    pub(super) permits: Arc<ConnectionPermits>,
    /// See [`handover::can_guard_sessions`].
    pub(super) can_guard_sessions: bool,
    pub(super) stop: watch::Receiver<bool>,
    pub(super) search: Search,
    pub(super) write_lock: WriteLockPauses,
}

/// Why a worker gave its lane back.
#[derive(Debug, PartialEq)]
pub(super) enum Release {
    Done,
    /// Another worker has it.
    Taken,
}

enum Next {
    Batch,
    Release(Release),
}

/// A page, and what else the lane had when it was read.
struct Work {
    page: Page,
    head: i64,
    has_waiting: bool,
}

impl Worker {
    pub(super) async fn work(&mut self) -> Result<Release> {
        let (subscription, permits) = (Arc::clone(&self.subscription), Arc::clone(&self.permits));
        let has_one_writer = self.core.db.profile.has_one_writer;
        while !*self.stop.borrow() {
            if let Target::Sink(sink) = &subscription.target
                && let Some(reason) = sink.outage()
            {
                return Err(Error::Broker(reason));
            }
            let next = match &subscription.target {
                Target::Sink(sink) if has_one_writer => self.batch_without_lock(&**sink).await?,
                _ => {
                    let _permit = permits.acquire().await;
                    let started = Instant::now();
                    let next = self.batches().await?;
                    self.write_lock.make_way(&self.core, started.elapsed()).await;
                    next
                }
            };
            if let Next::Release(release) = next {
                return Ok(release);
            }
        }
        Ok(Release::Done)
    }

    /// A lone event has no neighbours to be guarded.
    fn guards_session(&self) -> bool {
        self.can_guard_sessions
            && matches!(self.subscription.target, Target::Handlers(..))
            && self.subscription.policy.batch > 1
    }

    fn purpose(&self) -> Purpose {
        Purpose::Batch {
            timeout: self.subscription.policy.timeout + Duration::from_secs(2),
            guards_session: self.guards_session(),
        }
    }

    /// Takes the lane, and reads its next page.
    async fn read(&mut self, conn: &mut Conn) -> Result<Result<Work, Release>> {
        let Some(claim) = lanes::claim(conn, &self.key, self.lane).await? else {
            return Ok(Err(Release::Taken));
        };
        let (head, has_waiting) = (claim.head, claim.next_retry.is_some_and(|due| due <= self.core.now()));
        let has_log = claim.lane.position < head;
        if claim.lane.paused || !(has_log || has_waiting) {
            return Ok(Err(Release::Done));
        }
        self.search.resume(claim.lane.revision);
        let source = self.search.choose(has_log, has_waiting);
        let limit = Limit::events(self.search.limit(self.subscription.policy.batch));
        let page = read(conn, &self.core, (&self.subscription, &self.key), claim, source, limit).await?;
        Ok(Ok(Work { page, head, has_waiting }))
    }

    /// The batches of one turn with a permit.
    async fn batches(&mut self) -> Result<Next> {
        let (started, profile) = (Instant::now(), self.core.db.profile);
        let (mut kept, mut is_first): (Option<(Lease, Fence)>, bool) = (None, true);
        loop {
            let before = Instant::now();
            let next = self.batch(&mut kept).await?;
            self.search.spent(before.elapsed());
            // With one writer, only to record a failure: a process that got in between would void what was learnt.
            let goes_on = match profile.has_one_writer {
                true => std::mem::take(&mut is_first) && self.search.has_unrecorded_failure(),
                false => started.elapsed() < profile.batch_time / 10,
            };
            if !goes_on || *self.stop.borrow() || matches!(next, Next::Release(_)) {
                kept.into_iter().for_each(|(lease, _)| lease.release());
                return Ok(next);
            }
        }
    }

    /// `kept` is the last batch's connection. Taking it from the pool again would cost two round trips.
    async fn batch(&mut self, kept: &mut Option<(Lease, Fence)>) -> Result<Next> {
        if *self.stop.borrow() {
            return Ok(Next::Batch);
        }
        let (core, subscription) = (Arc::clone(&self.core), Arc::clone(&self.subscription));
        let (mut lease, fence) = match kept.take() {
            Some((lease, fence)) if !lease.has_transaction() => (lease, fence),
            _ => core.db.acquire_guarded().await?,
        };
        let mut tx = within(DATABASE_TIMEOUT, async { Ok(lease.begin(self.purpose()).await?) }).await?;
        let work = match within(DATABASE_TIMEOUT, self.read(&mut *tx)).await? {
            Ok(work) => work,
            Err(release) => {
                within(DATABASE_TIMEOUT, async { Ok(tx.rollback().await?) }).await?;
                return self.give_back(lease).await.map(|()| Next::Release(release));
            }
        };
        let (page, steps) = (&work.page, work.page.plan(&subscription, self.search.known_failures()));
        let calls = steps.iter().filter(|step| matches!(step.action, Action::Handle(_))).count();
        let outcome = match &subscription.target {
            _ if calls == 0 => Ok(Progress::without_calls(&steps)),
            Target::Sink(sink) => sink::run(&**sink, page, &steps, subscription.policy.timeout).await,
            Target::Handlers(handlers, methods) => {
                let lock_wait = self.permits.lock_wait(calls == 1);
                let lent = Handover::begin(&mut *tx, fence.clone(), self.guards_session(), lock_wait);
                let lent = within(DATABASE_TIMEOUT, async { Ok(lent.await?) }).await?;
                let (started, budget) = (Instant::now(), core.db.profile.batch_time);
                let should_end = || {
                    let elapsed = started.elapsed();
                    elapsed > budget
                        || (elapsed > budget / 10 && core.signals.has_waiting_writer())
                        || *self.stop.borrow()
                };
                let batch = Batch {
                    core: &core,
                    subscription: &subscription,
                    handlers: &**handlers,
                    methods,
                    page,
                    steps: &steps,
                };
                batch.run(lent, &self.search, should_end).await?
            }
        };
        match outcome {
            Ok(progress) => match self.record(tx, &fence, &work, &progress).await {
                Ok(next) => {
                    // SQLite's hooks need a fresh fence for each batch.
                    if core.db.profile.has_one_writer {
                        lease.release()
                    } else {
                        *kept = Some((lease, fence))
                    }
                    Ok(next)
                }
                Err(error) => self.halted(blame_handlers(&progress, page, error)?, None),
            },
            Err(halt) => {
                fence.abandon();
                // It waits for a statement that the handler left running, which the server's own time-out ends.
                let limit = subscription.policy.timeout + Duration::from_secs(7);
                let rolled_back = within(limit, async { Ok(tx.rollback().await?) }).await;
                // A failure that no event owned up to may have left the session in any state.
                let is_reusable = rolled_back.is_ok() && !matches!(halt, Halt::Unexplained(_));
                let outage = rolled_back.err().filter(|error| error.fault() == Some(Fault::Outage));
                let next = self.halted(halt, outage)?;
                if is_reusable {
                    self.give_back(lease).await?;
                }
                Ok(next)
            }
        }
    }

    /// After a rollback.
    async fn give_back(&self, mut lease: Lease) -> Result<()> {
        let restored = handover::restore_session(&mut *lease, self.guards_session());
        within(DATABASE_TIMEOUT, async { Ok(restored.await?) }).await?;
        lease.release();
        Ok(())
    }

    /// For a sink where there is one write lock. Appends must not wait for it, so the lock is taken only to record.
    async fn batch_without_lock(&mut self, sink: &dyn Sink) -> Result<Next> {
        let (core, permits) = (Arc::clone(&self.core), Arc::clone(&self.permits));
        let work = match self.read(&mut *core.db.acquire().await?).await? {
            Ok(work) => work,
            Err(release) => return Ok(Next::Release(release)),
        };
        let steps = work.page.plan(&self.subscription, self.search.known_failures());
        let progress = match sink::run(sink, &work.page, &steps, self.subscription.policy.timeout).await {
            Ok(progress) => progress,
            Err(halt) => return self.halted(halt, None),
        };
        let _permit = permits.acquire().await;
        let mut lease = core.db.acquire().await?;
        let mut tx = lease.begin(self.purpose()).await?;
        let now = lanes::claim(&mut *tx, &self.key, self.lane).await?;
        if now.is_none_or(|claim| claim.lane.revision != work.page.lane.revision) {
            return Ok(Next::Release(Release::Taken));
        }
        self.record(tx, &Fence::default(), &work, &progress).await
    }

    async fn record(
        &mut self,
        mut tx: Tx<'_>,
        fence: &Fence,
        work: &Work,
        progress: &Progress<'_>,
    ) -> Result<Next> {
        let Work { page, head, has_waiting } = work;
        let mut record = Record::of(page, progress, &self.subscription, self.core.now());
        // A deferred trigger runs at commit, and gets the time of a handler.
        let commit = within(DATABASE_TIMEOUT + self.subscription.policy.timeout, async {
            record.protect(&self.core, &mut *tx, page).await?;
            record.store(&mut *tx, (&self.subscription, &self.key), self.guards_session()).await?;
            fence.lift();
            Ok(tx.commit().await?)
        });
        commit.await?;
        record.report(&self.subscription.name);
        let is_left =
            |position: i64| (progress.done..page.events.len()).any(|index| page.position(index) == position);
        self.search.committed(progress.done as u32, !progress.failures.is_empty(), is_left);
        Ok(if *has_waiting || record.position() < *head { Next::Batch } else { Next::Release(Release::Done) })
    }

    /// `outage` is why the batch could not be rolled back, for which no handler is to blame.
    fn halted(&mut self, halt: Halt, outage: Option<Error>) -> Result<Next> {
        let mut setback = match halt {
            Halt::SinkUnavailable(reason) => return Err(Error::Broker(reason)),
            Halt::Failed(setback) | Halt::Unexplained(setback) => setback,
        };
        if let Some(outage) = outage {
            setback.failure.kind = Kind::Database;
            setback.failure.reason =
                format!("the connection was lost ({outage}): {}", setback.failure.reason);
        }
        let (subscriber, reason) = (&self.subscription.name, setback.failure.public_reason());
        if setback.failure.kind == Kind::Database {
            tracing::warn!(subscriber, ?reason, "a batch met trouble with the database, and will run again");
        } else {
            tracing::debug!(subscriber, ?reason, "a batch failed and was rolled back");
        }
        self.search.rolled_back(setback);
        Ok(Next::Batch)
    }
}
