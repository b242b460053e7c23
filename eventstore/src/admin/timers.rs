//! The timers that wait.

use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::{Admin, Finding};
use crate::Result;
use crate::db::marks::Mark;
use crate::db::timers::{self, Cursor, TimerRow};
use crate::db::{Conn, StreamKey};
use crate::runtime::clock::{between, from_micros, serialize_time};

/// An event that waits for its time.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Timer {
    /// The id to cancel it by.
    pub id: String,
    /// The stream that the event goes to.
    #[serde(flatten)]
    pub stream: StreamKey,
    /// Its key, if it has one.
    pub key: Option<String>,
    /// When it is due.
    #[serde(serialize_with = "serialize_time")]
    pub due_at: SystemTime,
    /// The event's name.
    pub event_name: String,
    /// The version that the event is stored as.
    pub version: u32,
    /// The events that keep it from firing.
    pub unless: Vec<String>,
}

impl Admin {
    /// At most `limit` timers, of one stream or of all, the next to fire first.
    pub async fn timers(&self, stream: Option<&StreamKey>, limit: u32) -> Result<Vec<Timer>> {
        let conn = &mut *self.core.db.acquire().await?;
        let rows = match stream {
            None => timers::list(conn, &Cursor::START, limit).await?,
            Some(stream) if stream.is_storable() => timers::of_stream(conn, stream, limit).await?,
            Some(_) => Vec::new(),
        };
        let describe = |TimerRow { id, stream, key, due_at, name, version, unless, .. }| Timer {
            id,
            stream,
            key,
            due_at: from_micros(due_at),
            event_name: name,
            version,
            unless: unless.0.names,
        };
        Ok(rows.into_iter().map(describe).collect())
    }

    /// Cancels the timer with this id. Gives `false` if there is none, as after it has fired or been replaced.
    pub async fn cancel_timer(&self, id: &str) -> Result<bool> {
        Ok(timers::delete(&mut *self.core.db.acquire().await?, &[crate::text::storable(id)]).await? > 0)
    }
}

/// What `status` says about the timers, given when the first is due.
pub(super) async fn finding(conn: &mut Conn, first_due: Option<i64>, now: i64) -> Result<Option<Finding>> {
    let overdue: Duration = first_due.map_or(Duration::ZERO, |due| between(due, now));
    // A healthy inbox answers sooner.
    if overdue < Duration::from_secs(5) {
        return Ok(None);
    }
    if let Some(ends_at) = Mark::TimersWaitUntil.get(conn).await?.filter(|ends_at| *ends_at > now) {
        let message: String = format!(
            "timers that are due wait for the inbox to catch up, since an imported event may prevent them; \
             the first waits at most {} more seconds",
            between(now, ends_at).as_secs()
        );
        return Ok(Some(Finding { is_problem: false, ..Finding::problem("timers_await_inbox", message) }));
    }
    let message = "a timer is more than a minute overdue; no loop runs, a transaction keeps its stream locked, \
                   or the loop cannot read a split event that may prevent it";
    Ok((overdue > Duration::from_secs(60)).then(|| Finding::problem("timer_overdue", message)))
}
