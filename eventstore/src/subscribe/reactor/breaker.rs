//! Telling an outage from a few bad events, and backing off while it lasts. No I/O.
//!
//! Each stream that newly fails raises a score by one, and each success lowers it by ten. So the score
//! climbs only while more than nine calls in ten fail. An event that has failed since before the last
//! success says nothing about an outage, and is left to use up its attempts.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use crate::db::StreamKey;
use crate::runtime::{Backoff, clock};

/// From this score on, nothing is parked.
const OUTAGE: u32 = 5;
/// From this score on, or after as many failures in a row during an outage, only probes are made.
const OPEN: u32 = 20;
const HIGHEST: u32 = 30;
const SUCCESS: u32 = 10;

/// A moment by both clocks. A pause ends by either, so that neither a test's clock nor a wrong one prolongs it.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub(super) instant: Instant,
    pub(super) micros: i64,
}

pub(super) struct Breaker {
    score: u32,
    /// The streams that have raised the score since the last success.
    counted: HashSet<StreamKey>,
    failures_in_a_row: u32,
    last_success: Option<i64>,
    problem: String,
    pauses: Backoff,
    next_probe: Option<Moment>,
}

impl Breaker {
    pub(super) fn new() -> Self {
        Self {
            score: 0,
            counted: HashSet::new(),
            failures_in_a_row: 0,
            last_success: None,
            problem: String::new(),
            pauses: Backoff::new(Duration::from_millis(250), Duration::from_secs(15)),
            next_probe: None,
        }
    }

    /// For a process that starts during an outage.
    pub(super) fn resume(&mut self, problem: String) {
        (self.score, self.failures_in_a_row, self.problem) = (SUCCESS, OPEN, problem);
    }

    /// What status says during an outage.
    pub(super) fn outage(&self) -> Option<&str> {
        (self.score >= OUTAGE).then_some(&self.problem)
    }

    pub(super) fn is_open(&self) -> bool {
        self.score >= OPEN || (self.score >= OUTAGE && self.failures_in_a_row >= OPEN)
    }

    /// How long until the next call may start.
    pub(super) fn pause(&self, now: Moment) -> Duration {
        let left = |probe: Moment| {
            probe.instant.saturating_duration_since(now.instant).min(clock::between(now.micros, probe.micros))
        };
        self.next_probe.filter(|_| self.is_open()).map_or(Duration::ZERO, left)
    }

    pub(super) fn started(&mut self, now: Moment) {
        if self.is_open() {
            let pause = self.pauses.next();
            self.next_probe =
                Some(Moment { instant: now.instant + pause, micros: now.micros + clock::micros(pause) });
        }
    }

    pub(super) fn succeeded(&mut self, now: Moment) {
        self.score = self.score.saturating_sub(SUCCESS);
        (self.failures_in_a_row, self.last_success, self.next_probe) = (0, Some(now.micros), None);
        self.counted.clear();
        self.pauses.reset();
    }

    /// `failing_since` is when the event first failed, if this is not the first time.
    pub(super) fn failed(
        &mut self,
        stream: &StreamKey,
        failing_since: Option<i64>,
        reason: &str,
        now: Moment,
    ) {
        let is_news = failing_since.is_none() || failing_since > self.last_success;
        if is_news && self.score < HIGHEST && self.counted.insert(stream.clone()) {
            self.score += 1;
        }
        self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
        self.problem = crate::text::storable(&format!(
            "nearly every call fails, so it parks nothing and backs off: {reason}"
        ));
        if self.next_probe.is_none() {
            self.started(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(micros: i64) -> Moment {
        Moment { instant: Instant::now(), micros }
    }

    fn fail(breaker: &mut Breaker, stream: u32, failing_since: Option<i64>) {
        breaker.failed(&StreamKey::new("order", stream.to_string()), failing_since, "down", at(100));
    }

    #[test]
    fn it_opens_when_nineteen_calls_in_twenty_fail_and_not_when_half_do() {
        for (one_success_in, opens) in [(2, false), (20, true)] {
            let (mut breaker, mut random, mut open) = (Breaker::new(), fastrand::Rng::with_seed(1), 0);
            for call in 0..2000 {
                if random.u32(..one_success_in) == 0 {
                    breaker.succeeded(at(0))
                } else {
                    fail(&mut breaker, call, None)
                }
                open += u32::from(breaker.is_open());
            }
            assert!(if opens { open > 1000 } else { open == 0 }, "open for {open} calls");
        }
    }

    #[test]
    fn retries_of_a_few_streams_or_of_events_older_than_a_success_are_no_outage() {
        let mut breaker = Breaker::new();
        (0..100).for_each(|call| fail(&mut breaker, call % 4, Some(1)));
        assert_eq!(breaker.outage(), None);
        breaker.succeeded(at(50));
        (0..100).for_each(|call| fail(&mut breaker, call, Some(1)));
        assert_eq!(breaker.outage(), None);
    }

    #[test]
    fn the_pause_between_probes_grows_and_one_success_ends_it() {
        let mut breaker = Breaker::new();
        (0..OPEN).for_each(|call| fail(&mut breaker, call % OUTAGE, None));
        assert!(!breaker.pause(at(100)).is_zero() && breaker.pause(at(300_000)).is_zero());
        (0..10).for_each(|_| breaker.started(at(100)));
        assert!(breaker.pause(at(100)) > Duration::from_secs(5));
        breaker.succeeded(at(100));
        assert!(breaker.outage().is_none() && breaker.pause(at(100)).is_zero());
    }
}
