//! Reading the whole log, a page at a time.

use std::fmt;
use std::sync::Arc;

use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};

use super::read::{PAGE, flatten, recorded, without_repeats};
use super::trail::{Trail, Verdict, diverged};
use super::{Followers, Recorded};
use crate::Result;
use crate::db::log;
use crate::runtime::Core;

/// A read of the whole log, up to where it ends when the read begins. Pruned events are left out.
#[must_use = "nothing is read until this is awaited or streamed"]
pub struct ReadAll<'a> {
    followers: &'a Arc<Followers>,
    after: i64,
    trail: Trail,
}

impl<'a> ReadAll<'a> {
    pub(crate) fn new(followers: &'a Arc<Followers>) -> Self {
        Self { followers, after: 0, trail: Trail::default() }
    }

    /// Leaves out the events up to and including `position`.
    ///
    /// After a failover or a restore, other events may have that position. To notice that, use [`after_event`](Self::after_event).
    pub fn after(self, position: i64) -> Self {
        Self { after: position, trail: Trail::default(), ..self }
    }

    /// Resumes after the event that had this position and this id.
    ///
    /// The read fails with [`Error::LogDiverged`](crate::Error::LogDiverged) if the log has another event there, or ends
    /// before it. On a replica that has not come so far, a follower waits and a read is empty.
    pub fn after_event(self, position: i64, id: &str) -> Self {
        let mut trail = Trail::default();
        trail.note_id(position, id);
        Self { after: position, trail, ..self }
    }

    /// The events one by one, in flat memory. No connection is held between pages.
    pub fn stream(self) -> BoxStream<'a, Result<Recorded>> {
        without_repeats(resume_log(&self.followers.core, self.after, self.trail))
    }

    /// The events one by one, and then new ones as they are committed. It needs no running loop, and stores nothing.
    ///
    /// It outlasts outages of the database. It ends only after an error, such as [`Error::Pruned`](crate::Error::Pruned)
    /// if events that it had yet to give were pruned, or [`Error::LogDiverged`](crate::Error::LogDiverged) if a failover
    /// or a restore has lost events that it gave. The followers of one store share their queries.
    pub fn follow(self) -> BoxStream<'static, Result<Recorded>> {
        without_repeats(Arc::clone(self.followers).follow(self.after.max(0), self.trail))
    }
}

#[cfg(feature = "cli")]
pub(crate) fn read_log(core: &Core, after: i64) -> BoxStream<'_, Result<Recorded>> {
    resume_log(core, after, Trail::default())
}

/// For a reader that has seen the events in `trail`.
pub(crate) fn resume_log(core: &Core, after: i64, trail: Trail) -> BoxStream<'_, Result<Recorded>> {
    flatten(stream::try_unfold(Some((after, None, trail)), move |cursor| async move {
        let Some((after, known_head, mut trail)) = cursor else { return Ok(None) };
        let mut conn = core.db.acquire().await?;
        let head = match known_head {
            Some(head) => head,
            None => log::sequence_all(&mut *conn).await?,
        };
        let page = log::read(&mut *conn, after, head, PAGE).await?;
        if !trail.is_empty() {
            match trail.compare(&mut *conn, known_head.unwrap_or(after)).await?.0 {
                Verdict::Same => {}
                Verdict::Behind if known_head.is_none() => return Ok(None),
                Verdict::Behind | Verdict::Diverged => return Err(diverged(after)),
            }
        }
        let next = page.rows.last().and_then(|(last, ())| last.position).filter(|_| page.more);
        let events = recorded(core, &mut *conn, None, page).await?;
        trail.note(&events);
        Ok(Some((events, next.map(|after| (after, Some(head), trail)))))
    }))
}

impl<'a> IntoFuture for ReadAll<'a> {
    type Output = Result<Vec<Recorded>>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.stream().try_collect())
    }
}

impl fmt::Debug for ReadAll<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReadAll").field("after", &self.after).finish_non_exhaustive()
    }
}
