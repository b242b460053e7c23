//! The loop: sequences new events, and gives each lane that has work to a worker.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Notify, Semaphore, watch};
use tokio::task::JoinSet;

use super::Backoff;
use super::recovery::Recovery;
use super::register::register;
use super::subscription::Subscription;
pub(crate) use super::worker::DATABASE_PATIENCE;
use super::worker::{Rest, Worker};
use crate::db::faults::within;
use crate::db::lanes::{self, Survey};
use crate::db::{Dialect, log, subscribers};
use crate::store::signals::NOTIFY_GAP;
use crate::store::{Core, clock};
use crate::{Error, Result};

pub(crate) const HEARTBEAT: Duration = Duration::from_secs(10);
/// How long a run that should end by itself bears with a database that keeps failing.
const PATIENCE_UNTIL_IDLE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub(crate) struct Pacing {
    /// The longest time between two looks.
    pub(crate) poll: Duration,
    pub(crate) listen: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Until {
    Stopped,
    Idle,
}

type LaneKey = (usize, u32);

/// A lane between two workers.
struct Resting {
    /// `None` while it is working.
    worker: Option<Worker>,
    not_before: Instant,
    taken: Backoff,
    failing: Trouble,
}

/// A run of failures that pass by themselves.
struct Trouble {
    backoff: Backoff,
    since: Option<Instant>,
}

impl Trouble {
    fn new() -> Self {
        Self { backoff: Backoff::for_outages(), since: None }
    }

    /// How long to wait, or the error if it is not one to wait out.
    fn bear(&mut self, error: Error, until: Until) -> Result<Duration> {
        let is_first = self.since.is_none();
        let lasted = self.since.get_or_insert_with(Instant::now).elapsed();
        match (&error, until) {
            (Error::Broker(_), Until::Stopped) if is_first => {
                tracing::debug!(%error, "the relay waits for the broker")
            }
            (Error::Broker(_), Until::Stopped) => {}
            (_, Until::Idle) if lasted > PATIENCE_UNTIL_IDLE => return Err(error),
            _ if error.passes() => {
                tracing::warn!(%error, "trouble with the database; the loop will try again")
            }
            _ => return Err(error),
        }
        Ok(self.backoff.next())
    }
}

pub(crate) struct Dispatcher {
    core: Arc<Core>,
    subscriptions: Vec<Arc<Subscription>>,
    names: Vec<String>,
    lag: Vec<metrics::Gauge>,
    pacing: Pacing,
    until: Until,
    stop: watch::Receiver<bool>,
    turns: Arc<Semaphore>,
    lanes: HashMap<LaneKey, Resting>,
    /// Dropping the set aborts the workers, and so rolls their transactions back.
    working: JoinSet<(LaneKey, Worker, Result<Rest>)>,
    heartbeat: Instant,
}

impl Dispatcher {
    pub(crate) fn new(
        core: Arc<Core>,
        subscriptions: Vec<Arc<Subscription>>,
        pacing: Pacing,
        until: Until,
        stop: watch::Receiver<bool>,
    ) -> Self {
        let pool = core.db.max_connections as usize;
        let turns = if core.db.dialect == Dialect::Sqlite {
            1
        } else {
            pool.saturating_sub((pool / 4).max(1)).max(1)
        };
        let names: Vec<String> = subscriptions.iter().map(|subscription| subscription.name.clone()).collect();
        Self {
            lag: names
                .iter()
                .map(|name| metrics::gauge!("eventstore_lag_positions", "subscriber" => name.clone()))
                .collect(),
            turns: Arc::new(Semaphore::new(turns.min(Semaphore::MAX_PERMITS))),
            lanes: HashMap::new(),
            working: JoinSet::new(),
            heartbeat: Instant::now(),
            core,
            subscriptions,
            names,
            pacing,
            until,
            stop,
        }
    }

    /// Runs until told to stop or until idle. Batches under way end at their next event, and commit.
    pub(crate) async fn run(mut self) -> Result<()> {
        let mut stop = self.stop.clone();
        tokio::select! {
            outcome = self.dispatch() => outcome?,
            _ = stop.wait_for(|stop| *stop) => {}
        }
        while let Some(joined) = self.working.join_next().await {
            match joined.map_err(crashed)?.2 {
                Err(error) if !error.passes() && !matches!(error, Error::Broker(_)) => return Err(error),
                Err(error) => tracing::debug!(%error, "a batch was left for the next start"),
                Ok(_) => {}
            }
        }
        Ok(())
    }

    async fn dispatch(&mut self) -> Result<()> {
        let mut trouble = Trouble::new();
        for subscription in &self.subscriptions {
            while let Err(error) = within(2 * DATABASE_PATIENCE, register(&self.core, subscription)).await {
                tokio::time::sleep(trouble.bear(error, self.until)?).await;
            }
        }
        let notified = Arc::new(Notify::new());
        let mut listener = JoinSet::new();
        if self.pacing.listen && self.until == Until::Stopped {
            listener.spawn(listen(Arc::clone(&self.core), Arc::clone(&notified)));
        }
        let mut written = self.core.signals.written.subscribe();
        // After any sign of life the looks come quickly, then ever more slowly.
        let mut pause = NOTIFY_GAP;
        let mut expects_pending = false;
        loop {
            while let Some(joined) = self.working.try_join_next() {
                self.rest(joined.map_err(crashed)?)?;
            }
            let was_quiet = self.working.is_empty();
            written.mark_unchanged();
            let (survey, more) = match within(DATABASE_PATIENCE, self.look(expects_pending)).await {
                Ok(found) => found,
                Err(error) => {
                    tokio::time::sleep(trouble.bear(error, self.until)?).await;
                    continue;
                }
            };
            trouble = Trouble::new();
            let (has_work, next_due) = self.assign(&survey);
            if self.until == Until::Idle && was_quiet && !has_work && !more {
                return Ok(());
            }
            expects_pending = more;
            if more || (self.until == Until::Idle && !has_work && self.working.is_empty()) {
                continue;
            }

            pause = if survey.has_pending { NOTIFY_GAP } else { pause };
            let deadline = tokio::time::Instant::now() + pause.min(self.pacing.poll).min(next_due);
            pause = (pause * 2).min(Duration::from_secs(3600));
            let soon = async {
                // The write is not committed yet, so looking at once would find nothing.
                if written.changed().await.is_ok() {
                    tokio::time::sleep(Duration::from_millis(1)).await;
                }
            };
            let mut restart = |from: Duration| pause = from;
            tokio::select! {
                Some(joined) = self.working.join_next() => {
                    if self.rest(joined.map_err(crashed)?)? {
                        restart(NOTIFY_GAP);
                    }
                }
                () = notified.notified() => {
                    expects_pending = true;
                    restart(NOTIFY_GAP);
                }
                () = soon => restart(Duration::from_millis(1)),
                () = tokio::time::sleep_until(deadline) => {}
            }
        }
    }

    /// Also gives whether more events wait for a position than one pass gives one to.
    async fn look(&mut self, expects_pending: bool) -> Result<(Survey, bool)> {
        let (mut conn, _) = self.core.db.acquire_guarded().await?;
        let early = if expects_pending { Some(log::sequence(&mut *conn).await?) } else { None };
        let mut survey = lanes::survey(&mut *conn, &self.names).await?;
        let mut more = early.as_ref().is_some_and(|sequenced| sequenced.more);
        if survey.has_pending && early.is_none() {
            log::Sequenced { head: survey.head, more } = log::sequence(&mut *conn).await?;
        }
        more |= self.until == Until::Idle && survey.has_pending;
        // On SQLite the heartbeat would wait for the write lock, so it lets batches go first.
        let is_free = self.core.db.dialect == Dialect::Postgres
            || self.working.is_empty()
            || self.heartbeat.elapsed() > 2 * HEARTBEAT;
        if self.heartbeat.elapsed() > HEARTBEAT && is_free && !self.names.is_empty() {
            self.heartbeat = Instant::now();
            subscribers::mark_seen(&mut *conn, &self.names, self.core.now()).await?;
        }
        conn.release();
        Ok((survey, more))
    }

    /// Starts the workers. Gives whether any lane has work now, and the time until one next will.
    fn assign(&mut self, survey: &Survey) -> (bool, Duration) {
        let (now, instant) = (self.core.now(), Instant::now());
        let (mut has_work, mut next_due) = (false, Duration::MAX);
        let mut lowest = vec![survey.head; self.names.len()];
        for outline in &survey.lanes {
            let Some(index) = self.names.iter().position(|name| *name == outline.subscriber) else {
                continue;
            };
            lowest[index] = lowest[index].min(outline.position);
            let wait = outline.next_retry.map_or(Duration::MAX, |due| clock::between(now, due));
            if outline.position >= survey.head && !wait.is_zero() {
                next_due = next_due.min(wait);
                continue;
            }
            has_work = true;
            let key = (index, outline.lane);
            let resting = self.lanes.entry(key).or_insert_with(|| Resting {
                worker: Some(Worker {
                    core: Arc::clone(&self.core),
                    subscription: Arc::clone(&self.subscriptions[index]),
                    lane: outline.lane,
                    turns: Arc::clone(&self.turns),
                    stop: self.stop.clone(),
                    recovery: Recovery::default(),
                    owed_pause: Duration::ZERO,
                }),
                not_before: instant,
                taken: Backoff::new(Duration::from_millis(4), Duration::from_millis(250)),
                failing: Trouble::new(),
            });
            if resting.not_before > instant {
                next_due = next_due.min(resting.not_before - instant);
            } else if let Some(mut worker) = resting.worker.take() {
                self.working.spawn(async move {
                    let rest = worker.work().await;
                    (key, worker, rest)
                });
            }
        }
        for (gauge, position) in self.lag.iter().zip(lowest) {
            gauge.set((survey.head - position) as f64);
        }
        (has_work, next_due)
    }

    /// Takes a lane back from its worker, and gives whether that got its work done.
    fn rest(&mut self, (key, worker, outcome): (LaneKey, Worker, Result<Rest>)) -> Result<bool> {
        let Some(resting) = self.lanes.get_mut(&key) else { return Ok(false) };
        resting.worker = Some(worker);
        let wait = match outcome {
            Ok(Rest::Done) => {
                resting.taken.reset();
                resting.failing = Trouble::new();
                return Ok(true);
            }
            Ok(Rest::Taken) => resting.taken.next(),
            Err(error) => resting.failing.bear(error, self.until)?,
        };
        resting.not_before = Instant::now() + wait;
        Ok(false)
    }
}

/// Notifications only save time, so losing them is no more than a warning.
async fn listen(core: Arc<Core>, notified: Arc<Notify>) {
    let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(30));
    loop {
        let (wake, started) = (Arc::clone(&notified), Instant::now());
        if let Err(error) = core.db.listen(Arc::new(move || wake.notify_one())).await {
            tracing::warn!(%error, "not listening for new events; polling until the connection is back");
        }
        if started.elapsed() > Duration::from_secs(30) {
            backoff.reset();
        }
        tokio::time::sleep(backoff.next()).await;
    }
}

fn crashed(error: tokio::task::JoinError) -> Error {
    Error::Storage(format!("a worker of the loop ended unexpectedly: {error}"))
}
