//! Works one lane, a batch at a time, for as long as it has work: read, plan, run, record.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::failure::Kind;
use super::lookahead::{Lookahead, Reading};
use super::permits::{WriteLockPauses, may_keep_connection};
use super::plan::{Action, Step};
use super::read::{Extent, Limit, Page, read};
use super::record::Record;
use super::run::handlers::{Batch, blame_handlers};
use super::run::sink::{self, Sink};
use super::run::{Halt, Progress, Target};
use super::search::{Search, Source};
use crate::db::faults::{Fault, within};
use crate::db::handover::{self, Handover, Return, Settings};
use crate::db::lanes::{Claim, Commit};
use crate::db::{Conn, DATABASE_TIMEOUT, Fence, Lease, Purpose, Tx, lanes};
use crate::{Error, Result};

/// How long a batch that was begun ahead of its events waits for the sequencer.
const SEQUENCER_WAIT: Duration = Duration::from_millis(50);

pub(super) struct Worker {
    reading: Arc<Reading>,
    lane: u32,
    /// See [`handover::can_guard_sessions`].
    can_guard_sessions: bool,
    stop: watch::Receiver<bool>,
    search: Search,
    write_lock: WriteLockPauses,
    /// Closes when the events that it was started for have their positions.
    pub(super) sequencer: Option<watch::Receiver<()>>,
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

/// The batches that run on one permit and one connection.
struct Turn {
    started: Instant,
    /// The last batch's connection. Taking it from the pool again would cost two round trips.
    kept: Option<(Lease, Fence)>,
    lookahead: Lookahead,
}

impl Turn {
    fn new() -> Self {
        Self { started: Instant::now(), kept: None, lookahead: Lookahead::default() }
    }
}

/// How a batch has left its transaction.
enum Ended<'t> {
    Committed(Next),
    /// It has committed, and the next batch has the lane.
    Chained(Tx<'t>, Settings),
    /// It has committed, and the next could not have the lane.
    Unchained(Tx<'t>),
    Halted(Tx<'t>, Halt),
    /// The commit has failed, or what led up to it.
    Lost(Halt),
}

/// How batches have left their connection.
enum Left {
    Committed,
    RolledBack,
    InAnyState,
}

impl Worker {
    pub(super) fn new(
        reading: Reading,
        lane: u32,
        can_guard_sessions: bool,
        stop: watch::Receiver<bool>,
    ) -> Self {
        let (search, write_lock) = Default::default();
        Self {
            reading: Arc::new(reading),
            lane,
            can_guard_sessions,
            stop,
            search,
            write_lock,
            sequencer: None,
        }
    }

    pub(super) async fn work(&mut self) -> Result<Release> {
        let reading = Arc::clone(&self.reading);
        let Reading { core, subscription, permits, .. } = &*reading;
        while !*self.stop.borrow() {
            if let Target::Sink(sink) = &subscription.target
                && let Some(reason) = sink.outage()
            {
                return Err(Error::Broker(reason));
            }
            let next = match &subscription.target {
                Target::Sink(sink) if core.db.profile.has_one_writer => {
                    self.batch_without_lock(&**sink).await?
                }
                _ => {
                    let _permit = permits.acquire().await;
                    let started = Instant::now();
                    let next = self.take_turn().await?;
                    self.write_lock.make_way(core, started.elapsed()).await;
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
        let subscription = &self.reading.subscription;
        self.can_guard_sessions
            && matches!(subscription.target, Target::Handlers(..))
            && subscription.policy.batch > 1
    }

    /// After so long, the server ends the batch of a process that has stalled.
    fn time_limit(&self) -> Duration {
        self.reading.subscription.policy.timeout + Duration::from_secs(2)
    }

    fn purpose(&self) -> Purpose {
        Purpose::Batch { timeout: self.time_limit(), guards_session: self.guards_session() }
    }

    fn limit(&self) -> u32 {
        self.search.limit(self.reading.subscription.policy.batch)
    }

    fn has_waiting(&self, claim: &Claim) -> bool {
        claim.next_retry.is_some_and(|due| due <= self.reading.core.now())
    }

    fn has_time_left(&self, turn: &Turn) -> bool {
        let Reading { core, permits, .. } = &*self.reading;
        let is_due_to_others = turn.started.elapsed() >= core.db.profile.batch_time / 10
            && !(permits.has_spare() && may_keep_connection(core, turn.started));
        !(core.db.profile.has_one_writer || *self.stop.borrow() || is_due_to_others)
    }

    /// Takes the lane, and reads its next page.
    async fn read(&mut self, conn: &mut Conn, turn: &mut Turn) -> Result<Result<Work, Release>> {
        let Reading { core, subscription, key, .. } = &*self.reading;
        let Some(claim) = lanes::claim(conn, key, self.lane).await? else {
            return Ok(Err(Release::Taken));
        };
        let (has_log, has_waiting) = (claim.lane.position < claim.head, self.has_waiting(&claim));
        if claim.lane.paused || !(has_log || has_waiting) {
            return Ok(Err(Release::Done));
        }
        self.search.resume(claim.lane.revision);
        let page = match (self.search.choose(has_log, has_waiting), self.limit()) {
            (Source::Log, limit) => {
                let rows = turn.lookahead.take(conn, &self.reading, &claim, limit).await?;
                if !has_waiting && core.pacing.listen && self.has_time_left(turn) {
                    turn.lookahead.read_beside(&self.reading, &claim, &rows, limit);
                }
                Page::open(conn, core, subscription, &claim, rows).await?
            }
            (source, limit) => {
                read(conn, core, (subscription, key), &claim, source, Limit::events(limit)).await?
            }
        };
        Ok(Ok(Work { page, head: claim.head, has_waiting }))
    }

    /// For a batch that the one before it has begun.
    async fn read_chained(&self, conn: &mut Conn, turn: &mut Turn, limit: u32) -> Result<Option<Work>> {
        let Some((claim, rows)) = turn.lookahead.take_ready(limit) else { return Ok(None) };
        let page = Page::open(conn, &self.reading.core, &self.reading.subscription, &claim, rows).await?;
        Ok(Some(Work { page, head: claim.head, has_waiting: self.has_waiting(&claim) }))
    }

    async fn take_turn(&mut self) -> Result<Next> {
        // With one writer, it goes on only to record a failure: a process that got in between would void what was learnt.
        let (mut turn, mut may_record) = (Turn::new(), self.reading.core.db.profile.has_one_writer);
        loop {
            let before = Instant::now();
            let next = self.use_connection(&mut turn).await?;
            self.search.spent(before.elapsed());
            let must_record = std::mem::take(&mut may_record) && self.search.has_unrecorded_failure();
            if !(must_record || self.has_time_left(&turn)) || matches!(next, Next::Release(_)) {
                turn.kept.into_iter().for_each(|(lease, _)| lease.release());
                return Ok(next);
            }
        }
    }

    /// One transaction of the turn, or a chain of them.
    async fn use_connection(&mut self, turn: &mut Turn) -> Result<Next> {
        if *self.stop.borrow() {
            return Ok(Next::Batch);
        }
        let (mut lease, fence) = match turn.kept.take() {
            Some((lease, fence)) if !lease.has_transaction() => (lease, fence),
            _ => {
                turn.lookahead.clear();
                self.reading.core.db.acquire_guarded().await?
            }
        };
        let (next, left) = self.batches(&mut lease, &fence, turn).await?;
        match left {
            // SQLite's hooks need a fresh fence for each batch.
            Left::Committed if self.reading.core.db.profile.has_one_writer => lease.release(),
            Left::Committed => turn.kept = Some((lease, fence)),
            Left::RolledBack => {
                let restored = handover::restore_session(&mut *lease, self.guards_session());
                within(DATABASE_TIMEOUT, async { Ok(restored.await?) }).await?;
                lease.release();
            }
            Left::InAnyState => {}
        }
        Ok(next)
    }

    /// A batch, and those that are chained to it.
    async fn batches(&mut self, lease: &mut Lease, fence: &Fence, turn: &mut Turn) -> Result<(Next, Left)> {
        let mut tx = within(DATABASE_TIMEOUT, async { Ok(lease.begin(self.purpose()).await?) }).await?;
        if let Some(mut sequencer) = self.sequencer.take() {
            // If it takes longer, the loop starts this worker again.
            drop(tokio::time::timeout(SEQUENCER_WAIT, sequencer.changed()).await);
        }
        let read = within(DATABASE_TIMEOUT, self.read(&mut *tx, turn)).await?;
        let (mut read, mut settings) = (read.map_err(Next::Release), None);
        let (tx, next) = loop {
            let (work, limit) = match read {
                Ok(work) => (work, self.limit()),
                Err(next) => break (tx, next),
            };
            (tx, settings) = match self.batch(tx, fence, &work, settings, turn).await? {
                Ended::Chained(tx, settings) => (tx, Some(settings)),
                Ended::Unchained(tx) => break (tx, Next::Batch),
                Ended::Committed(next) => return Ok((next, Left::Committed)),
                Ended::Halted(tx, halt) => return self.roll_back(tx, fence, halt).await,
                Ended::Lost(halt) => return Ok((self.halted(halt, None)?, Left::InAnyState)),
            };
            read =
                within(DATABASE_TIMEOUT, self.read_chained(&mut *tx, turn, limit)).await?.ok_or(Next::Batch);
        };
        within(DATABASE_TIMEOUT, async { Ok(tx.rollback().await?) }).await?;
        Ok((next, Left::RolledBack))
    }

    async fn roll_back(&mut self, tx: Tx<'_>, fence: &Fence, halt: Halt) -> Result<(Next, Left)> {
        fence.abandon();
        // It waits for a statement that the handler left running, which the server's own time-out ends.
        let rolled_back =
            within(self.time_limit() + Duration::from_secs(5), async { Ok(tx.rollback().await?) }).await;
        // A failure that no event owned up to may have left the session in any state.
        let is_reusable = rolled_back.is_ok() && !matches!(halt, Halt::Unexplained(_));
        let outage = rolled_back.err().filter(|error| error.fault() == Some(Fault::Outage));
        Ok((self.halted(halt, outage)?, if is_reusable { Left::RolledBack } else { Left::InAnyState }))
    }

    /// `settings` are there if the transaction is ready for handlers.
    async fn batch<'t>(
        &mut self,
        mut tx: Tx<'t>,
        fence: &Fence,
        work: &Work,
        mut settings: Option<Settings>,
        turn: &mut Turn,
    ) -> Result<Ended<'t>> {
        let reading = Arc::clone(&self.reading);
        let steps = work.page.plan(&reading.subscription, self.search.known_failures());
        let (progress, taken_back) =
            match self.run(&mut *tx, fence, (&reading, &work.page, &steps), &mut settings).await? {
                Ok(ran) => ran,
                Err(halt) => return Ok(Ended::Halted(tx, halt)),
            };
        match self.record(tx, fence, work, (&progress, taken_back), settings, turn).await {
            Ok(ended) => Ok(ended),
            Err(error) => blame_handlers(&progress, &work.page, error).map(Ended::Lost),
        }
    }

    async fn run<'a>(
        &self,
        conn: &mut Conn,
        fence: &Fence,
        (reading, page, steps): (&'a Reading, &'a Page, &'a [Step<'a>]),
        settings: &mut Option<Settings>,
    ) -> Result<Result<(Progress<'a>, Return), Halt>> {
        let Reading { core, subscription, permits, .. } = reading;
        let calls = steps.iter().filter(|step| matches!(step.action, Action::Handle(_))).count();
        let (handlers, methods) = match &subscription.target {
            _ if calls == 0 && settings.is_none() => {
                return Ok(Ok((Progress::without_calls(steps), Return::default())));
            }
            Target::Sink(sink) => {
                let sent = sink::run(&**sink, page, steps, subscription.policy.timeout).await;
                return Ok(sent.map(|progress| (progress, Return::default())));
            }
            Target::Handlers(handlers, methods) => (&**handlers, methods),
        };
        let settings = match settings {
            Some(settings) => settings,
            None => {
                let prepared = Settings::prepare(conn, fence, permits.lock_wait(calls == 1));
                settings.insert(within(DATABASE_TIMEOUT, async { Ok(prepared.await?) }).await?)
            }
        };
        let (started, budget) = (Instant::now(), core.db.profile.batch_time);
        let should_end = || {
            let elapsed = started.elapsed();
            elapsed > budget
                || (elapsed > budget / 10 && core.signals.has_waiting_writer())
                || *self.stop.borrow()
        };
        let lent = Handover::new(conn, fence, settings, self.guards_session());
        Batch { core, subscription, handlers, methods, page, steps }.run(lent, &self.search, should_end).await
    }

    /// For a sink where there is one write lock. Appends must not wait for it, so the lock is taken only to record.
    async fn batch_without_lock(&mut self, sink: &dyn Sink) -> Result<Next> {
        let reading = Arc::clone(&self.reading);
        let (Reading { core, subscription, key, permits }, turn) = (&*reading, &mut Turn::new());
        let work = match self.read(&mut *core.db.acquire().await?, turn).await? {
            Ok(work) => work,
            Err(release) => return Ok(Next::Release(release)),
        };
        let steps = work.page.plan(subscription, self.search.known_failures());
        let progress = match sink::run(sink, &work.page, &steps, subscription.policy.timeout).await {
            Ok(progress) => progress,
            Err(halt) => return self.halted(halt, None),
        };
        let _permit = permits.acquire().await;
        let mut lease = core.db.acquire().await?;
        let mut tx = lease.begin(self.purpose()).await?;
        let now = lanes::claim(&mut *tx, key, self.lane).await?;
        if now.is_none_or(|claim| claim.lane.revision != work.page.lane.revision) {
            return Ok(Next::Release(Release::Taken));
        }
        match self.record(tx, &Fence::default(), &work, (&progress, Return::default()), None, turn).await? {
            Ended::Committed(next) => Ok(next),
            _ => Ok(Next::Batch),
        }
    }

    async fn record<'t>(
        &mut self,
        mut tx: Tx<'t>,
        fence: &Fence,
        Work { page, head, has_waiting }: &Work,
        (progress, taken_back): (&Progress<'_>, Return),
        settings: Option<Settings>,
        turn: &mut Turn,
    ) -> Result<Ended<'t>> {
        let Reading { core, subscription, key, permits } = &*self.reading;
        let mut record = Record::of(page, progress, subscription, core.now());
        if !(record.is_plain() && progress.done == page.events.len() && matches!(page.extent, Extent::Log(_)))
        {
            turn.lookahead.clear();
        }
        let ready = turn.lookahead.ready(self.limit());
        let ready = ready.filter(|(claim, _)| !self.has_waiting(claim) && self.has_time_left(turn));
        let next = settings
            .zip(ready)
            .map(|(settings, (_, events))| settings.with_lock_wait(permits.lock_wait(events == 1)));
        // A deferred trigger runs at commit, and gets the time of a handler.
        let commit = within(DATABASE_TIMEOUT + subscription.policy.timeout, async {
            if core.db.profile.chains_batches && record.is_plain() {
                let next = next.as_ref().map(|settings| (settings, self.time_limit()));
                let commit = Commit { next, ..record.as_commit(key, self.guards_session()) };
                return Ok(Some((commit.run(&mut *tx, taken_back).await?, tx)));
            }
            taken_back.run(&mut *tx).await?;
            record.protect(core, &mut *tx, page).await?;
            record.store(&mut *tx, (subscription, key), self.guards_session()).await?;
            fence.lift();
            Ok(tx.commit().await.map(|()| None)?)
        });
        let chained = commit.await?;
        record.report(&subscription.name);
        let is_left =
            |position: i64| (progress.done..page.events.len()).any(|index| page.position(index) == position);
        self.search.committed(progress.done as u32, !progress.failures.is_empty(), is_left);
        Ok(match chained.zip(next) {
            Some(((true, tx), settings)) => Ended::Chained(tx, settings),
            Some(((false, tx), _)) => Ended::Unchained(tx),
            None if *has_waiting || record.position() < *head => Ended::Committed(Next::Batch),
            None => Ended::Committed(Next::Release(Release::Done)),
        })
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
        let (subscriber, reason) = (&self.reading.subscription.name, setback.failure.public_reason());
        if setback.failure.kind == Kind::Database {
            tracing::warn!(subscriber, ?reason, "a batch met trouble with the database, and will run again");
        } else {
            tracing::debug!(subscriber, ?reason, "a batch failed and was rolled back");
        }
        self.search.rolled_back(setback);
        Ok(Next::Batch)
    }
}
