//! Telling an outage from bad events or a tenant that is down, and backing off while it lasts. No I/O.
//!
//! It makes two decisions. To park nothing is cheap, so a few failing streams are enough: each raises a score by
//! one, and each success lowers it by ten. An event that has failed since before the last success does not count,
//! and is left to use up its attempts.
//!
//! To hold back events that were never tried hurts healthy streams, so that takes a long run of first calls that
//! fail. Each success lengthens the run. Retries that fail only slow themselves down.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::db::StreamKey;
use crate::runtime::{Backoff, clock};

/// From this score on, nothing is parked.
const OUTAGE: u32 = 5;
const HIGHEST: u32 = 30;
const SUCCESS: u32 = 10;
/// After this many failures in a row during an outage, retries are slowed down.
const SLOW_RETRIES: u32 = 20;
/// How many first calls may fail before only probes are made: at least, more for each success, and at most.
const LEAST_CREDIT: u32 = 64;
const CREDIT_FOR_SUCCESS: u32 = 20;
const MOST_CREDIT: u32 = 1000;

/// A moment by both clocks. A pause ends by either, so that neither a test's clock nor a wrong one prolongs it.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub(super) instant: Instant,
    pub(super) micros: i64,
}

/// Whether the failed streams are owed their attempts back.
#[derive(Clone, Copy, PartialEq)]
enum Recovery {
    NotNeeded,
    /// Calls were held back. The success of a new event alone may be another tenant's, and does not end this.
    Awaited,
    Seen,
}

pub(super) struct Breaker {
    score: u32,
    /// The streams that have raised the score since the last success.
    counted: HashSet<StreamKey>,
    failures_in_a_row: u32,
    last_success: Option<i64>,
    problem: String,
    credit: u32,
    pauses: Backoff,
    next_probe: Option<Moment>,
    /// Since it opened.
    pub(super) has_probed: bool,
    retry_delays: Backoff,
    recovery: Recovery,
}

impl Breaker {
    pub(super) fn new() -> Self {
        Self {
            score: 0,
            counted: HashSet::new(),
            failures_in_a_row: 0,
            last_success: None,
            problem: String::new(),
            credit: LEAST_CREDIT,
            pauses: Backoff::new(Duration::from_millis(500), Duration::from_secs(4)),
            next_probe: None,
            has_probed: false,
            retry_delays: Backoff::new(Duration::from_millis(250), Duration::from_secs(15)),
            recovery: Recovery::NotNeeded,
        }
    }

    /// For a process that starts during an outage.
    pub(super) fn resume(&mut self, problem: String) {
        (self.score, self.credit, self.problem, self.recovery) = (SUCCESS, 0, problem, Recovery::Awaited);
    }

    /// What status says during an outage.
    pub(super) fn outage(&self) -> Option<&str> {
        (self.score >= OUTAGE).then_some(&self.problem)
    }

    /// Whether only probes are made.
    pub(super) fn is_open(&self) -> bool {
        self.credit == 0 && self.score >= OUTAGE
    }

    /// Whether the failed streams should get their attempts back, and be tried at once.
    pub(super) fn has_recovered(&self) -> bool {
        self.recovery == Recovery::Seen && self.outage().is_none()
    }

    /// Once they have.
    pub(super) fn forgiven(&mut self) {
        if self.recovery == Recovery::Seen {
            self.recovery = Recovery::NotNeeded;
        }
    }

    /// How long until the next call may start.
    pub(super) fn pause(&self, now: Moment) -> Duration {
        let left = |probe: Moment| {
            probe.instant.saturating_duration_since(now.instant).min(clock::between(now.micros, probe.micros))
        };
        self.next_probe.filter(|_| self.is_open()).map_or(Duration::ZERO, left)
    }

    pub(super) fn started(&mut self, now: Moment) {
        self.has_probed = self.is_open();
        self.pause_from(now);
    }

    fn pause_from(&mut self, now: Moment) {
        if self.is_open() {
            let pause = self.pauses.next();
            self.next_probe =
                Some(Moment { instant: now.instant + pause, micros: now.micros + clock::micros(pause) });
        }
    }

    pub(super) fn succeeded(&mut self, had_failed: bool, now: Moment) {
        if self.recovery == Recovery::Awaited && (had_failed || self.is_open()) {
            self.recovery = Recovery::Seen;
        }
        self.score = self.score.saturating_sub(SUCCESS);
        self.credit = (self.credit + CREDIT_FOR_SUCCESS).clamp(LEAST_CREDIT, MOST_CREDIT);
        (self.failures_in_a_row, self.last_success, self.next_probe) = (0, Some(now.micros), None);
        self.has_probed = false;
        self.counted.clear();
        self.pauses.reset();
        self.retry_delays.reset();
    }

    /// A handler that asks to wait has chosen its own pause, and says nothing about an outage.
    pub(super) fn put_off(&mut self) {
        self.next_probe = None;
    }

    /// `failing_since` is when the event first failed, if this is not the first time.
    /// Gives the least time that the event must wait.
    pub(super) fn failed(
        &mut self,
        stream: &StreamKey,
        failing_since: Option<i64>,
        reason: &str,
        now: Moment,
    ) -> Duration {
        let is_news = failing_since.is_none() || failing_since > self.last_success;
        if is_news && self.score < HIGHEST && self.counted.insert(stream.clone()) {
            self.score += 1;
        }
        if failing_since.is_none() {
            self.credit = self.credit.saturating_sub(1);
            // The next untried event may be a healthy one.
            self.pauses.reset();
        }
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        self.problem = crate::text::storable(&format!(
            "nearly every call fails, so it parks nothing and backs off: {reason}"
        ));
        if self.next_probe.is_none() {
            self.pause_from(now);
        }
        let slows_retries = self.score >= OUTAGE && self.failures_in_a_row >= SLOW_RETRIES;
        if slows_retries || self.is_open() {
            self.recovery = Recovery::Awaited;
        }
        if slows_retries && !self.is_open() { self.retry_delays.next() } else { Duration::ZERO }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(micros: i64) -> Moment {
        Moment { instant: Instant::now(), micros }
    }

    fn fail(breaker: &mut Breaker, stream: u32, failing_since: Option<i64>) -> Duration {
        breaker.failed(&StreamKey::new("order", stream.to_string()), failing_since, "down", at(100))
    }

    #[test]
    fn it_opens_when_nearly_all_first_calls_fail_and_not_when_five_in_six_do() {
        for (one_success_in, opens) in [(2, false), (6, false), (500, true)] {
            let (mut breaker, mut random, mut open) = (Breaker::new(), fastrand::Rng::with_seed(1), 0);
            for call in 0..2000 {
                if random.u32(..one_success_in) == 0 {
                    breaker.succeeded(false, at(0));
                } else {
                    fail(&mut breaker, call, None);
                }
                open += u32::from(breaker.is_open());
            }
            assert!(if opens { open > 1000 } else { open == 0 }, "open for {open} calls");
        }
    }

    #[test]
    fn retries_of_a_few_streams_or_of_events_older_than_a_success_are_no_outage() {
        let mut breaker = Breaker::new();
        assert!((0..100).all(|call| fail(&mut breaker, call % 4, Some(1)).is_zero()));
        assert_eq!(breaker.outage(), None);
        breaker.succeeded(false, at(50));
        assert!((0..100).all(|call| fail(&mut breaker, call, Some(1)).is_zero()));
        assert_eq!(breaker.outage(), None);
    }

    #[test]
    fn retries_slow_only_themselves_down_and_are_forgiven_when_one_succeeds() {
        let mut breaker = Breaker::new();
        let delays = Vec::from_iter((0..1000).map(|call| fail(&mut breaker, call % 8, Some(1))));
        assert!(delays[0].is_zero() && delays[999] > Duration::from_secs(5) && !breaker.is_open());
        breaker.succeeded(false, at(100));
        assert!(!breaker.has_recovered());
        breaker.succeeded(true, at(100));
        assert!(breaker.has_recovered());
    }

    #[test]
    fn the_pause_between_probes_grows_and_one_success_ends_it() {
        let mut breaker = Breaker::new();
        for call in 0..LEAST_CREDIT {
            fail(&mut breaker, call, None);
        }
        assert!(!breaker.pause(at(100)).is_zero() && breaker.pause(at(600_000)).is_zero());
        (0..10).for_each(|_| breaker.started(at(100)));
        assert!(breaker.pause(at(100)) > Duration::from_secs(1));
        breaker.succeeded(false, at(100));
        assert!(!breaker.is_open() && breaker.pause(at(100)).is_zero());
    }
}
