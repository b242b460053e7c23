//! The pages of the log that followers share.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::streams::Recorded;

const PERSONAL_DATA_KEPT: Duration = Duration::from_millis(250);
const CACHE_BYTES: usize = 8 << 20;
/// A look-up goes through all of them.
const CACHE_PAGES: usize = 512;

/// All events between two positions.
pub(super) struct Page {
    pub(super) after: i64,
    pub(super) through: i64,
    pub(super) events: Vec<Recorded>,
    /// If it has personal data, whose subjects may have been erased since.
    pub(super) decrypted_at: Option<Instant>,
}

impl Page {
    /// Whether a follower at `position` goes on in this page.
    pub(super) fn covers(&self, position: i64) -> bool {
        (self.after..self.through).contains(&position)
    }

    /// Whether a follower that is part of the way through it must read the rest again.
    pub(super) fn is_stale(&self) -> bool {
        self.decrypted_at.is_some_and(|time| time.elapsed() > PERSONAL_DATA_KEPT)
    }

    pub(super) fn first_after(&self, position: i64) -> Option<&Recorded> {
        self.events.get(self.events.partition_point(|event| event.position() <= Some(position)))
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
    pub(super) fn find(&self, position: i64, asked_at: Instant) -> Option<Arc<Page>> {
        self.pages
            .iter()
            .find(|page| page.covers(position) && page.decrypted_at.is_none_or(|time| time >= asked_at))
            .cloned()
    }

    pub(super) fn add(&mut self, page: Arc<Page>) {
        self.bytes += page.bytes();
        self.pages.push_front(page);
        while self.pages.len() > CACHE_PAGES || (self.bytes > CACHE_BYTES && self.pages.len() > 1) {
            self.bytes -= self.pages.pop_back().map_or(0, |oldest| oldest.bytes());
        }
    }
}
