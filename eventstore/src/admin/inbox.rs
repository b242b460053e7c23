//! Holes, quarantine and republishing.

use std::collections::BTreeMap;
use std::time::SystemTime;

use serde::Serialize;

use super::Admin;
use crate::db::holes::{self, HoleRow};
use crate::db::quarantine::{self, QuarantineRow};
use crate::db::subscribers::{self, INBOX, RELAY, SubscriberRow};
use crate::db::waiting::{self, SkipRow};
use crate::db::{Conn, Purpose, StreamKey, bindings, imports, log, prune};
use crate::personal::envelope::MARKER;
use crate::runtime::clock::{from_micros, serialize_time};
use crate::streams::limits;
use crate::vault::messages;
use crate::vault::shared::Closed;
use crate::{Error, Result, import};

/// Events that an imported stream lacks. Later ones are held until these arrive.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Hole {
    /// The stream.
    #[serde(flatten)]
    pub stream: StreamKey,
    /// The first missing sequence.
    pub first_sequence: i64,
    /// The last missing sequence before the next held event. It is below the first if that event's sequence is
    /// not ahead of the stream, but its predecessor is unknown here, as after a restore of the producer.
    pub last_sequence: i64,
    /// How many later events are held.
    pub held: i64,
    /// When it was noticed.
    #[serde(serialize_with = "serialize_time")]
    pub since: SystemTime,
    /// Why the producer cannot fill it, if it has said so.
    pub reason: Option<String>,
}

/// A message that could not be imported. It is kept whole.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Quarantined {
    /// Its number in the quarantine.
    pub id: i64,
    /// When it was put there.
    #[serde(serialize_with = "serialize_time")]
    pub received_at: SystemTime,
    /// What is wrong with it.
    pub reason: String,
    /// The routing key that it came with.
    pub routing_key: String,
    /// Its AMQP properties as text, such as `content_type` and `message_id`.
    pub properties: BTreeMap<String, String>,
    /// Its headers as text, without those that the broker adds at each delivery.
    pub headers: BTreeMap<String, String>,
    /// The size of its body in bytes.
    pub size: i64,
    /// The first kilobyte of its body, as text.
    pub preview: String,
    /// Whether it is marked to be tried again.
    pub retrying: bool,
}

impl Admin {
    /// At most `limit` holes, the oldest first.
    pub async fn holes(&self, limit: u32) -> Result<Vec<Hole>> {
        let describe = |HoleRow { stream, after, through, held, noticed_at, reason }| Hole {
            stream,
            first_sequence: after + 1,
            last_sequence: through,
            held,
            since: from_micros(noticed_at),
            reason,
        };
        Ok(holes::list(&mut *self.core.db.acquire().await?, limit).await?.into_iter().map(describe).collect())
    }

    /// Gives up on the stream's first hole, records that, and lets the events behind it through.
    pub async fn accept_hole(&self, stream: &StreamKey) -> Result<()> {
        let mut conn = self.core.db.acquire().await?;
        let mut tx = imports::begin(&mut *conn, Purpose::Maintenance).await?;
        let hole = if stream.is_storable() { holes::get(&mut *tx, stream).await? } else { None };
        let hole = hole.ok_or_else(|| {
            Error::NotFound(format!("stream {stream} has no hole; check its source, type and id"))
        })?;
        self.accept(&mut *tx, hole).await?;
        self.finish(tx).await
    }

    /// Accepts every hole that its producer has said it cannot fill, and gives their number.
    pub async fn accept_refused_holes(&self) -> Result<u64> {
        let mut accepted = 0;
        loop {
            let mut conn = self.core.db.acquire().await?;
            let mut tx = imports::begin(&mut *conn, Purpose::Maintenance).await?;
            let refused = holes::refused(&mut *tx, 100).await?;
            if refused.is_empty() {
                return Ok(accepted);
            }
            for hole in refused {
                self.accept(&mut *tx, hole).await?;
                accepted += 1;
            }
            self.finish(tx).await?;
        }
    }

    async fn accept(&self, conn: &mut Conn, hole: HoleRow) -> Result<()> {
        import::accept_hole(conn, &hole, self.core.now()).await?;
        let HoleRow { stream, after, through, reason, .. } = hole;
        if through <= after {
            return Ok(());
        }
        let record = SkipRow {
            subscriber: INBOX.to_owned(),
            stream,
            first_sequence: after + 1,
            last_sequence: through,
            reason: reason.unwrap_or_else(|| "the events never arrived".to_owned()),
            skipped_at: self.core.now(),
        };
        Ok(waiting::record_skip(conn, &record).await?)
    }

    /// At most `limit` quarantined messages, the oldest first.
    pub async fn quarantined(&self, limit: u32) -> Result<Vec<Quarantined>> {
        let describe = |QuarantineRow {
                            id,
                            received_at,
                            reason,
                            routing_key,
                            retry,
                            size,
                            start,
                            content_type,
                            headers,
                            properties,
                        }| Quarantined {
            id,
            received_at: from_micros(received_at),
            reason,
            routing_key,
            properties: (properties.0.into_iter().chain([("content_type".to_owned(), content_type)]))
                .filter(|(_, value)| !value.is_empty())
                .collect(),
            headers: headers.0,
            size,
            preview: self.shown(&String::from_utf8_lossy(&start.unwrap_or_default())),
            retrying: retry,
        };
        Ok(quarantine::list(&mut *self.core.db.acquire().await?, limit)
            .await?
            .into_iter()
            .map(describe)
            .collect())
    }

    /// A body or its start, up to its first personal value unless those are to be shown.
    pub(crate) fn shown(&self, body: &str) -> String {
        match body.split_once(MARKER).filter(|_| !self.reveals) {
            Some((start, _)) => {
                format!("{start}{MARKER} (the rest may hold personal data; --personal shows it)")
            }
            None => body.to_owned(),
        }
    }

    /// The whole body of a quarantined message. Its personal values are encrypted, unless it was too broken for that.
    /// Such a body is gone after the next erasure.
    pub async fn quarantined_body(&self, id: i64) -> Result<Vec<u8>> {
        let conn = &mut *self.core.db.acquire().await?;
        let body = quarantine::body(conn, id).await?.ok_or_else(|| not_in_quarantine(id))?;
        match messages::open(&self.core, conn, &body).await?.filter(|_| self.reveals) {
            None => Ok(body),
            Some(Ok(opened)) => Ok(opened),
            Some(Err(Closed::Erased)) => Err(Error::NotFound(format!(
                "the body of message {id} may have held personal data, and has been erased; drop the message"
            ))),
            Some(Err(Closed::NoKey)) => Err(Error::Storage(format!(
                "the body of message {id} is encrypted, and this program lacks its key; see `master_keys`"
            ))),
        }
    }

    /// Has the inbox try one quarantined message again, or with `None` all. Gives their number.
    /// One that fails again returns under a new id.
    pub async fn retry_quarantined(&self, id: Option<i64>) -> Result<u64> {
        let mut conn = self.core.db.acquire().await?;
        let mut tx = conn.begin(Purpose::Maintenance).await?;
        let count = quarantine::mark_for_retry(&mut *tx, id).await?;
        self.finish(tx).await.and_then(|()| found(id, count))
    }

    /// Deletes one quarantined message for good, or with `None` all. Gives their number.
    pub async fn drop_quarantined(&self, id: Option<i64>) -> Result<u64> {
        let mut conn = self.core.db.acquire().await?;
        let mut tx = conn.begin(Purpose::Maintenance).await?;
        let count = quarantine::delete(&mut *tx, id).await?;
        self.finish(tx).await.and_then(|()| found(id, count))
    }

    /// Has the loop remove the queue's binding for a stream type that no subscriber takes any more.
    pub async fn unbind(&self, stream_type: &str) -> Result<()> {
        limits::check_id("stream type or wire type", stream_type).map_err(Error::InvalidInput)?;
        let conn = &mut *self.core.db.acquire().await?;
        relay(conn).await?;
        if let Some(taker) = bindings::taker(&subscribers::all(conn).await?, stream_type) {
            return Err(Error::InvalidInput(format!(
                "`{}` takes events of type {stream_type:?}; take them out of its code and start it, or remove it",
                taker.name
            )));
        }
        Ok(bindings::request_removal(conn, stream_type).await?)
    }

    /// Has the relay publish its events from position `first` to `last` again, for every consumer.
    /// `None` stands for the end of the log. Gives the last position.
    pub async fn republish(&self, first: i64, last: Option<i64>) -> Result<i64> {
        let conn = &mut *self.core.db.acquire().await?;
        let relay = relay(conn).await?;
        let head = log::sequence_all(conn).await?;
        let last = last.unwrap_or(head).min(head);
        if first < 1 || first > last {
            return Err(Error::InvalidInput(format!(
                "{first} to {last} is no range of the log, whose positions are 1 to {head}"
            )));
        }
        let pruned = prune::marks(conn)
            .await?
            .into_iter()
            .filter(|(stream_type, _)| relay.interest.0.covers(stream_type));
        if let Some(through) = pruned.map(|(_, through)| through).max().filter(|through| *through >= first) {
            return Err(Error::Pruned(format!(
                "events were pruned up to position {through}; start at {} or later",
                through + 1
            )));
        }
        log::request_republishing(conn, first - 1, last).await?;
        Ok(last)
    }
}

async fn relay(conn: &mut Conn) -> Result<SubscriberRow> {
    let relay = subscribers::all(conn).await?.into_iter().find(|row| row.key == RELAY);
    relay.ok_or_else(|| {
        Error::NotFound(
            "this service has no relay; add `.service(..).rabbitmq(..)` to its builder".to_owned(),
        )
    })
}

fn found(id: Option<i64>, count: u64) -> Result<u64> {
    id.filter(|_| count == 0).map_or(Ok(count), |id| Err(not_in_quarantine(id)))
}

fn not_in_quarantine(id: i64) -> Error {
    Error::NotFound(format!("there is no quarantined message {id}; list them for their ids"))
}
