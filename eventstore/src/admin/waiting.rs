//! The streams that wait, and the events that were given up on.

use std::time::SystemTime;

use serde::Serialize;

use super::{Admin, require_subscriber};
use crate::Result;
use crate::db::StreamKey;
use crate::db::stalls::{self, Listed, SkipRow, State};
use crate::store::EventId;
use crate::store::clock::{from_micros, serialize_optional_time, serialize_time};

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
        if let Some(name) = subscriber {
            require_subscriber(&mut *conn, name).await?;
        }
        let now = self.core.now();
        let describe = |Listed { subscriber, stall, event_id, event_name, last_sequence }| Waiting {
            subscriber,
            sequence: stall.sequence,
            event_id: event_id.map(EventId),
            event_name,
            queued: (last_sequence - stall.sequence).max(0),
            state: match stall.state {
                State::Retrying => WaitingState::Retrying,
                State::Parked => WaitingState::Parked,
                State::Upgrade => WaitingState::AwaitingUpgrade,
                State::Skipping | State::Ready => WaitingState::CatchingUp,
            },
            attempts: stall.attempts,
            since: from_micros(stall.since),
            retry_at: stall.retry_at.map(|due| from_micros(due.max(now))),
            stream: stall.stream,
            reason: stall.reason,
        };
        Ok(stalls::list(&mut *conn, subscriber, limit).await?.into_iter().map(describe).collect())
    }

    /// At most `limit` records of what was given up on, the newest first.
    pub async fn skipped(&self, limit: u32) -> Result<Vec<Skipped>> {
        let describe =
            |SkipRow { subscriber, stream, first_sequence, last_sequence, reason, skipped_at }| Skipped {
                subscriber,
                stream,
                first_sequence,
                last_sequence,
                reason,
                skipped_at: from_micros(skipped_at),
            };
        Ok(stalls::skips(&mut *self.core.db.acquire().await?, limit)
            .await?
            .into_iter()
            .map(describe)
            .collect())
    }
}
