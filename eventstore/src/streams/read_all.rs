//! Reading the whole log, a page at a time.

use std::fmt;
use std::sync::Arc;

use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};

use super::read::{PAGE, flatten, recorded};
use super::{Followers, Recorded};
use crate::Result;
use crate::db::log;
use crate::runtime::Core;

/// A read of the whole log, up to where it ends when the read begins. Pruned events are left out.
#[must_use = "nothing is read until this is awaited or streamed"]
pub struct ReadAll<'a> {
    followers: &'a Arc<Followers>,
    after: i64,
}

impl<'a> ReadAll<'a> {
    pub(crate) fn new(followers: &'a Arc<Followers>) -> Self {
        Self { followers, after: 0 }
    }

    /// Leaves out the events up to and including `position`.
    pub fn after(self, position: i64) -> Self {
        Self { after: position, ..self }
    }

    /// The events one by one, in flat memory. No connection is held between pages.
    pub fn stream(self) -> BoxStream<'a, Result<Recorded>> {
        read_log(&self.followers.core, self.after)
    }

    /// The events one by one, and then new ones as they are committed. It needs no running loop, and stores nothing.
    ///
    /// It outlasts outages of the database. It ends only after an error, such as [`Error::Pruned`](crate::Error::Pruned)
    /// if events that it had yet to give were pruned. The followers of one store share their queries.
    pub fn follow(self) -> BoxStream<'static, Result<Recorded>> {
        Arc::clone(self.followers).follow(self.after.max(0))
    }
}

pub(crate) fn read_log(core: &Core, after: i64) -> BoxStream<'_, Result<Recorded>> {
    flatten(stream::try_unfold(Some((after, None)), move |cursor| async move {
        let Some((after, head)) = cursor else { return Ok(None) };
        let mut conn = core.db.acquire().await?;
        let head = match head {
            Some(head) => head,
            None => log::sequence_all(&mut *conn).await?,
        };
        let page = log::read(&mut *conn, after, head, PAGE).await?;
        let next = page.rows.last().and_then(|(last, ())| last.position).filter(|_| page.more);
        Ok(Some((recorded(core, &mut *conn, None, page).await?, next.map(|after| (after, Some(head))))))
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
