//! The last count of the keys. It reads their whole table, so a health check does not repeat it for a large one.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use crate::db::keys::KeyCounts;

const LARGE: i64 = 100_000;
const KEPT_FOR: Duration = Duration::from_secs(300);

#[derive(Default)]
pub(crate) struct LastKeyCounts(Mutex<Option<(Instant, KeyCounts)>>);

impl LastKeyCounts {
    pub(crate) fn get(&self) -> Option<KeyCounts> {
        let last = *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        last.filter(|(counted_at, _)| counted_at.elapsed() < KEPT_FOR).map(|(_, counts)| counts)
    }

    pub(crate) fn keep(&self, counts: KeyCounts) -> KeyCounts {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) =
            (counts.rows > LARGE).then(|| (Instant::now(), counts));
        counts
    }

    pub(crate) fn forget(&self) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = None;
    }
}
