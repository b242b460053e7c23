//! Growing pauses for the library's own troubles, which never run out.

use std::time::Duration;

#[derive(Debug)]
pub(crate) struct Backoff {
    first: Duration,
    longest: Duration,
    failures: u32,
}

impl Backoff {
    pub(crate) const fn new(first: Duration, longest: Duration) -> Self {
        Self { first, longest, failures: 0 }
    }

    pub(crate) const fn for_outages() -> Self {
        Self::new(Duration::from_millis(50), Duration::from_secs(3))
    }

    pub(crate) fn next(&mut self) -> Duration {
        self.failures = self.failures.saturating_add(1);
        jittered(doubled(self.first, self.longest, self.failures))
    }

    pub(crate) fn reset(&mut self) {
        self.failures = 0;
    }
}

/// `first` after one failure, and twice as long after each further one.
pub(crate) fn doubled(first: Duration, longest: Duration, failures: u32) -> Duration {
    first.saturating_mul(2_u32.saturating_pow(failures.saturating_sub(1))).min(longest)
}

/// Shortened at random by up to a half.
pub(crate) fn jittered(delay: Duration) -> Duration {
    delay.saturating_sub((delay / 2).mul_f64(fastrand::f64()))
}
