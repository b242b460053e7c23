//! The loop: sequences new events, gives each lane that has work to a worker, and fires timers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

pub(crate) use super::jobs::Until;
use super::jobs::{JobKey, Jobs, Outcome, RetryState};
use super::permits::KeptConnection;
use super::register::register;
use super::subscription::Subscription;
use super::sweep::{MANY_LANES, sweep};
use super::upkeep::Upkeep;
use crate::Result;
use crate::db::faults::within;
use crate::db::lanes::{self, LaneOutline, Survey};
use crate::db::subscribers::Interest;
use crate::db::{DATABASE_TIMEOUT, handover, log};
use crate::runtime::signals::NOTIFY_GAP;
use crate::runtime::wakeups::Wakeups;
use crate::runtime::{Core, clock};
use crate::setup::mend;

/// While events are announced, a look may go without a survey, but for no longer than this.
const SURVEY_GAP: Duration = Duration::from_millis(25);

struct Polled {
    head: i64,
    survey: Option<Survey>,
    /// Whether more events wait for a position than one pass gives one to.
    more: bool,
}

pub(crate) struct Dispatcher {
    core: Arc<Core>,
    subscriptions: Vec<Arc<Subscription>>,
    /// Their indexes, by the names that they are stored under.
    indexes: HashMap<String, usize>,
    lag: Vec<metrics::Gauge>,
    until: Until,
    stop: watch::Receiver<bool>,
    jobs: Jobs,
    upkeep: Upkeep,
    connection: KeptConnection,
    /// The subscribers' lanes that the last survey found.
    known_lanes: Vec<JobKey>,
    survey_due: Instant,
}

impl Dispatcher {
    pub(crate) fn new(
        core: Arc<Core>,
        subscriptions: Vec<Arc<Subscription>>,
        until: Until,
        stop: watch::Receiver<bool>,
    ) -> Self {
        let lag = |subscription: &Arc<Subscription>| metrics::gauge!("eventstore_lag_positions", "subscriber" => subscription.name.clone());
        Self {
            lag: subscriptions.iter().map(lag).collect(),
            jobs: Jobs::new(Arc::clone(&core), subscriptions.clone(), until, stop.clone()),
            upkeep: Upkeep::new(Vec::new()),
            connection: KeptConnection::new(),
            indexes: HashMap::new(),
            known_lanes: Vec::new(),
            survey_due: Instant::now(),
            core,
            subscriptions,
            until,
            stop,
        }
    }

    /// Runs until told to stop or until idle. Batches under way end at their next event, and commit.
    pub(crate) async fn run(mut self) -> Result<()> {
        let outcome = self.run_to_the_end().await;
        self.connection.release();
        self.jobs.abort();
        self.upkeep.sign_off(&self.core).await;
        outcome
    }

    async fn run_to_the_end(&mut self) -> Result<()> {
        let mut stop = self.stop.clone();
        tokio::select! {
            outcome = self.dispatch() => outcome?,
            _ = stop.wait_for(|stop| *stop) => {}
        }
        self.connection.release();
        self.jobs.finish().await
    }

    async fn dispatch(&mut self) -> Result<()> {
        let mut retries = RetryState::new();
        while let Err(error) = self.prepare().await {
            tokio::time::sleep(retries.wait_after(error, self.until)?).await;
        }
        for subscription in &self.subscriptions {
            let key = loop {
                match within(2 * DATABASE_TIMEOUT, register(&self.core, subscription)).await {
                    Ok(key) => break key,
                    Err(error) => tokio::time::sleep(retries.wait_after(error, self.until)?).await,
                }
            };
            self.indexes.insert(key.clone(), self.jobs.keys.len());
            self.jobs.keys.push(key);
        }
        let policies = self.subscriptions.iter().map(|subscription| subscription.policy.retry);
        self.upkeep = Upkeep::new(self.jobs.keys.iter().cloned().zip(policies).collect());
        let mut wakeups = Wakeups::new(&self.core, self.until == Until::Stopped);
        let mut expects_pending = false;
        loop {
            self.jobs.take_back_ended()?;
            let was_quiet = self.jobs.is_idle();
            wakeups.looking();
            let look_began: Instant = Instant::now();
            let Polled { head, survey, more } =
                match within(DATABASE_TIMEOUT, self.poll(expects_pending)).await {
                    Ok(polled) => polled,
                    Err(error) => {
                        tokio::time::sleep(retries.wait_after(error, self.until)?).await;
                        continue;
                    }
                };
            retries = RetryState::new();
            self.core.signals.note_head(head);
            let (has_work, mut next_due) =
                survey.as_ref().map_or((true, NOTIFY_GAP), |survey| self.assign(survey));
            if self.until == Until::Idle && was_quiet && !has_work && !more {
                return Ok(());
            }
            expects_pending = more;
            if more || (self.until == Until::Idle && !has_work && self.jobs.is_idle()) {
                continue;
            }

            if survey.is_some_and(|survey| survey.has_pending) {
                wakeups.hurry();
            }
            if !wakeups.looks_within(2 * NOTIFY_GAP) {
                self.connection.release();
            }
            // A look costs more with each lane, and each job that ends brings one on. Many jobs share one.
            let rest: Duration = (4 * look_began.elapsed()).min(SURVEY_GAP);
            if self.jobs.working() > MANY_LANES {
                tokio::time::sleep(rest).await;
            }
            let is_busy = self.until == Until::Stopped && wakeups.gather(head, &mut next_due).await;
            expects_pending = self.wait(&mut wakeups, next_due).await? || is_busy;
        }
    }

    /// Until the next look, `limit` at most. Gives whether a commit was announced.
    async fn wait(&mut self, wakeups: &mut Wakeups, limit: Duration) -> Result<bool> {
        let looks_soon = self.until == Until::Stopped && wakeups.looks_within(NOTIFY_GAP);
        let outcome = {
            let mut woken = std::pin::pin!(wakeups.wait(limit));
            loop {
                tokio::select! {
                    Some(outcome) = self.jobs.take_back_next() => match outcome? {
                        // A look now would find nothing, and be in the way of the next event.
                        Outcome::CaughtUp if looks_soon => {}
                        outcome => break outcome,
                    },
                    is_announced = &mut woken => return Ok(is_announced),
                }
            }
        };
        if outcome != Outcome::Paused {
            wakeups.hurry();
        }
        Ok(false)
    }

    async fn poll(&mut self, expects_pending: bool) -> Result<Polled> {
        let mut conn = self.connection.take(&self.core).await?;
        let mut early: Option<log::Sequenced> = None;
        if expects_pending {
            // Behind a pooler, workers could take the server connection that the sequencer needs.
            let starts_early = self.until == Until::Stopped
                && self.known_lanes.len() <= MANY_LANES
                && !self.core.pacing.is_behind_pooler()
                && !self.core.db.profile.has_one_writer;
            let (sequencing, covers_all) =
                starts_early.then(|| self.jobs.start_early(&self.known_lanes)).unzip();
            let log::Sequenced { head, more } = *early.insert(log::sequence(&mut *conn).await?);
            self.core.signals.note_head(head);
            // This lets the workers claim their lanes.
            drop(sequencing);
            // A survey would only take time from the workers.
            if covers_all == Some(true) && !more && Instant::now() < self.survey_due {
                self.connection.keep(&self.core, conn);
                return Ok(Polled { head, survey: None, more });
            }
        }
        let mut survey = lanes::survey(&mut *conn, &self.jobs.keys).await?;
        let mut more = early.is_some_and(|sequenced| sequenced.more);
        if survey.has_pending && early.is_none() {
            log::Sequenced { head: survey.head, more } = log::sequence(&mut *conn).await?;
        }
        more |= self.until == Until::Idle && survey.has_pending;
        let writing_would_wait = self.core.db.profile.has_one_writer && !self.jobs.is_idle();
        more |= self.upkeep.run(&self.core, &mut *conn, &survey, writing_would_wait).await?;
        let interests: Vec<Option<&Interest>> =
            survey.lanes.iter().map(|lane| self.interest_if_idle(lane)).collect();
        sweep(&mut *conn, &mut survey, interests, writing_would_wait).await?;
        self.connection.keep(&self.core, conn);
        Ok(Polled { head: survey.head, survey: Some(survey), more })
    }

    /// What a starting loop does once.
    async fn prepare(&mut self) -> Result<()> {
        let (mut conn, _) = self.core.db.acquire_guarded().await?;
        within(10 * DATABASE_TIMEOUT, mend::mend(&self.core, &mut *conn)).await?;
        self.jobs.can_guard_sessions = !self.core.pacing.is_behind_pooler()
            && within(DATABASE_TIMEOUT, async { Ok(handover::can_guard_sessions(&mut *conn).await?) })
                .await?;
        conn.release();
        Ok(())
    }

    /// The index of the lane's subscription, and the job that works it.
    fn job_of(&self, lane: &LaneOutline) -> Option<(usize, JobKey)> {
        let index: usize = *self.indexes.get(&lane.subscriber)?;
        Some((
            index,
            JobKey::Lane(index, if self.subscriptions[index].interest.is_reactor { 0 } else { lane.lane }),
        ))
    }

    fn interest_if_idle(&self, lane: &LaneOutline) -> Option<&Interest> {
        let (index, key) = self.job_of(lane)?;
        (!self.jobs.is_working(key)).then(|| &self.subscriptions[index].interest)
    }

    /// Starts the workers. Gives whether any lane has work now, and the time until one next will.
    fn assign(&mut self, survey: &Survey) -> (bool, Duration) {
        let now = self.core.now();
        let (mut has_work, mut next_due) = (false, Duration::MAX);
        let mut lowest = vec![survey.head; self.jobs.keys.len()];
        self.known_lanes.clear();
        for outline in &survey.lanes {
            let Some((index, key)) = self.job_of(outline) else { continue };
            self.known_lanes.push(JobKey::Lane(index, outline.lane));
            lowest[index] = lowest[index].min(outline.position);
            let wait = outline.next_retry.map_or(Duration::MAX, |due| clock::between(now, due));
            if outline.position >= survey.head && !wait.is_zero() {
                next_due = next_due.min(wait);
                continue;
            }
            match self.jobs.pause(key) {
                Duration::ZERO => (has_work, next_due) = (true, next_due.min(self.jobs.start(key))),
                pause => next_due = next_due.min(pause),
            }
        }
        if let Some(left) = survey.lease_time_left {
            // Its streams are either being handled, or will be free when it has expired.
            (has_work, next_due) =
                (true, next_due.min(clock::between(0, left).max(Duration::from_millis(50))));
        }
        match survey.next_timer.map(|due| clock::between(now, due)) {
            Some(Duration::ZERO) if self.jobs.has_given_up_on_timers() => {}
            Some(Duration::ZERO) => {
                (has_work, next_due) = (true, next_due.min(self.jobs.start(JobKey::Timers)))
            }
            wait => next_due = next_due.min(wait.unwrap_or(Duration::MAX)),
        }
        for (gauge, position) in self.lag.iter().zip(lowest) {
            gauge.set((survey.head - position) as f64);
        }
        self.survey_due = Instant::now() + next_due.min(SURVEY_GAP);
        (has_work, next_due)
    }
}
