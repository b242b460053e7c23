//! Making a reactor's calls, as many at once and as often as its limits allow.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::{AbortHandle, Id, JoinError, JoinSet};

use super::breaker::{Breaker, Moment};
use super::call::Caller;
use super::hand::{Hand, MoreParts};
use super::pace::Pace;
use crate::db::StreamKey;
use crate::runtime::Core;
use crate::subscribe::failure::{Failure, Kind};
use crate::subscribe::subscription::Subscription;

/// Streams are claimed ahead only for calls that are quicker than this, and only so many.
const QUICK_CALL: Duration = Duration::from_millis(100);
const MOST_AHEAD: usize = 2000;

/// How a call ended, how long it took, and when it ended by the store's clock.
type Ended = (Result<Option<MoreParts>, Failure>, Duration, i64);

/// What has happened since the last turn.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub(super) handled: usize,
    pub(super) has_succeeded: bool,
    pub(super) quick_calls: usize,
}

pub(super) struct Calls {
    core: Arc<Core>,
    subscription: Arc<Subscription>,
    caller: Arc<Caller>,
    stop: watch::Receiver<bool>,
    pub(super) hand: Hand,
    pub(super) breaker: Breaker,
    pub(super) tally: Tally,
    pub(super) is_paused: bool,
    /// Whether some process has reported one.
    pub(super) knows_of_outage: bool,
    /// No call starts after this, unless a turn confirms the lease and records the progress.
    pub(super) deadline: Instant,
    pub(super) pace: Pace,
    /// Dropping the set cuts the calls off.
    running: JoinSet<Ended>,
    streams: HashMap<Id, (StreamKey, AbortHandle)>,
    timer: metrics::Histogram,
}

impl Calls {
    pub(super) fn new(caller: Caller, stop: watch::Receiver<bool>) -> Self {
        let (core, subscription) = (Arc::clone(&caller.core), Arc::clone(&caller.subscription));
        Self {
            hand: Hand::new(subscription.policy.retry),
            breaker: Breaker::new(),
            tally: Tally::default(),
            is_paused: false,
            knows_of_outage: false,
            deadline: Instant::now(),
            pace: Pace::new(
                subscription.policy.call_spacing,
                subscription.policy.is_rate_shared,
                Instant::now(),
            ),
            running: JoinSet::new(),
            streams: HashMap::new(),
            timer: metrics::histogram!("eventstore_handler_seconds", "subscriber" => subscription.name.clone()),
            core,
            subscription,
            caller: Arc::new(caller),
            stop,
        }
    }

    fn now(&self) -> Moment {
        Moment { instant: Instant::now(), micros: self.core.now() }
    }

    pub(super) fn is_stopping(&self) -> bool {
        *self.stop.borrow()
    }

    pub(super) fn is_calling(&self) -> bool {
        !self.running.is_empty()
    }

    /// How long it still backs off.
    pub(super) fn pause(&self) -> Duration {
        self.breaker.pause(self.now())
    }

    /// How many more streams it could start on soon.
    pub(super) fn room(&self) -> usize {
        let (policy, queued) = (self.subscription.policy, self.hand.queued());
        let ahead = if self.hand.has_ample() { 0 } else { (2 * self.tally.quick_calls).min(MOST_AHEAD) };
        let room = (policy.concurrency as usize + ahead).saturating_sub(self.hand.active());
        let allowed = match self.pace.calls_within_horizon(Instant::now()) {
            _ if self.is_stopping() || !self.pause().is_zero() => 0,
            calls if self.breaker.is_open() => calls.min(1),
            calls => calls,
        };
        room.min(allowed.saturating_sub(queued))
    }

    /// Keeps the calls going while it waits for `work`.
    pub(super) async fn beside<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        loop {
            self.start();
            tokio::select! {
                output = &mut work => return output,
                () = self.next_change() => {}
            }
        }
    }

    /// Starts the calls that may start now, and gives back the streams that would wait for long.
    pub(super) fn start(&mut self) {
        let policy = self.subscription.policy;
        while self.hand.queued() > 0 {
            let now = self.now();
            if self.is_stopping() || self.is_paused || !self.breaker.pause(now).is_zero() {
                return self.hand.give_back(true);
            }
            if self.running.len() >= policy.concurrency as usize
                || now.instant > self.deadline
                || !self.pace.may_start(now.instant)
            {
                return;
            }
            let Some((stream, next)) = self.hand.start_call() else { continue };
            self.pace.started(now.instant);
            self.breaker.started(now);

            let caller = Arc::clone(&self.caller);
            let task = self.running.spawn(async move {
                let started = Instant::now();
                (caller.call(next).await, started.elapsed(), caller.core.now())
            });
            self.streams.insert(task.id(), (stream, task));
        }
    }

    /// Waits until a call has ended, or the rate limit lets the next one start. Cancelling it loses nothing.
    pub(super) async fn next_change(&mut self) {
        let is_limited = self.hand.queued() > 0 && self.pace.next_start > Instant::now();
        let mut joined = tokio::select! {
            Some(joined) = self.running.join_next_with_id() => Some(joined),
            () = tokio::time::sleep_until(self.pace.next_start.into()), if is_limited => None,
            else => std::future::pending().await,
        };
        while let Some(one) = joined {
            self.ended(one);
            joined = self.running.try_join_next_with_id();
        }
    }

    fn ended(&mut self, joined: Result<(Id, Ended), JoinError>) {
        let (id, (outcome, took, ended_at)) = joined.unwrap_or_else(|error| {
            (
                error.id(),
                (
                    Err(Failure::new(Kind::Handler, format!("the handler was cut off: {error}"))),
                    Duration::ZERO,
                    self.core.now(),
                ),
            )
        });
        // A call that was abandoned has no stream any more.
        let Some((stream, _)) = self.streams.remove(&id) else { return };
        let now = self.now();
        self.timer.record(took);
        self.tally.quick_calls += usize::from(took < QUICK_CALL);
        let failing_since = self.hand.failing_since(&stream);
        let failure = match outcome {
            Ok(more) => {
                self.tally.handled += usize::from(more.is_none());
                self.tally.has_succeeded = true;
                self.breaker.succeeded(failing_since.is_some(), now);
                return self.hand.succeeded(stream, more, now.micros);
            }
            Err(failure) => failure,
        };
        let mut outage = None;
        match failure.kind {
            Kind::Handler => {
                let least_wait = self.breaker.failed(&stream, failing_since, failure.public_reason(), now);
                outage = (self.knows_of_outage || self.breaker.outage().is_some()).then_some(least_wait);
            }
            Kind::PutOff(_) => self.breaker.put_off(),
            Kind::Permanent | Kind::TooNew | Kind::Database => {}
        }
        self.hand.failed(&stream, &failure, outage, ended_at);
    }

    /// Forgets the streams that are no longer this process's, and cuts their calls off.
    pub(super) fn keep_only(&mut self, is_own: impl Fn(&StreamKey) -> bool) {
        let lost: Vec<StreamKey> = self.hand.streams().filter(|stream| !is_own(stream)).cloned().collect();
        if !lost.is_empty() {
            tracing::warn!(
                reactor = self.subscription.name,
                streams = lost.len(),
                "streams were taken from this process; their last calls may be repeated"
            );
            self.hand.forget(&lost);
            self.streams.extract_if(|_, (stream, _)| !is_own(stream)).for_each(|(_, (_, task))| task.abort());
        }
    }
}
