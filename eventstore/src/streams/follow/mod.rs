//! Following the log. Each follower has only its place in it; one task does the queries for all of them.

mod feed;
mod pages;

use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Instant;

use feed::{Feed, Interruption, patiently};
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use pages::{Checked, TRUSTED_FOR};

use super::Recorded;
use super::trail::{Trail, Verdict, diverged};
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

    pub(super) fn follow(self: Arc<Self>, after: i64, trail: Trail) -> BoxStream<'static, Result<Recorded>> {
        let follower = Follower {
            followers: self,
            feed: None,
            page: None,
            position: after,
            trail,
            catching_up: None,
            history_end: None,
        };
        let next = |mut follower: Follower| async move { Ok(Some((follower.next().await?, follower))) };
        stream::try_unfold(follower, next).boxed()
    }

    fn feed(&self) -> Arc<Feed> {
        let mut shared = self.feed.lock().unwrap_or_else(PoisonError::into_inner);
        let running = shared.upgrade().filter(|feed| !feed.has_ended());
        let feed = running.unwrap_or_else(|| Arc::new(Feed::start(Arc::clone(&self.core))));
        *shared = Arc::downgrade(&feed);
        feed
    }
}

struct Follower {
    followers: Arc<Followers>,
    /// Joined at the first poll, which is the first time that there is sure to be a runtime.
    feed: Option<Arc<Feed>>,
    page: Option<Checked>,
    position: i64,
    trail: Trail,
    /// Since when it works towards which head. One check of the log serves all the pages on the way.
    catching_up: Option<(Instant, i64)>,
    /// One that begins at the start of the log takes the history as it finds it, up to here.
    history_end: Option<i64>,
}

impl Follower {
    async fn next(&mut self) -> Result<Recorded> {
        loop {
            let held = self.page.take().filter(|held| held.page.covers(self.position) && !held.is_stale());
            let checked = match held {
                Some(held) => held,
                None => self.next_page().await?,
            };
            let (event, through) = (checked.page.first_after(self.position).cloned(), checked.page.through);
            let position = event.as_ref().and_then(Recorded::position);
            let gap_end = position.map_or(through, |position| position - 1);
            if gap_end > self.position && Some(gap_end) > self.history_end {
                self.refuse_pruned().await?;
                // That may have taken long, so the page is looked at again.
                (self.position, self.page) = (gap_end, Some(checked));
                continue;
            }
            (self.position, self.page) = (position.unwrap_or(through), Some(checked));
            if let Some(event) = event {
                self.trail.note(std::slice::from_ref(&event));
                return Ok(event);
            }
        }
    }

    async fn next_page(&mut self) -> Result<Checked> {
        loop {
            match self.ask_feed().await {
                Ok(page) => return Ok(page),
                Err(Interruption::Failed(error)) => return Err(error),
                // It has seen no event, so nothing shows whether its position still means the same.
                Err(Interruption::LogChanged) if self.trail.is_empty() && self.position > 0 => {
                    return Err(diverged(self.position));
                }
                Err(Interruption::LogChanged) => (self.feed, self.catching_up) = (None, None),
            }
        }
    }

    async fn ask_feed(&mut self) -> Result<Checked, Interruption> {
        let asked_at = match self.catching_up {
            Some((since, head)) if self.position < head => since,
            _ => Instant::now(),
        };
        let feed = match self.feed.clone() {
            Some(feed) => feed,
            None => self.join().await?,
        };
        let head = feed.reaches(self.position.saturating_add(1)).await?;
        self.history_end.get_or_insert(if self.position == 0 { head } else { 0 });
        let since = Instant::now().checked_sub(TRUSTED_FOR).map_or(asked_at, |oldest| asked_at.max(oldest));
        self.catching_up = self.catching_up.filter(|(_, goal)| self.position < *goal).or(Some((since, head)));
        match feed.page_after(self.position, since).await? {
            // The answer has lain there while nobody polled this follower.
            answer if answer.is_stale() => feed.page_after(self.position, Instant::now()).await,
            answer => Ok(answer),
        }
    }

    /// Joins the store's feed, if the log has the events that this follower has seen.
    async fn join(&mut self) -> Result<Arc<Feed>, Interruption> {
        let feed = self.followers.feed();
        // The feed finds its log first, so that it notices any change after the comparison.
        feed.reaches(0).await?;
        let compare = || async {
            let (mut conn, _) = self.followers.core.db.acquire_guarded().await?;
            let (verdict, _) = self.trail.compare(&mut *conn, self.position).await?;
            conn.release();
            Ok(verdict)
        };
        let mut goal = self.position;
        while !self.trail.is_empty() {
            match patiently(compare).await? {
                Verdict::Same => break,
                Verdict::Behind => goal = feed.reaches(goal).await?.saturating_add(1),
                Verdict::Diverged => return Err(diverged(self.position).into()),
            }
        }
        Ok(Arc::clone(self.feed.insert(feed)))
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
