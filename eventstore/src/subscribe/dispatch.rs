//! The loop: sequences new events, gives each lane that has work to a worker, and fires timers.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;

use super::lookahead::Reading;
use super::permits::{ConnectionPermits, KeptConnection};
use super::reactor::Reactor;
use super::register::register;
use super::run::Target;
use super::subscription::Subscription;
use super::upkeep::Upkeep;
use super::worker::{Release, Worker};
use crate::db::DATABASE_TIMEOUT;
use crate::db::faults::within;
use crate::db::lanes::{self, Survey};
use crate::db::{handover, log};
use crate::runtime::signals::NOTIFY_GAP;
use crate::runtime::wakeups::Wakeups;
use crate::runtime::{Backoff, Core, clock};
use crate::setup::mend;
use crate::timers::fire::fire_due;
use crate::{Error, Result};

/// How long a run that should end by itself keeps trying a database that keeps failing.
const UNTIL_IDLE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Until {
    Stopped,
    Idle,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum JobKey {
    /// The index of a subscription, and one of its lanes.
    Lane(usize, u32),
    Timers,
}

/// What the loop starts when there is work for it.
enum Job {
    Lane(Box<Worker>),
    Reactor(Box<Reactor>),
    Timers(Arc<Core>, watch::Receiver<bool>),
}

impl Job {
    async fn work(&mut self) -> Result<Release> {
        match self {
            Self::Lane(worker) => worker.work().await,
            Self::Reactor(reactor) => reactor.work().await.map(|()| Release::Done),
            Self::Timers(core, stop) => {
                Ok(if fire_due(core, || *stop.borrow()).await? { Release::Done } else { Release::Taken })
            }
        }
    }
}

/// A job between two of its runs.
struct Slot {
    /// `None` while it is working.
    job: Option<Job>,
    /// Tells a reactor that is working of more work.
    wake: Arc<Notify>,
    not_before: Instant,
    taken: Backoff,
    retries: RetryState,
}

/// A run of failures that pass by themselves.
struct RetryState {
    backoff: Backoff,
    since: Option<Instant>,
}

impl RetryState {
    fn new() -> Self {
        Self { backoff: Backoff::for_outages(), since: None }
    }

    /// How long to wait, or the error if it is not one to wait out.
    fn wait_after(&mut self, error: Error, until: Until) -> Result<Duration> {
        let is_first = self.since.is_none();
        let lasted = self.since.get_or_insert_with(Instant::now).elapsed();
        match (&error, until) {
            (Error::Broker(_), Until::Stopped) if is_first => {
                tracing::debug!(%error, "the relay waits for the broker")
            }
            (Error::Broker(_), Until::Stopped) => {}
            (_, Until::Idle) if lasted > UNTIL_IDLE_TIMEOUT => return Err(error),
            _ if error.is_transient() => {
                tracing::warn!(%error, "trouble with the database; the loop will try again")
            }
            _ => return Err(error),
        }
        Ok(self.backoff.next())
    }
}

struct Polled {
    head: i64,
    survey: Option<Survey>,
    /// Whether more events wait for a position than one pass gives one to.
    more: bool,
}

pub(crate) struct Dispatcher {
    core: Arc<Core>,
    subscriptions: Vec<Arc<Subscription>>,
    /// What the subscriptions are stored under.
    names: Vec<String>,
    lag: Vec<metrics::Gauge>,
    until: Until,
    stop: watch::Receiver<bool>,
    /// For each subscription.
    permits: Vec<Arc<ConnectionPermits>>,
    can_guard_sessions: bool,
    slots: HashMap<JobKey, Slot>,
    /// Dropping the set aborts the workers, and so rolls their transactions back.
    working: JoinSet<(JobKey, Job, Result<Release>)>,
    upkeep: Upkeep,
    connection: KeptConnection,
    /// The subscribers' lanes that the last survey found.
    known_lanes: Vec<JobKey>,
}

impl Dispatcher {
    pub(crate) fn new(
        core: Arc<Core>,
        subscriptions: Vec<Arc<Subscription>>,
        until: Until,
        stop: watch::Receiver<bool>,
    ) -> Self {
        let names: Vec<String> = subscriptions.iter().map(|subscription| subscription.name.clone()).collect();
        Self {
            lag: names
                .iter()
                .map(|name| metrics::gauge!("eventstore_lag_positions", "subscriber" => name.clone()))
                .collect(),
            permits: ConnectionPermits::share_out(&core.db, subscriptions.len()),
            can_guard_sessions: false,
            slots: HashMap::new(),
            working: JoinSet::new(),
            upkeep: Upkeep::new(Vec::new()),
            connection: KeptConnection::new(),
            known_lanes: Vec::new(),
            core,
            subscriptions,
            names,
            until,
            stop,
        }
    }

    /// Runs until told to stop or until idle. Batches under way end at their next event, and commit.
    pub(crate) async fn run(mut self) -> Result<()> {
        let outcome = self.run_to_the_end().await;
        self.working.abort_all();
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
        while let Some(joined) = self.working.join_next().await {
            match joined.map_err(crashed)?.2 {
                Err(error) if !error.is_transient() && !matches!(error, Error::Broker(_)) => {
                    return Err(error);
                }
                Err(error) => tracing::debug!(%error, "a batch was left for the next start"),
                Ok(_) => {}
            }
        }
        Ok(())
    }

    async fn dispatch(&mut self) -> Result<()> {
        let mut retries = RetryState::new();
        while let Err(error) = self.prepare().await {
            tokio::time::sleep(retries.wait_after(error, self.until)?).await;
        }
        for (subscription, key) in self.subscriptions.iter().zip(&mut self.names) {
            *key = loop {
                match within(2 * DATABASE_TIMEOUT, register(&self.core, subscription)).await {
                    Ok(key) => break key,
                    Err(error) => tokio::time::sleep(retries.wait_after(error, self.until)?).await,
                }
            };
        }
        let policies = self.subscriptions.iter().map(|subscription| subscription.policy.retry);
        self.upkeep = Upkeep::new(self.names.iter().cloned().zip(policies).collect());
        let mut wakeups = Wakeups::new(&self.core, self.until == Until::Stopped);
        let mut expects_pending = false;
        loop {
            while let Some(joined) = self.working.try_join_next() {
                self.take_back(joined.map_err(crashed)?)?;
            }
            let was_quiet = self.working.is_empty();
            wakeups.looking();
            let Polled { head, survey, more } =
                match within(DATABASE_TIMEOUT, self.poll(expects_pending)).await {
                    Ok(polled) => polled,
                    Err(error) => {
                        tokio::time::sleep(retries.wait_after(error, self.until)?).await;
                        continue;
                    }
                };
            retries = RetryState::new();
            let (has_work, mut next_due) =
                survey.as_ref().map_or((true, NOTIFY_GAP), |survey| self.assign(survey));
            if self.until == Until::Idle && was_quiet && !has_work && !more {
                return Ok(());
            }
            expects_pending = more;
            if more || (self.until == Until::Idle && !has_work && self.working.is_empty()) {
                continue;
            }

            if survey.is_some_and(|survey| survey.has_pending) {
                wakeups.hurry();
            }
            if !wakeups.is_hurrying() {
                self.connection.release();
            }
            let is_busy = self.until == Until::Stopped && wakeups.gather(head, &mut next_due).await;
            tokio::select! {
                Some(joined) = self.working.join_next() => {
                    if self.take_back(joined.map_err(crashed)?)? {
                        wakeups.hurry();
                    }
                }
                is_announced = wakeups.wait(next_due) => expects_pending = is_announced,
            }
            expects_pending |= is_busy;
        }
    }

    async fn poll(&mut self, expects_pending: bool) -> Result<Polled> {
        let mut conn = self.connection.take(&self.core).await?;
        let mut early: Option<log::Sequenced> = None;
        if expects_pending {
            let (sequencing, has_started_all) = self.start_early();
            let log::Sequenced { head, more } = *early.insert(log::sequence(&mut *conn).await?);
            drop(sequencing);
            // A survey would only take time from the workers. The next poll makes one.
            if has_started_all && !more {
                self.connection.keep(&self.core, conn);
                return Ok(Polled { head, survey: None, more });
            }
        }
        let mut survey = lanes::survey(&mut *conn, &self.names).await?;
        let mut more = early.is_some_and(|sequenced| sequenced.more);
        if survey.has_pending && early.is_none() {
            log::Sequenced { head: survey.head, more } = log::sequence(&mut *conn).await?;
        }
        more |= self.until == Until::Idle && survey.has_pending;
        let writing_would_wait = self.core.db.profile.has_one_writer && !self.working.is_empty();
        more |= self.upkeep.run(&self.core, &mut *conn, &survey, writing_would_wait).await?;
        self.connection.keep(&self.core, conn);
        Ok(Polled { head: survey.head, survey: Some(survey), more })
    }

    /// Has the idle workers of the last survey get a connection and begin, while the sequencer waits for the disk.
    /// They claim their lanes once the sender is dropped. Also gives whether that leaves no lane to be started.
    fn start_early(&mut self) -> (watch::Sender<()>, bool) {
        let (sequencing, sequenced) = watch::channel(());
        let mut lanes = std::mem::take(&mut self.known_lanes);
        lanes.retain(|_| self.until == Until::Stopped && !self.core.db.profile.has_one_writer);
        let mut has_started_all = !lanes.is_empty();
        for key in lanes {
            let Some(Slot { job: Some(Job::Lane(worker)), .. }) = self.slots.get_mut(&key) else {
                has_started_all = false;
                continue;
            };
            worker.sequencer = Some(sequenced.clone());
            self.start(key);
        }
        (sequencing, has_started_all)
    }

    /// What a starting loop does once.
    async fn prepare(&mut self) -> Result<()> {
        let (mut conn, _) = self.core.db.acquire_guarded().await?;
        within(10 * DATABASE_TIMEOUT, mend::mend(&self.core, &mut *conn)).await?;
        // Turning `LISTEN` off is how a pooler is declared.
        self.can_guard_sessions = self.core.pacing.listen
            && within(DATABASE_TIMEOUT, async { Ok(handover::can_guard_sessions(&mut *conn).await?) })
                .await?;
        conn.release();
        Ok(())
    }

    /// Starts the workers. Gives whether any lane has work now, and the time until one next will.
    fn assign(&mut self, survey: &Survey) -> (bool, Duration) {
        let now = self.core.now();
        let (mut has_work, mut next_due) = (false, Duration::MAX);
        let mut lowest = vec![survey.head; self.names.len()];
        self.known_lanes.clear();
        for outline in &survey.lanes {
            let Some(index) = self.names.iter().position(|name| *name == outline.subscriber) else {
                continue;
            };
            self.known_lanes.push(JobKey::Lane(index, outline.lane));
            lowest[index] = lowest[index].min(outline.position);
            let wait = outline.next_retry.map_or(Duration::MAX, |due| clock::between(now, due));
            if outline.position >= survey.head && !wait.is_zero() {
                next_due = next_due.min(wait);
                continue;
            }
            let key = JobKey::Lane(
                index,
                if self.subscriptions[index].interest.is_reactor { 0 } else { outline.lane },
            );
            match self.slots.get(&key).and_then(|slot| slot.job.as_ref()) {
                Some(Job::Reactor(reactor)) if !reactor.pause().is_zero() => {
                    next_due = next_due.min(reactor.pause())
                }
                _ => (has_work, next_due) = (true, next_due.min(self.start(key))),
            }
        }
        if let Some(left) = survey.lease_time_left {
            // Its streams are either being handled, or will be free when it has expired.
            (has_work, next_due) =
                (true, next_due.min(clock::between(0, left).max(Duration::from_millis(50))));
        }
        match survey.next_timer.map(|due| clock::between(now, due)) {
            Some(Duration::ZERO) => (has_work, next_due) = (true, next_due.min(self.start(JobKey::Timers))),
            wait => next_due = next_due.min(wait.unwrap_or(Duration::MAX)),
        }
        for (gauge, position) in self.lag.iter().zip(lowest) {
            gauge.set((survey.head - position) as f64);
        }
        (has_work, next_due)
    }

    /// Starts the job unless it is running, or must pause first. Gives the time until it should be tried again.
    fn start(&mut self, key: JobKey) -> Duration {
        let mut slot = self.slots.remove(&key).unwrap_or_else(|| self.new_slot(key));
        let pause = slot.not_before.saturating_duration_since(Instant::now());
        if let Some(mut job) = slot.job.take_if(|_| pause.is_zero()) {
            self.working.spawn(async move {
                let release = job.work().await;
                (key, job, release)
            });
        } else {
            slot.wake.notify_one();
        }
        self.slots.insert(key, slot);
        if pause.is_zero() { Duration::MAX } else { pause }
    }

    fn new_slot(&self, key: JobKey) -> Slot {
        let (core, stop, wake) = (Arc::clone(&self.core), self.stop.clone(), Arc::default());
        let (job, longest_pause) = match key {
            JobKey::Timers => (Job::Timers(core, stop), 50),
            JobKey::Lane(index, lane) => {
                let (subscription, key) = (Arc::clone(&self.subscriptions[index]), self.names[index].clone());
                let job = match &self.subscriptions[index].target {
                    Target::Handlers(handlers, methods) if subscription.interest.is_reactor => {
                        let (handlers, wake) =
                            ((Arc::clone(handlers), Arc::clone(methods)), Arc::clone(&wake));
                        Job::Reactor(Box::new(Reactor::new(core, subscription, key, handlers, wake, stop)))
                    }
                    _ => {
                        let reading =
                            Reading { core, subscription, key, permits: Arc::clone(&self.permits[index]) };
                        Job::Lane(Box::new(Worker::new(reading, lane, self.can_guard_sessions, stop)))
                    }
                };
                (job, 250)
            }
        };
        Slot {
            job: Some(job),
            wake,
            not_before: Instant::now(),
            taken: Backoff::new(Duration::from_millis(4), Duration::from_millis(longest_pause)),
            retries: RetryState::new(),
        }
    }

    /// Takes a job back, and gives whether that got its work done.
    fn take_back(&mut self, (key, job, outcome): (JobKey, Job, Result<Release>)) -> Result<bool> {
        let Some(idle) = self.slots.get_mut(&key) else { return Ok(false) };
        idle.job = Some(job);
        let wait = match outcome {
            Ok(Release::Done) => {
                idle.taken.reset();
                idle.retries = RetryState::new();
                return Ok(true);
            }
            Ok(Release::Taken) => idle.taken.next(),
            Err(error) => idle.retries.wait_after(error, self.until)?,
        };
        idle.not_before = Instant::now() + wait;
        Ok(false)
    }
}

fn crashed(error: tokio::task::JoinError) -> Error {
    Error::Storage(format!("a worker of the loop ended unexpectedly: {error}"))
}
