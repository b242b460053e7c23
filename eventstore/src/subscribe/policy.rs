//! How often and how patiently a subscriber tries.

use std::time::Duration;

use crate::runtime::backoff::{doubled, jittered};

/// When a failed event is tried again, and how often before its stream is parked.
///
/// The default is exponential, from half a second to ten minutes, with 15 attempts: about half an hour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retry {
    first: Duration,
    longest: Duration,
    attempts: u32,
    jitter: bool,
}

impl Retry {
    /// The same `delay` each time. `attempts` counts the first try, so 1 parks at the first failure.
    pub const fn fixed(delay: Duration, attempts: u32) -> Self {
        Self { first: delay, longest: delay, attempts, jitter: false }
    }

    /// A delay that doubles from `first` up to `longest`, each shortened at random by up to a half.
    pub const fn exponential(first: Duration, longest: Duration, attempts: u32) -> Self {
        Self { first, longest, attempts, jitter: true }
    }

    /// The most that [`delay`](Self::delay) gives after `failures` failed attempts.
    pub(crate) fn longest_delay(&self, failures: u32) -> Duration {
        doubled(self.first, self.longest, failures)
    }

    /// The same delays, with attempts that never run out.
    pub(crate) fn endless(self) -> Self {
        Self { attempts: u32::MAX, ..self }
    }

    /// The most attempts that an event can have used and not be parked.
    pub(crate) fn all_but_the_last(&self) -> u32 {
        self.attempts.saturating_sub(1)
    }

    /// The wait after `failures` failed attempts, or `None` if there are no more.
    pub(crate) fn delay(&self, failures: u32) -> Option<Duration> {
        let longest = self.longest_delay(failures);
        (failures < self.attempts).then(|| if self.jitter { jittered(longest) } else { longest })
    }
}

impl Default for Retry {
    fn default() -> Self {
        Self::exponential(Duration::from_millis(500), Duration::from_secs(600), 15)
    }
}

/// Settings for one subscriber or reactor that override the store's and the attribute's.
/// See [`Builder::subscriber`](crate::Builder::subscriber).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct SubscriberSettings {
    pub(crate) retry: Option<Retry>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) lanes: Option<u32>,
    pub(crate) batch: Option<u32>,
    pub(crate) concurrency: Option<u32>,
    pub(crate) rate_limit: Option<(u32, Duration)>,
    pub(crate) is_rate_shared: bool,
}

impl SubscriberSettings {
    /// Settings that override nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Its retry policy.
    pub fn retry(self, retry: Retry) -> Self {
        Self { retry: Some(retry), ..self }
    }

    /// How long one call of a handler may take.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Over how many concurrent transactions its streams are spread, 1 to 64.
    pub fn lanes(self, lanes: u32) -> Self {
        Self { lanes: Some(lanes), ..self }
    }

    /// The most events in one transaction, 1 to 10,000.
    pub fn batch(self, batch: u32) -> Self {
        Self { batch: Some(batch), ..self }
    }

    /// How many streams a reactor works on at once in this process, 1 to 100,000.
    pub fn concurrency(self, streams: u32) -> Self {
        Self { concurrency: Some(streams), ..self }
    }

    /// Has a reactor start at most `calls` calls `per` that time in all its processes together, evenly spaced.
    /// Retries count too, and so does each part of a split event. Give every process the same limit.
    pub fn shared_rate_limit(self, calls: u32, per: Duration) -> Self {
        Self { rate_limit: Some((calls, per)), is_rate_shared: true, ..self }
    }

    /// As [`shared_rate_limit`](Self::shared_rate_limit), but for this process alone: two processes make twice as
    /// many calls. Of the two limits, the one that is set last holds.
    pub fn rate_limit(self, calls: u32, per: Duration) -> Self {
        Self { rate_limit: Some((calls, per)), is_rate_shared: false, ..self }
    }
}
