//! The streams that wait, and the events that were given up on.

use std::time::SystemTime;

use serde::Serialize;

use super::{Admin, require_subscriber};
use crate::Result;
use crate::db::names::Names;
use crate::db::waiting::{self, Listed, SkipRow, State};
use crate::db::{Conn, StreamKey};
use crate::runtime::clock::{from_micros, serialize_optional_time, serialize_time};
use crate::streams::EventId;
use crate::vault::reasons;

/// Why a stream waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum WaitingState {
    /// Its event failed and will be tried again.
    Retrying,
    /// Its event is out of attempts. Only a retry or a skip moves it on.
    Parked,
    /// Its event is newer than the program that met it. An upgrade moves it on.
    AwaitingUpgrade,
    /// It is past its failure, and the events behind that are next.
    CatchingUp,
}

/// A stream that waits for one subscriber, while the others go on.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Waiting {
    /// The subscriber's name.
    pub subscriber: String,
    /// The stream.
    #[serde(flatten)]
    pub stream: StreamKey,
    /// The sequence of the event at which it waits.
    pub sequence: i64,
    /// That event's id.
    pub event_id: Option<EventId>,
    /// That event's name.
    pub event_name: Option<String>,
    /// How many later events the stream has.
    pub queued: i64,
    /// Why it waits.
    pub state: WaitingState,
    /// The last error.
    pub reason: String,
    /// The attempts that were used up.
    pub attempts: u32,
    /// When the event first failed.
    #[serde(serialize_with = "serialize_time")]
    pub since: SystemTime,
    /// When it is tried next.
    #[serde(serialize_with = "serialize_optional_time")]
    pub retry_at: Option<SystemTime>,
}

/// The record of a skipped event, or of an accepted hole.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Skipped {
    /// The subscriber that went without it; `eventstore.inbox` for a hole.
    pub subscriber: String,
    /// The stream.
    #[serde(flatten)]
    pub stream: StreamKey,
    /// The first sequence that was given up on.
    pub first_sequence: i64,
    /// The last one.
    pub last_sequence: i64,
    /// The error at that time.
    pub reason: String,
    /// When it was given up on.
    #[serde(serialize_with = "serialize_time")]
    pub skipped_at: SystemTime,
}

impl Admin {
    /// At most `limit` waiting streams, of one subscriber or of all, the earliest in the log first.
    pub async fn waiting(&self, subscriber: Option<&str>, limit: u32) -> Result<Vec<Waiting>> {
        let mut conn = self.core.db.acquire().await?;
        let key = match subscriber {
            Some(name) => Some(require_subscriber(&mut *conn, name).await?),
            None => None,
        };
        let (now, names) = (self.core.now(), Names::load(&mut *conn).await?);
        let describe = |Listed { subscriber, entry, event_id, event_name, last_sequence }| Waiting {
            subscriber: names.current(&subscriber).to_owned(),
            sequence: entry.sequence,
            event_id: event_id.map(EventId),
            event_name,
            queued: (last_sequence - entry.sequence).max(0),
            state: match entry.state {
                State::Retrying => WaitingState::Retrying,
                State::Parked => WaitingState::Parked,
                State::Upgrade => WaitingState::AwaitingUpgrade,
                State::Skipping | State::Ready => WaitingState::CatchingUp,
            },
            attempts: entry.attempts,
            since: from_micros(entry.since),
            retry_at: entry
                .retry_at
                .map(|due| from_micros(if entry.is_leased() { now } else { due.max(now) })),
            stream: entry.stream,
            reason: entry.reason,
        };
        let mut listed = waiting::list(&mut *conn, key.as_deref(), limit).await?;
        for Listed { entry, .. } in &mut listed {
            entry.reason = self.reason(&mut *conn, &entry.stream, std::mem::take(&mut entry.reason)).await?;
        }
        Ok(listed.into_iter().map(describe).collect())
    }

    /// At most `limit` records of what was given up on, the newest first.
    pub async fn skipped(&self, limit: u32) -> Result<Vec<Skipped>> {
        let mut conn = self.core.db.acquire().await?;
        let names = Names::load(&mut *conn).await?;
        let describe =
            |SkipRow { subscriber, stream, first_sequence, last_sequence, reason, skipped_at }| Skipped {
                subscriber: names.current(&subscriber).to_owned(),
                stream,
                first_sequence,
                last_sequence,
                reason,
                skipped_at: from_micros(skipped_at),
            };
        let mut skips = waiting::skips(&mut *conn, limit).await?;
        for skip in &mut skips {
            skip.reason = self.reason(&mut *conn, &skip.stream, std::mem::take(&mut skip.reason)).await?;
        }
        Ok(skips.into_iter().map(describe).collect())
    }

    /// A stored reason, for people.
    pub(crate) async fn reason(&self, conn: &mut Conn, stream: &StreamKey, stored: String) -> Result<String> {
        reasons::open(&self.core, conn, &stream.source, stored, self.reveals).await
    }
}
