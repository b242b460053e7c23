//! The pages of the log that followers share.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::streams::Recorded;

/// How long a follower goes on with a page, although its events may have been blanked or erased meanwhile.
pub(super) const TRUSTED_FOR: Duration = Duration::from_millis(250);
const CACHE_BYTES: usize = 8 << 20;
/// A look-up goes through all of them.
const CACHE_PAGES: usize = 512;

/// A moment, and the log's generation as it was last seen then. Blanking changes the generation.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    pub(super) at: Instant,
    pub(super) generation: i64,
}

/// All events between two positions.
pub(super) struct Page {
    pub(super) after: i64,
    pub(super) through: i64,
    pub(super) events: Vec<Recorded>,
    /// From just before the events were read.
    pub(super) read: Stamp,
    /// Its subjects may be erased at any time, so only reading it again shows that it still holds.
    pub(super) has_personal_data: bool,
}

/// A page, and when the database last had the same.
pub(super) struct Checked {
    pub(super) page: Arc<Page>,
    pub(super) at: Instant,
}

impl Checked {
    pub(super) fn is_stale(&self) -> bool {
        self.at.elapsed() > TRUSTED_FOR
    }
}

impl Page {
    /// Whether a follower at `position` goes on in this page.
    pub(super) fn covers(&self, position: i64) -> bool {
        (self.after..self.through).contains(&position)
    }

    pub(super) fn first_after(&self, position: i64) -> Option<&Recorded> {
        self.events.get(self.events.partition_point(|event| event.position() <= Some(position)))
    }

    fn checked_at(&self, last_check: Stamp) -> Instant {
        let is_covered = !self.has_personal_data && self.read.generation == last_check.generation;
        if is_covered { self.read.at.max(last_check.at) } else { self.read.at }
    }

    fn bytes(&self) -> usize {
        self.events.iter().map(Recorded::bytes).sum()
    }
}

/// The pages that were read last.
#[derive(Default)]
pub(super) struct Cache {
    pages: VecDeque<Arc<Page>>,
    bytes: usize,
}

impl Cache {
    /// The page after `position`, if it is known to have held at `since` or later.
    pub(super) fn find(&self, position: i64, since: Instant, last_check: Stamp) -> Option<Checked> {
        self.pages.iter().filter(|page| page.covers(position)).find_map(|page| {
            let at = page.checked_at(last_check);
            (at >= since).then(|| Checked { page: Arc::clone(page), at })
        })
    }

    pub(super) fn add(&mut self, page: Arc<Page>) {
        self.bytes += page.bytes();
        self.pages.push_front(page);
        while self.pages.len() > CACHE_PAGES || (self.bytes > CACHE_BYTES && self.pages.len() > 1) {
            self.bytes -= self.pages.pop_back().map_or(0, |oldest| oldest.bytes());
        }
    }
}
