//! Following the log. Each follower has only a position; one task does the queries for all of them.

mod feed;
mod pages;

use std::sync::{Arc, Mutex, PoisonError, Weak};

use feed::{Feed, patiently};
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use pages::Page;

use super::Recorded;
use crate::db::prune;
use crate::runtime::Core;
use crate::{Error, Result};

pub(crate) struct Followers {
    pub(super) core: Arc<Core>,
    /// It lives for as long as anyone follows.
    feed: Mutex<Weak<Feed>>,
}

impl Followers {
    pub(crate) fn new(core: Arc<Core>) -> Arc<Self> {
        Arc::new(Self { core, feed: Mutex::default() })
    }

    pub(super) fn follow(self: Arc<Self>, after: i64) -> BoxStream<'static, Result<Recorded>> {
        let follower =
            Follower { followers: self, feed: None, page: None, position: after, history_end: None };
        let next = |mut follower: Follower| async move { Ok(Some((follower.next().await?, follower))) };
        stream::try_unfold(follower, next).boxed()
    }

    fn feed(&self) -> Arc<Feed> {
        let mut shared = self.feed.lock().unwrap_or_else(PoisonError::into_inner);
        let running = shared.upgrade().filter(|feed| !feed.has_failed());
        let feed = running.unwrap_or_else(|| Arc::new(Feed::start(Arc::clone(&self.core))));
        *shared = Arc::downgrade(&feed);
        feed
    }
}

struct Follower {
    followers: Arc<Followers>,
    /// Joined at the first poll, which is the first time that there is sure to be a runtime.
    feed: Option<Arc<Feed>>,
    page: Option<Arc<Page>>,
    position: i64,
    /// One that begins at the start of the log takes the history as it finds it, up to here.
    history_end: Option<i64>,
}

impl Follower {
    async fn next(&mut self) -> Result<Recorded> {
        loop {
            let page = match self.page.take().filter(|page| page.covers(self.position) && !page.is_stale()) {
                Some(page) => page,
                None => {
                    let feed = self.feed.get_or_insert_with(|| self.followers.feed());
                    let (page, head) = feed.page_after(self.position).await?;
                    self.history_end.get_or_insert(if self.position == 0 { head } else { 0 });
                    page
                }
            };
            let event = page.first_after(self.position).cloned();
            let position = event.as_ref().and_then(Recorded::position);
            let gap_end = position.map_or(page.through, |position| position - 1);
            if gap_end > self.position && Some(gap_end) > self.history_end {
                self.refuse_pruned().await?;
            }
            (self.position, self.page) = (position.unwrap_or(page.through), Some(page));
            if let Some(event) = event {
                return Ok(event);
            }
        }
    }

    /// Mending a log leaves gaps too, and those lose nothing.
    async fn refuse_pruned(&self) -> Result<()> {
        let marks =
            patiently(|| async { Ok(prune::marks(&mut *self.followers.core.db.acquire().await?).await?) })
                .await?;
        match marks.into_iter().map(|(_, through)| through).max().filter(|through| *through > self.position) {
            None => Ok(()),
            Some(through) => Err(Error::Pruned(format!(
                "events after position {} were pruned, so the log can only be followed from `.after({through})`",
                self.position
            ))),
        }
    }
}
