//! How long this process has let timers wait for the inbox, and whether they still do.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::clock::micros;

/// After so long without a look at the timers, the database was down, and the inbox has had no chance yet.
const ABSENCE: Duration = Duration::from_secs(30);

pub(crate) struct InboxWait {
    pub(crate) limit: Duration,
    /// The store's time at which the wait began, and the last look.
    began: Mutex<Option<(i64, Instant)>>,
    is_wanted: AtomicBool,
}

impl Default for InboxWait {
    fn default() -> Self {
        Self { limit: Duration::from_secs(300), began: Mutex::default(), is_wanted: AtomicBool::new(false) }
    }
}

impl InboxWait {
    /// When a timer fires without the inbox. The time that the service was down does not count.
    pub(crate) fn ends_at(&self, due_at: i64, now: i64) -> i64 {
        let mut began = self.began.lock().unwrap_or_else(PoisonError::into_inner);
        let since: i64 =
            began.filter(|(_, look)| look.elapsed() < ABSENCE).map_or(now, |(since, _)| since.min(now));
        *began = Some((since, Instant::now()));
        since.max(due_at).saturating_add(micros(self.limit))
    }

    /// No timer waits any more.
    pub(crate) fn end(&self) {
        *self.began.lock().unwrap_or_else(PoisonError::into_inner) = None;
    }

    /// Asks this process's inbox to say when it has caught up.
    pub(crate) fn ask(&self) {
        self.is_wanted.store(true, Ordering::Relaxed);
    }

    #[cfg(feature = "rabbitmq")]
    pub(crate) fn take_question(&self) -> bool {
        self.is_wanted.swap(false, Ordering::Relaxed)
    }
}
