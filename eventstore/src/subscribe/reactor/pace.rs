//! When a rate limit lets the next call start. No I/O.
//!
//! Calls are evenly spaced. Under a shared limit they also need a window: a stretch of time that this process
//! has taken in the database, and in which no other starts a call.

use std::time::{Duration, Instant};

/// Streams are claimed, and windows taken, for the calls that may start within this time.
pub(super) const HORIZON: Duration = Duration::from_millis(400);
/// A start that comes this late is the timer's fault, and does not delay the next.
const TIMER_SLACK: Duration = Duration::from_millis(3);
const SHORTEST_WINDOW: Duration = Duration::from_millis(300);
const LONGEST_TURN: Duration = Duration::from_secs(5);

/// The database's answer to a process that asks for a window.
#[derive(Clone, Copy)]
pub(super) enum Window {
    Taken { start: Instant, length: Duration },
    NotBefore(Instant),
}

pub(super) struct Pace {
    spacing: Duration,
    pub(super) next_start: Instant,
    /// `None` unless the limit is shared.
    window_end: Option<Instant>,
}

impl Pace {
    pub(super) fn new(spacing: Duration, is_shared: bool, now: Instant) -> Self {
        Self { spacing, next_start: now, window_end: (is_shared && !spacing.is_zero()).then_some(now) }
    }

    pub(super) fn calls_within_horizon(&self, now: Instant) -> usize {
        let Some(time) = HORIZON.checked_sub(self.next_start.saturating_duration_since(now)) else {
            return 0;
        };
        time.as_nanos().checked_div(self.spacing.as_nanos()).map_or(usize::MAX, |calls| calls as usize + 1)
    }

    pub(super) fn may_start(&self, now: Instant) -> bool {
        now >= self.next_start && self.window_end.is_none_or(|end| now < end)
    }

    pub(super) fn started(&mut self, now: Instant) {
        let is_on_time = now - self.next_start < TIMER_SLACK;
        self.next_start = if is_on_time { self.next_start } else { now } + self.spacing;
    }

    pub(super) fn needs_window(&self, now: Instant) -> bool {
        self.window_end.is_some_and(|end| self.next_start.max(now) >= end) && self.next_start <= now + HORIZON
    }

    /// A whole number of calls, and long enough to outlast the commit of a turn like the last.
    pub(super) fn window_length(&self, last_turn: Duration) -> Duration {
        let (least, spacing) =
            (SHORTEST_WINDOW.max(2 * last_turn.min(LONGEST_TURN)), self.spacing.as_nanos().max(1));
        Duration::from_nanos((least.as_nanos().div_ceil(spacing) * spacing) as u64)
    }

    pub(super) fn answered(&mut self, window: Window) {
        let (Window::Taken { start, .. } | Window::NotBefore(start)) = window;
        self.next_start = self.next_start.max(start);
        if let Window::Taken { length, .. } = window {
            self.window_end = Some(start + length);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn under_a_shared_limit_calls_start_only_within_a_window() {
        let (zero, millis) = (Instant::now(), Duration::from_millis);
        let mut pace = Pace::new(millis(100), true, zero);
        assert!(pace.needs_window(zero) && !pace.may_start(zero));
        pace.answered(Window::Taken {
            start: zero + millis(200),
            length: pace.window_length(Duration::ZERO),
        });
        let starts = (0..1000).filter(|time| {
            let now = zero + millis(*time);
            pace.may_start(now).then(|| pace.started(now)).is_some()
        });
        assert_eq!(Vec::from_iter(starts), [200, 300, 400]);

        pace.answered(Window::NotBefore(zero + millis(2000)));
        assert!(
            !pace.needs_window(zero + millis(1000)) && pace.calls_within_horizon(zero + millis(1000)) == 0
        );
        assert!(pace.needs_window(zero + millis(1700)) && !pace.may_start(zero + millis(2000)));
    }
}
