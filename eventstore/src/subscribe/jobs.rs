//! The loop's jobs: starting each when it has work, and waiting before one that has failed starts again.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;

use super::batcher::Release;
use super::lookahead::Reading;
use super::permits::ConnectionPermits;
use super::reactor::Reactor;
use super::run::Target;
use super::subscription::Subscription;
use super::worker::Worker;
use crate::runtime::{Backoff, Core};
use crate::timers::fire::{Fired, Firing};
use crate::{Error, Result};

/// How long a run that should end by itself keeps trying a database that keeps failing.
const UNTIL_IDLE_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Until {
    Stopped,
    Idle,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum JobKey {
    /// The index of a subscription, and one of its lanes.
    Lane(usize, u32),
    Timers,
}

/// What the loop starts when there is work for it.
enum Job {
    Lane(Box<Worker>),
    Reactor(Box<Reactor>),
    Timers(Box<Timers>),
}

struct Timers {
    core: Arc<Core>,
    stop: watch::Receiver<bool>,
    firing: Firing,
    /// The pauses while all that are due wait.
    pauses: Backoff,
    /// After a pass in which all waited.
    pause: Option<Duration>,
}

impl Timers {
    fn new(core: Arc<Core>, stop: watch::Receiver<bool>) -> Self {
        let pauses = Backoff::new(Duration::from_millis(50), Duration::from_secs(1));
        Self { firing: Firing::new(&core), core, stop, pauses, pause: None }
    }

    async fn work(&mut self) -> Result<Release> {
        let (started, stop) = (Instant::now(), &self.stop);
        self.pause = None;
        match self.firing.fire_due(&self.core, || *stop.borrow()).await? {
            Fired::Some => {
                self.pauses.reset();
                return Ok(Release::Done);
            }
            Fired::Locked => {}
            Fired::AllWait => self.pause = Some(self.pauses.next().max(4 * started.elapsed())),
        }
        Ok(Release::Taken)
    }
}

/// Whether a run that ends when idle still has to look at the due timers.
#[derive(Clone, Copy, PartialEq)]
enum DueTimers {
    Unseen,
    /// A pass runs, and no other job has ended since it began. One that has may have set a timer.
    BeingSeen,
    AllWait,
}

impl Job {
    async fn work(&mut self) -> Result<Release> {
        match self {
            Self::Lane(worker) => worker.work().await,
            Self::Reactor(reactor) => reactor.work().await.map(|()| Release::Done),
            Self::Timers(timers) => timers.work().await,
        }
    }
}

/// What the loop must do about a job that has ended.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outcome {
    /// A lane has done all that the loop knew of.
    CaughtUp,
    /// It has done its work, and there may be more.
    Done,
    /// It must pause before it starts again.
    Paused,
}

/// A job between two of its runs.
struct Slot {
    /// `None` while it is working.
    job: Option<Job>,
    /// Tells a reactor that is working of more work.
    wake: Arc<Notify>,
    /// Whether it would have been started, had it not been working.
    is_wanted: bool,
    not_before: Instant,
    taken: Backoff,
    retries: RetryState,
}

/// A run of failures that pass by themselves.
pub(super) struct RetryState {
    backoff: Backoff,
    since: Option<Instant>,
}

impl RetryState {
    pub(super) fn new() -> Self {
        Self { backoff: Backoff::for_outages(), since: None }
    }

    /// How long to wait, or the error if it is not one to wait out.
    pub(super) fn wait_after(&mut self, error: Error, until: Until) -> Result<Duration> {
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

pub(super) struct Jobs {
    core: Arc<Core>,
    subscriptions: Vec<Arc<Subscription>>,
    /// What the subscriptions are stored under, once they are registered.
    pub(super) keys: Vec<String>,
    /// For each subscription.
    permits: Vec<Arc<ConnectionPermits>>,
    pub(super) can_guard_sessions: bool,
    until: Until,
    stop: watch::Receiver<bool>,
    slots: HashMap<JobKey, Slot>,
    due_timers: DueTimers,
    /// Dropping the set aborts the workers, and so rolls their transactions back.
    working: JoinSet<(JobKey, Job, Result<Release>)>,
}

impl Jobs {
    pub(super) fn new(
        core: Arc<Core>,
        subscriptions: Vec<Arc<Subscription>>,
        until: Until,
        stop: watch::Receiver<bool>,
    ) -> Self {
        Self {
            keys: Vec::new(),
            permits: ConnectionPermits::share_out(&core.db, subscriptions.len()),
            can_guard_sessions: false,
            slots: HashMap::new(),
            due_timers: DueTimers::Unseen,
            working: JoinSet::new(),
            core,
            subscriptions,
            until,
            stop,
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.working.is_empty()
    }

    pub(super) fn working(&self) -> usize {
        self.working.len()
    }

    pub(super) fn is_working(&self, key: JobKey) -> bool {
        self.slots.get(&key).is_some_and(|slot| slot.job.is_none())
    }

    /// Whether the due timers wait for something that this run cannot bring about.
    pub(super) fn has_given_up_on_timers(&self) -> bool {
        self.until == Until::Idle && self.due_timers == DueTimers::AllWait
    }

    /// How long a reactor that is not working still backs off.
    pub(super) fn pause(&self, key: JobKey) -> Duration {
        match self.slots.get(&key).and_then(|slot| slot.job.as_ref()) {
            Some(Job::Reactor(reactor)) => reactor.pause(),
            _ => Duration::ZERO,
        }
    }

    /// Has the idle workers of these lanes get a connection and begin, while the sequencer waits for the disk.
    /// They claim their lanes once the sender is dropped. Also gives whether that leaves no lane to be started.
    pub(super) fn start_early(&mut self, lanes: &[JobKey]) -> (watch::Sender<()>, bool) {
        let (sequencing, sequenced) = watch::channel(());
        let mut covers_all = true;
        for &key in lanes {
            let is_reactor =
                matches!(key, JobKey::Lane(index, _) if self.subscriptions[index].interest.is_reactor);
            match self.slots.get_mut(&key) {
                Some(Slot { job: Some(Job::Lane(worker)), .. }) => {
                    worker.sequencer = Some(sequenced.clone());
                    self.start(key);
                }
                // A worker that is busy goes on by itself, unless it ends before the sequencer does.
                Some(slot) if !is_reactor => slot.is_wanted = true,
                _ => covers_all = false,
            }
        }
        (sequencing, covers_all)
    }

    /// Starts the job unless it is running, or must pause first. Gives the time until it should be tried again.
    pub(super) fn start(&mut self, key: JobKey) -> Duration {
        let mut slot = self.slots.remove(&key).unwrap_or_else(|| self.new_slot(key));
        let pause = slot.not_before.saturating_duration_since(Instant::now());
        slot.is_wanted = slot.job.is_none();
        if let Some(mut job) = slot.job.take_if(|_| pause.is_zero()) {
            if key == JobKey::Timers {
                self.due_timers = DueTimers::BeingSeen;
            }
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
            JobKey::Timers => (Job::Timers(Box::new(Timers::new(core, stop))), 50),
            JobKey::Lane(index, lane) => {
                let (subscription, key) = (Arc::clone(&self.subscriptions[index]), self.keys[index].clone());
                let reading = Reading { core, subscription, key, permits: Arc::clone(&self.permits[index]) };
                let job = match &self.subscriptions[index].target {
                    Target::Handlers(handlers, methods) if reading.subscription.interest.is_reactor => {
                        let (handlers, wake) =
                            ((Arc::clone(handlers), Arc::clone(methods)), Arc::clone(&wake));
                        Job::Reactor(Box::new(Reactor::new(reading, handlers, wake, stop)))
                    }
                    _ => Job::Lane(Box::new(Worker::new(reading, lane, self.can_guard_sessions, stop))),
                };
                (job, 250)
            }
        };
        Slot {
            job: Some(job),
            wake,
            is_wanted: false,
            not_before: Instant::now(),
            taken: Backoff::new(Duration::from_millis(4), Duration::from_millis(longest_pause)),
            retries: RetryState::new(),
        }
    }

    fn take_back(&mut self, (key, job, outcome): (JobKey, Job, Result<Release>)) -> Result<Outcome> {
        let Some(idle) = self.slots.get_mut(&key) else { return Ok(Outcome::Paused) };
        let has_caught_up = matches!(job, Job::Lane(_)) && !idle.is_wanted;
        let timers_pause: Option<Duration> = if let Job::Timers(timers) = &job { timers.pause } else { None };
        self.due_timers = match (self.due_timers, timers_pause) {
            (DueTimers::BeingSeen, Some(_)) => DueTimers::AllWait,
            _ => DueTimers::Unseen,
        };
        idle.job = Some(job);
        let wait = match outcome {
            Ok(Release::Done) => {
                idle.taken.reset();
                idle.retries = RetryState::new();
                return Ok(if has_caught_up { Outcome::CaughtUp } else { Outcome::Done });
            }
            Ok(Release::Taken) => timers_pause.unwrap_or_else(|| idle.taken.next()),
            Err(error) => idle.retries.wait_after(error, self.until)?,
        };
        idle.not_before = Instant::now() + wait;
        Ok(Outcome::Paused)
    }

    pub(super) fn take_back_ended(&mut self) -> Result<()> {
        while let Some(joined) = self.working.try_join_next() {
            self.take_back(joined.map_err(crashed)?)?;
        }
        Ok(())
    }

    /// Waits for a job to end. `None` if none is working. Cancelling it loses nothing.
    pub(super) async fn take_back_next(&mut self) -> Option<Result<Outcome>> {
        let joined = self.working.join_next().await?;
        Some(joined.map_err(crashed).and_then(|ended| self.take_back(ended)))
    }

    /// After the signal to stop.
    pub(super) async fn finish(&mut self) -> Result<()> {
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

    pub(super) fn abort(&mut self) {
        self.working.abort_all();
    }
}

fn crashed(error: tokio::task::JoinError) -> Error {
    Error::Storage(format!("a worker of the loop ended unexpectedly: {error}"))
}
