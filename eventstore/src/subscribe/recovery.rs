//! What a lane remembers between transactions, so that it can pin a failure on one event.
//!
//! Handlers run without savepoints, and a failure rolls back the whole batch. If the event is known,
//! the next batch runs up to it and stalls its stream. If not, batches are halved until it is.

use std::time::Duration;

use super::Retry;
use crate::db::stalls::{Stall, State};
use crate::store::{Recorded, clock};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// Uses up an attempt.
    Handler,
    Permanent,
    /// The event is of a version that this program does not know.
    TooNew,
    /// A deadlock, a lost connection or the like. Uses up no attempt.
    Database,
}

#[derive(Clone, Debug)]
pub(super) struct Failure {
    pub(super) kind: Kind,
    pub(super) reason: String,
}

/// The events of a batch that may be to blame.
#[derive(Clone, Copy, Debug)]
pub(super) struct Suspects {
    /// The position of the last one.
    pub(super) last: i64,
    /// How many events of the batch lead up to and include it.
    pub(super) span: u32,
    /// Whether it can only be that one.
    pub(super) is_certain: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Source {
    #[default]
    Log,
    Stalled,
}

#[derive(Debug, Default)]
pub(super) struct Recovery {
    /// The lane's revision that all this holds for.
    revision: i64,
    /// For each source, so that failing streams do not shrink the batches of the others.
    limits: [Option<u32>; 2],
    /// How much longer stalled streams have had the lane than the log has.
    owed_to_log: Duration,
    /// An event that has failed, and whose stream is to be stalled when a batch reaches it.
    verdict: Option<(i64, Failure)>,
    /// The culprit is at or before this position, so batches do not grow until it is passed.
    searching_until: Option<i64>,
    /// Batches to commit before they grow again. Large batches are what makes lanes deadlock.
    calm_for: u32,
    database_failures: u32,
    last_source: Source,
}

impl Recovery {
    /// What was learnt is void once someone else has changed the lane.
    pub(super) fn resume(&mut self, revision: i64) {
        if self.revision != revision {
            *self = Self {
                revision,
                limits: self.limits,
                owed_to_log: self.owed_to_log,
                calm_for: self.calm_for,
                last_source: self.last_source,
                ..Self::default()
            };
        }
    }

    /// For the source that was chosen last.
    pub(super) fn limit(&self, batch: u32) -> u32 {
        self.limits[self.last_source as usize].unwrap_or(batch).min(batch)
    }

    fn set_limit(&mut self, limit: Option<u32>) {
        self.limits[self.last_source as usize] = limit;
    }

    /// Charges the time of a batch to its source.
    pub(super) fn spent(&mut self, time: Duration) {
        self.owed_to_log = match self.last_source {
            Source::Log => self.owed_to_log.saturating_sub(time),
            Source::Stalled => self.owed_to_log + time,
        };
    }

    /// Whether a failure is pinned on an event, and not yet stored.
    pub(super) fn has_verdict(&self) -> bool {
        self.verdict.is_some()
    }

    /// With both kinds of work at hand they take turns, in which the log gets at least half of the time.
    /// A failure is traced to its end first.
    pub(super) fn choose(&mut self, has_log: bool, has_stalled: bool) -> Source {
        let is_tracing =
            self.verdict.is_some() || self.searching_until.is_some() || self.database_failures > 0;
        if !has_log {
            self.owed_to_log = Duration::ZERO;
        }
        self.last_source = match (has_log, has_stalled, self.last_source) {
            (true, true, last) if is_tracing => last,
            (true, ..) if !self.owed_to_log.is_zero() => Source::Log,
            (true, true, Source::Log) | (false, ..) => Source::Stalled,
            _ => Source::Log,
        };
        self.last_source
    }

    pub(super) fn verdict_on(&self, position: i64) -> Option<&Failure> {
        self.verdict.as_ref().filter(|(failed, _)| *failed == position).map(|(_, failure)| failure)
    }

    pub(super) fn failed(&mut self, suspects: Suspects, failure: Failure) {
        let Suspects { last, span, is_certain } = suspects;
        self.verdict = None;
        if failure.kind == Kind::Database {
            self.database_failures += 1;
            self.calm_for = 50;
            // Only an event that meets such trouble again and again is set aside. A stalled one has been.
            if (self.database_failures < 4 && self.last_source == Source::Log) || !is_certain {
                self.set_limit(Some((span / 4).max(1)));
                return;
            }
        }
        if is_certain {
            self.set_limit(Some(span));
            self.verdict = Some((last, failure));
        } else {
            self.set_limit(Some((span / 2).max(1)));
            self.searching_until = Some(last);
        }
    }

    /// After a commit that got as far as `reached`, or `None` if its source is exhausted.
    pub(super) fn committed(&mut self, reached: Option<i64>, stalled_a_stream: bool) {
        self.revision += 1;
        self.database_failures = 0;
        let is_behind = |position: i64| stalled_a_stream || reached.is_none_or(|reached| reached >= position);
        self.verdict.take_if(|(position, _)| is_behind(*position));
        self.searching_until.take_if(|position| is_behind(*position));
        self.calm_for = self.calm_for.saturating_sub(1);
        if !stalled_a_stream && self.verdict.is_none() && self.searching_until.is_none() && self.calm_for == 0
        {
            self.set_limit(self.limits[self.last_source as usize].and_then(|limit| limit.checked_mul(2)));
        }
    }
}

impl Failure {
    /// The state of the event's stream after this failure. `before` is its stall, if it had one.
    pub(super) fn stall(&self, event: &Recorded, before: Option<&Stall>, retry: Retry, now: i64) -> Stall {
        let before = before.filter(|stall| stall.sequence == event.sequence() && stall.state != State::Ready);
        let (used, since) = before.map_or((0, now), |stall| (stall.attempts, stall.since));
        // The column is a signed 32-bit one.
        let one_more = (used + 1).min(i32::MAX as u32);
        let patient = (clock::between(since, now) / 2).clamp(Duration::from_secs(1), Duration::from_secs(60));
        let (state, attempts, delay) = match (self.kind, retry.delay(one_more)) {
            (Kind::Handler, Some(delay)) => (State::Retrying, one_more, Some(delay)),
            (Kind::Handler | Kind::Permanent, _) => (State::Parked, one_more, None),
            (Kind::TooNew, _) => (State::Upgrade, used, Some(patient)),
            (Kind::Database, _) => (State::Retrying, used, Some(patient)),
        };
        Stall {
            stream: event.stream().clone(),
            sequence: event.sequence(),
            position: event.position().unwrap_or_default(),
            state,
            attempts,
            since,
            retry_at: delay.map(|delay| now + clock::micros(delay)),
            reason: crate::text::storable(&self.reason),
        }
    }
}
