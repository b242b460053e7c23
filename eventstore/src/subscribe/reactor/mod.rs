//! Reactors: handlers that run outside any transaction, many streams at once.
//!
//! A process claims streams by making them waiting streams under its lease, calls their events from memory,
//! and records the progress in short turns. It reads and plans as a subscriber does.

mod breaker;
mod call;
mod calls;
mod context;
mod hand;
mod turn;

use std::sync::Arc;
use std::time::{Duration, Instant};

use call::Caller;
use calls::{Calls, Tally};
pub use context::ReactorContext;
use hand::{Change, Ending};
use tokio::sync::{Notify, watch};
use turn::{Reply, Request, Turns};

use super::failure::WITHHELD;
use super::handler::Handlers;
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
    /// In the present outage.
    has_backed_off: bool,
    /// Since when turns have been failing.
    failing_since: Option<Instant>,
}

impl Reactor {
    pub(super) fn new(
        core: Arc<Core>,
        subscription: Arc<Subscription>,
        key: String,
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
            turns: Turns::new(Arc::clone(&core), Arc::clone(&subscription), key),
            core,
            subscription,
            wake,
            stop,
            has_more: true,
            next_retry: None,
            is_first_turn: true,
            has_backed_off: false,
            failing_since: None,
        }
    }

    /// How long it still backs off.
    pub(super) fn pause(&self) -> Duration {
        self.calls.pause()
    }

    /// Works until it has nothing in hand, and nothing to claim.
    pub(super) async fn work(&mut self) -> Result<()> {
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
            let must_record =
                self.calls.hand.has_ended() || until_renewal.is_zero() || self.failing_since.is_some();
            if (self.turns.has_lease && must_record) || (has_work && self.calls.room() > 0) {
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
        let streams = if self.is_first_turn { 0 } else { self.calls.room() };
        let Tally { handled, quick_calls } = std::mem::take(&mut self.calls.tally);
        let request = Arc::new(Request {
            changes: self.calls.hand.take_changes(),
            staying: self.calls.hand.active(),
            in_hand: self.failing_since.map(|_| self.calls.hand.streams().cloned().collect()),
            streams,
            calls: 4 * quick_calls,
            outage: self.calls.breaker.outage().map(str::to_owned),
            has_succeeded: handled > 0,
            is_probing: self.calls.breaker.is_open(),
            has_recovered: self.has_backed_off && self.calls.breaker.outage().is_none(),
        });
        match self.calls.beside(self.turns.take(&request)).await {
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
        reply.claimed.into_iter().for_each(|claimed| self.calls.hand.take(claimed, now));
        self.calls.knows_of_outage = reply.outage.is_some() && !request.has_succeeded;
        if std::mem::take(&mut self.is_first_turn)
            && let Some(problem) = reply.outage
        {
            self.calls.breaker.resume(problem);
        }
        self.has_backed_off = (self.has_backed_off && !request.has_recovered) || self.calls.breaker.is_open();
        (self.calls.is_paused, self.calls.deadline) =
            (reply.is_paused, reply.confirmed_at + CALLS_AFTER_TURN);
        (self.has_more, self.next_retry) =
            (reply.has_more, reply.next_retry.filter(|due| *due > now && !reply.is_paused));
    }
}
