//! The timers that wait.

use std::time::SystemTime;

use serde::Serialize;

use super::Admin;
use crate::Result;
use crate::db::StreamKey;
use crate::db::timers::{self, Cursor, TimerRow};
use crate::runtime::clock::{from_micros, serialize_time};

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
