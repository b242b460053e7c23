//! One batch of a lane: read, plan, run, record.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::deaths::{Trials, Verdict};
use super::failure::Kind;
use super::lookahead::{Lookahead, Reading};
use super::permits::may_keep_connection;
use super::plan::{Action, Step};
use super::read::{Extent, Limit, Page, read};
use super::record::Record;
use super::run::handlers::{Batch, blame_handlers};
use super::run::sink::{self, Sink};
use super::run::{Halt, Progress, Target};
use super::search::{Search, Source};
use crate::db::faults::within;
use crate::db::handover::{Handover, Return, Settings};
use crate::db::lanes::{Claim, Commit};
use crate::db::{Conn, DATABASE_TIMEOUT, Fence, Purpose, Tx, lanes};
use crate::{Error, Result};

pub(super) struct Batcher {
    pub(super) reading: Arc<Reading>,
    pub(super) lane: u32,
    /// See [`crate::db::handover::can_guard_sessions`].
    pub(super) can_guard_sessions: bool,
    pub(super) stop: watch::Receiver<bool>,
    pub(super) search: Search,
    pub(super) trials: Trials,
    /// Whether no other handler of the process runs beside this turn.
    pub(super) is_alone: bool,
}

/// Why a worker gave its lane back.
#[derive(Debug, PartialEq)]
pub(super) enum Release {
    Done,
    /// Another worker has it.
    Taken,
}

pub(super) enum Next {
    Batch,
    Release(Release),
}

/// A page, and what else the lane had when it was read.
pub(super) struct Work {
    page: Page,
    head: i64,
    has_waiting: bool,
}

/// The batches that run on one permit and one connection.
pub(super) struct Turn {
    started: Instant,
    pub(super) lookahead: Lookahead,
}

impl Turn {
    pub(super) fn new() -> Self {
        Self { started: Instant::now(), lookahead: Lookahead::default() }
    }
}

/// How a batch has left its transaction.
pub(super) enum Ended<'t> {
    Committed(Next),
    /// It has committed, and the next batch has the lane.
    Chained(Tx<'t>, Settings),
    /// It has committed, and the next could not have the lane.
    Unchained(Tx<'t>),
    Halted(Tx<'t>, Halt),
    /// The commit has failed, or what led up to it.
    Lost(Halt),
}

impl Batcher {
    /// A lone event has no neighbours to be guarded.
    pub(super) fn guards_session(&self) -> bool {
        let subscription = &self.reading.subscription;
        self.can_guard_sessions
            && matches!(subscription.target, Target::Handlers(..))
            && subscription.policy.batch > 1
    }

    /// After so long, the server ends the batch of a process that has stalled.
    pub(super) fn time_limit(&self) -> Duration {
        self.reading.subscription.policy.timeout + Duration::from_secs(2)
    }

    pub(super) fn purpose(&self) -> Purpose {
        Purpose::Batch { timeout: self.time_limit(), guards_session: self.guards_session() }
    }

    pub(super) fn limit(&self) -> u32 {
        match self.trials.has_suspects_in(self.search.source()) {
            true => 1,
            false => self.search.limit(self.reading.subscription.policy.batch),
        }
    }

    fn has_waiting(&self, claim: &Claim) -> bool {
        claim.next_retry.is_some_and(|due| due <= self.reading.core.now())
    }

    pub(super) fn has_time_left(&self, turn: &Turn) -> bool {
        let Reading { core, permits, .. } = &*self.reading;
        let is_due_to_others = turn.started.elapsed() >= core.db.profile.batch_time / 10
            && !(permits.has_spare() && may_keep_connection(core, turn.started));
        let isolates = self.is_alone || self.trials.has_suspects() || core.isolation.is_wanted();
        !(core.db.profile.has_one_writer || *self.stop.borrow() || is_due_to_others || isolates)
    }

    /// Takes the lane, and reads its next page.
    pub(super) async fn read(&mut self, conn: &mut Conn, turn: &mut Turn) -> Result<Result<Work, Release>> {
        let Reading { core, subscription, key, .. } = &*self.reading;
        let Some(claim) = lanes::claim(conn, key, self.lane).await? else {
            return Ok(Err(Release::Taken));
        };
        let (has_log, has_waiting) = (claim.lane.position < claim.head, self.has_waiting(&claim));
        for (source, _) in
            [(Source::Log, has_log), (Source::Waiting, has_waiting)].iter().filter(|(_, has)| !has)
        {
            self.trials.drop_suspects(*source);
        }
        if claim.lane.paused || !(has_log || has_waiting) {
            return Ok(Err(Release::Done));
        }
        self.search.resume(claim.lane.revision);
        let page = match (self.search.choose(has_log, has_waiting), self.limit()) {
            (Source::Log, limit) => {
                let rows = turn.lookahead.take(conn, &self.reading, &claim, limit).await?;
                if !has_waiting && !core.pacing.is_behind_pooler() && self.has_time_left(turn) {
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

    /// Whether the page that was just read may run, given the processes that have died in it.
    pub(super) async fn judge(&mut self, conn: &mut Conn, Work { page, .. }: &Work) -> Result<Verdict> {
        if matches!(self.reading.subscription.target, Target::Sink(_)) {
            return Ok(Verdict::Run);
        }
        let verdict =
            self.trials.judge(conn, &self.reading.key, (self.search.source(), page), self.is_alone).await?;
        match &verdict {
            Verdict::Noted | Verdict::Isolate => self.search.repeat_source(),
            Verdict::Fatal(failure) => self.search.blame(page.position(0), failure.clone()),
            Verdict::Run | Verdict::Taken => {}
        }
        Ok(verdict)
    }

    /// For a batch that the one before it has begun.
    pub(super) async fn read_chained(
        &self,
        conn: &mut Conn,
        turn: &mut Turn,
        limit: u32,
    ) -> Result<Option<Work>> {
        let Some((claim, rows)) = turn.lookahead.take_ready(limit) else { return Ok(None) };
        let page = Page::open(conn, &self.reading.core, &self.reading.subscription, &claim, rows).await?;
        Ok(Some(Work { page, head: claim.head, has_waiting: self.has_waiting(&claim) }))
    }

    /// `settings` are there if the transaction is ready for handlers.
    pub(super) async fn batch<'t>(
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
        let Reading { core, subscription, key, permits } = reading;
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
                || (elapsed > budget / 10
                    && (core.signals.has_waiting_writer() || permits.has_queued_reactor()))
                || *self.stop.borrow()
        };
        let lent = Handover::new(conn, fence, settings, self.guards_session());
        Batch { core, subscription, key, handlers, methods, page, steps }
            .run(lent, &self.search, should_end)
            .await
    }

    /// For a sink where there is one write lock. Appends must not wait for it, so the lock is taken only to record.
    pub(super) async fn batch_without_lock(&mut self, sink: &dyn Sink) -> Result<Next> {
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
        self.trials.committed(self.search.source());
        self.search.got_through(progress.done as u32, page.events.len() as u32);
        self.search.committed(progress.done as u32, !progress.failures.is_empty(), is_left);
        Ok(match chained.zip(next) {
            Some(((true, tx), settings)) => Ended::Chained(tx, settings),
            Some(((false, tx), _)) => Ended::Unchained(tx),
            None if *has_waiting || record.position() < core.signals.head().max(*head) => {
                Ended::Committed(Next::Batch)
            }
            None => Ended::Committed(Next::Release(Release::Done)),
        })
    }

    /// `outage` is why the batch could not be rolled back, for which no handler is to blame.
    pub(super) fn halted(&mut self, halt: Halt, outage: Option<Error>) -> Result<Next> {
        let mut setback = match halt {
            Halt::SinkUnavailable(reason, offered) => {
                self.search.undelivered(offered);
                return Err(Error::Broker(reason));
            }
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
