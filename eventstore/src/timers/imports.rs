//! Holding a timer back while an event that prevents it may be on its way from another service.

use std::collections::HashSet;

use crate::Result;
use crate::db::marks::Mark;
use crate::db::subscribers::{self, Interest, RELAY};
use crate::db::timers::{self, TimerRow};
use crate::db::{Conn, StreamKey};
use crate::runtime::Core;

/// What the service imports. The database says so, since this process may not be the one with the inbox.
pub(super) struct Imports(Vec<Interest>);

/// How far the inbox was before a batch looked into its streams.
#[derive(Default)]
pub(super) struct InboxProgress {
    caught_up_at: Option<i64>,
    /// This service's names for the imported streams that lack events.
    with_holes: HashSet<StreamKey>,
}

impl Imports {
    pub(super) async fn read(conn: &mut Conn) -> Result<Self> {
        let (relay, others): (Vec<_>, Vec<_>) =
            subscribers::all(conn).await?.into_iter().partition(|row| row.key == RELAY);
        Ok(Self(others.into_iter().filter(|_| !relay.is_empty()).map(|row| row.interest.0).collect()))
    }

    fn may_prevent(&self, timer: &TimerRow) -> bool {
        timer.has_unless() && self.0.iter().any(|interest| interest.covers(&timer.stream.stream_type))
    }

    pub(super) async fn progress(&self, conn: &mut Conn, due: &[TimerRow]) -> Result<InboxProgress> {
        let streams: Vec<&StreamKey> =
            due.iter().filter(|timer| self.may_prevent(timer)).map(|timer| &timer.stream).collect();
        if streams.is_empty() {
            return Ok(InboxProgress::default());
        }
        let caught_up_at: Option<i64> = Mark::InboxCaughtUp.get(conn).await?;
        Ok(InboxProgress {
            caught_up_at,
            with_holes: timers::with_holes(conn, &streams).await?.into_iter().collect(),
        })
    }

    /// If the timer must wait for the inbox, the time at which it stops waiting.
    pub(super) fn wait(&self, core: &Core, inbox: &InboxProgress, timer: &TimerRow) -> Option<i64> {
        let is_behind: bool = inbox.caught_up_at.is_none_or(|time| time < timer.due_at);
        if !self.may_prevent(timer) || !(is_behind || inbox.with_holes.contains(&timer.stream)) {
            return None;
        }
        if is_behind {
            core.inbox_wait.ask();
        }
        Some(core.inbox_wait.ends_at(timer.due_at, core.now()))
    }
}
