//! Reactors: handlers that run outside any transaction, many streams at once.
//!
//! A process claims streams by making them waiting streams under its lease, calls their events from memory,
//! and records the progress in short turns. It reads and plans as a subscriber does.

mod breaker;
mod call;
mod calls;
mod context;
mod hand;
mod keeper;
mod pace;
mod suspects;
mod turn;

use std::sync::Arc;
use std::time::{Duration, Instant};

use call::Caller;
use calls::{Calls, Tally};
pub use context::ReactorContext;
use hand::{Change, Ending};
use suspects::{Admission, Company};
use tokio::sync::{Notify, watch};
use turn::{Probe, Reply, Request, Turns};

use super::failure::WITHHELD;
use super::handler::Handlers;
use super::lookahead::Reading;
use super::methods::Methods;
use super::record::report;
use super::subscription::Subscription;
use crate::db::waiting::WaitingStream;
use crate::runtime::{Backoff, Core, clock};
use crate::{Error, Result};

/// The longest time between two turns while streams are in hand, and so about what a kill repeats.
const TURN_INTERVAL: Duration = Duration::from_millis(300);
/// For how long after a turn calls may start. It is well within the lease.
const CALLS_AFTER_TURN: Duration = Duration::from_secs(1);
/// How long a shutdown tries to record the last calls.
const SHUTDOWN_PATIENCE: Duration = Duration::from_secs(10);
/// How often a reactor that has work and no room looks whether a pause has ended.
const PAUSE_CHECK: Duration = Duration::from_millis(50);

pub(super) struct Reactor {
    core: Arc<Core>,
    subscription: Arc<Subscription>,
    /// The loop's sign that there is work.
    wake: Arc<Notify>,
    stop: watch::Receiver<bool>,
    calls: Calls,
    turns: Turns,
    has_more: bool,
    next_retry: Option<i64>,
    is_first_turn: bool,
    company: Company,
    last_turn_took: Duration,
    /// Since when turns have been failing.
    failing_since: Option<Instant>,
}

impl Reactor {
    pub(super) fn new(
        Reading { core, subscription, key, permits }: Reading,
        (handlers, methods): (Arc<dyn Handlers>, Arc<Methods>),
        wake: Arc<Notify>,
        stop: watch::Receiver<bool>,
    ) -> Self {
        Self {
            calls: Calls::new(
                Caller {
                    core: Arc::clone(&core),
                    subscription: Arc::clone(&subscription),
                    key: key.as_str().into(),
                    handlers,
                    methods,
                },
                stop.clone(),
            ),
            turns: Turns::new(Reading {
                core: Arc::clone(&core),
                subscription: Arc::clone(&subscription),
                key,
                permits,
            }),
            core,
            subscription,
            wake,
            stop,
            has_more: true,
            next_retry: None,
            is_first_turn: true,
            company: Company::default(),
            last_turn_took: Duration::ZERO,
            failing_since: None,
        }
    }

    /// How long it still backs off.
    pub(super) fn pause(&self) -> Duration {
        self.calls.pause()
    }

    /// Works until it has nothing in hand, and nothing to claim.
    pub(super) async fn work(&mut self) -> Result<()> {
        let keeper = Arc::clone(&self.turns.keeper);
        let outcome = tokio::select! {
            outcome = self.take_turns() => outcome,
            never = keeper.run() => match never {},
        };
        self.company = Company::default();
        outcome
    }

    /// How many more streams it may claim.
    fn room(&self) -> usize {
        let may_claim = !self.turns.has_lease || self.company.may_claim_more(&self.core.isolation);
        if may_claim { self.calls.room() } else { 0 }
    }

    async fn take_turns(&mut self) -> Result<()> {
        // Short enough to renew a doubted lease.
        let mut backoff = Backoff::new(Duration::from_millis(20), Duration::from_millis(400));
        let mut last_turn = Instant::now();
        self.has_more = true;
        while self.until_turn_is_due(last_turn).await {
            last_turn = Instant::now();
            let Err(error) = self.turn().await else {
                self.failing_since = None;
                backoff.reset();
                continue;
            };
            let is_first = self.failing_since.is_none();
            let lasted = self.failing_since.get_or_insert_with(Instant::now).elapsed();
            if !error.is_transient() || !self.turns.has_lease {
                return Err(error);
            }
            if self.calls.is_stopping() && !self.calls.is_calling() && lasted > SHUTDOWN_PATIENCE {
                return Err(Error::Storage(format!(
                    "`{}` has stopped without recording its last calls, which may be repeated: {error}",
                    self.subscription.name
                )));
            }
            if is_first {
                tracing::warn!(reactor = self.subscription.name, %error, "trouble with the database; no more calls start until it passes");
            }
            self.calls.beside(tokio::time::sleep(backoff.next())).await;
        }
        Ok(())
    }

    /// Gives `false` if there is nothing left to take a turn for.
    async fn until_turn_is_due(&mut self, last_turn: Instant) -> bool {
        loop {
            self.calls.start();
            let until_retry =
                self.next_retry.map_or(Duration::MAX, |due| clock::between(self.core.now(), due));
            let has_work = (self.has_more || until_retry.is_zero()) && !self.calls.is_stopping();
            let until_renewal = TURN_INTERVAL.saturating_sub(last_turn.elapsed());
            let needs_window = self.calls.hand.queued() > 0 && self.calls.pace.needs_window(Instant::now());
            let must_record = self.calls.hand.has_ended()
                || until_renewal.is_zero()
                || self.failing_since.is_some()
                || needs_window;
            if (self.turns.has_lease && must_record) || (has_work && self.room() > 0) {
                return true;
            }
            let can_start = has_work && self.pause().is_zero();
            if !self.turns.has_lease && !can_start {
                return false;
            }
            let wait = match (has_work, self.turns.has_lease) {
                (true, false) => PAUSE_CHECK,
                (true, true) => PAUSE_CHECK.min(until_renewal),
                (false, _) => until_retry.max(Duration::from_millis(1)).min(until_renewal),
            };
            let is_stopping = self.calls.is_stopping();
            tokio::select! {
                () = self.calls.next_change() => {}
                () = self.wake.notified(), if !self.has_more => self.has_more = true,
                Ok(()) = self.stop.changed(), if !is_stopping => {}
                () = tokio::time::sleep(wait) => {}
            }
        }
    }

    async fn turn(&mut self) -> Result<()> {
        self.calls.hand.give_back(false);
        // The first only learns whether there is an outage.
        let claims = !self.is_first_turn && self.room() > 0;
        let is_alone = claims && self.calls.beside(self.company.enter(&self.core.isolation)).await;
        let streams = self.calls.room().min(match (claims, is_alone) {
            (false, _) => 0,
            (true, true) => 1,
            (true, false) => usize::MAX,
        });
        let Tally { handled, has_succeeded, quick_calls } = std::mem::take(&mut self.calls.tally);
        let (Calls { breaker, pace, hand, .. }, started) = (&mut self.calls, Instant::now());
        let request = Arc::new(Request {
            changes: hand.take_changes(),
            staying: hand.active(),
            in_hand: self.failing_since.map(|_| hand.streams().cloned().collect()),
            streams,
            calls: 4 * quick_calls,
            outage: breaker.outage().map(str::to_owned),
            has_succeeded,
            probe: breaker.is_open().then_some(if breaker.has_probed {
                Probe::Further
            } else {
                Probe::First
            }),
            has_recovered: breaker.has_recovered(),
            suspects: Admission {
                room: (self.subscription.policy.concurrency as usize).saturating_sub(hand.suspects()),
                is_alone,
            },
            window: pace.needs_window(started).then(|| pace.window_length(self.last_turn_took)),
            has_queued: hand.queued() > 0,
            is_first: self.is_first_turn,
        });
        let outcome = self.calls.beside(self.turns.take(&request)).await;
        self.last_turn_took = started.elapsed();
        match outcome {
            Ok(reply) => {
                let failed = request.changes.iter().filter(|change| change.ending == Some(Ending::Failed));
                let public = |change: &Change| match change.exposure.is_none() {
                    true => change.entry.clone(),
                    false => WaitingStream { reason: WITHHELD.to_owned(), ..change.entry.clone() },
                };
                report(&self.subscription.name, handled, &Vec::from_iter(failed.map(public)));
                self.apply(&request, reply);
                Ok(())
            }
            Err(error) => {
                self.calls.hand.keep_changed(&request.changes);
                self.calls.tally.handled += handled;
                self.calls.tally.has_succeeded |= has_succeeded;
                self.company.update(&self.calls.hand, None, false);
                Err(error)
            }
        }
    }

    fn apply(&mut self, request: &Request, reply: Reply) {
        let ended = request.changes.iter().filter(|change| change.ending.is_some());
        self.calls.hand.forget(ended.map(|change| &change.entry.stream));
        if let Some(leased) = reply.leased {
            self.calls.keep_only(|stream| leased.contains(stream));
        }
        let now = self.core.now();
        let has_claimed = !reply.claimed.is_empty();
        let suspect =
            reply.claimed.first().filter(|_| request.suspects.is_alone).map(|one| one.entry.stream.clone());
        reply.claimed.into_iter().for_each(|claimed| self.calls.hand.take(claimed, now));
        self.company.update(&self.calls.hand, suspect, reply.needs_isolation);
        // The next suspect must wait for the one that runs, and asking again would only find it again.
        let is_stuck = reply.needs_isolation && self.company.runs_a_suspect() && !has_claimed;
        if let Some(window) = reply.window {
            self.calls.pace.answered(window);
        }
        self.calls.knows_of_outage = reply.outage.is_some() && !request.has_succeeded;
        if std::mem::take(&mut self.is_first_turn)
            && let Some(problem) = reply.outage
        {
            self.calls.breaker.resume(problem);
        }
        if request.has_recovered {
            self.calls.breaker.forgiven();
        }
        (self.calls.is_paused, self.calls.deadline) =
            (reply.is_paused, reply.confirmed_at + CALLS_AFTER_TURN);
        (self.has_more, self.next_retry) =
            (reply.has_more && !is_stuck, reply.next_retry.filter(|due| *due > now && !reply.is_paused));
    }
}
