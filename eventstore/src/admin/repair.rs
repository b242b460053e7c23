//! Retry, skip, pause, resume and remove.

use std::time::Duration;

use super::{Admin, require_subscriber, unknown_subscriber};
use crate::db::lanes::{self, Lane};
use crate::db::subscribers::{self, Interest, RELAY};
use crate::db::waiting::{self, SkipRow, State, WaitingStream};
use crate::db::{Conn, Lease, Purpose, StreamKey, Tx, bindings, leases};
use crate::text::suggest;
use crate::{Error, Result};

/// A transaction during which none of the subscriber's workers runs.
pub(super) struct Exclusive<'c> {
    pub(super) tx: Tx<'c>,
    /// The name that the subscriber is stored under.
    pub(super) key: String,
    pub(super) interest: Interest,
    /// None if the subscriber has never run.
    pub(super) lanes: Vec<Lane>,
}

impl Admin {
    pub(super) async fn exclusive<'c>(&self, conn: &'c mut Lease, subscriber: &str) -> Result<Exclusive<'c>> {
        let waiting = self.core.signals.wait_to_write();
        let mut tx = conn.begin(Purpose::Maintenance).await?;
        drop(waiting);
        let key = require_subscriber(&mut *tx, subscriber).await?;
        let Some(interest) = subscribers::lock(&mut *tx, &key).await? else {
            return Err(unknown_subscriber(&mut *tx, subscriber).await);
        };
        let lanes = lanes::lock_all(&mut *tx, &key).await?;
        Ok(Exclusive { tx, key, interest, lanes })
    }

    pub(super) async fn finish(&self, tx: Tx<'_>) -> Result<()> {
        tx.commit().await?;
        self.core.signals.poke();
        Ok(())
    }

    /// Replaces a failed stream's entry. If a reactor is trying it again, that call ends first.
    async fn mend_stream(
        &self,
        subscriber: &str,
        stream: &StreamKey,
        mend: impl FnOnce(&str, WaitingStream) -> Result<(WaitingStream, Option<SkipRow>)>,
    ) -> Result<()> {
        loop {
            let mut conn = self.core.db.acquire().await?;
            let Exclusive { mut tx, key, .. } = self.exclusive(&mut conn, subscriber).await?;
            let entry = failed_stream(&mut *tx, subscriber, stream).await?;
            if !entry.is_leased() {
                let (entry, skip) = mend(&key, entry)?;
                if let Some(skip) = skip {
                    waiting::record_skip(&mut *tx, &skip).await?;
                }
                waiting::put(&mut *tx, &key, &[entry]).await?;
                return self.finish(tx).await;
            }
            tx.rollback().await?;
            await_calls(conn, key).await?;
        }
    }

    /// Tries a waiting stream's event again at once, with a full set of attempts.
    pub async fn retry(&self, subscriber: &str, stream: &StreamKey) -> Result<()> {
        self.mend_stream(subscriber, stream, |_, entry| {
            Ok((WaitingStream { state: State::Retrying, attempts: 0, retry_at: Some(0), ..entry }, None))
        })
        .await
    }

    /// [`retry`](Self::retry) for all of the subscriber's waiting streams. Gives their number.
    pub async fn retry_all(&self, subscriber: &str) -> Result<u64> {
        let mut conn = self.core.db.acquire().await?;
        let Exclusive { mut tx, key, .. } = self.exclusive(&mut conn, subscriber).await?;
        let count = waiting::retry_all(&mut *tx, &key).await?;
        self.finish(tx).await.map(|()| count)
    }

    /// Gives up on the event at which a stream waits, for this subscriber only, and records that.
    ///
    /// `sequence` is that event's, from [`waiting`](Self::waiting). It keeps a skip from hitting a later
    /// event if the stream has moved on. A skipped start or end event still opens or closes the stream.
    pub async fn skip(&self, subscriber: &str, stream: &StreamKey, sequence: i64) -> Result<()> {
        self.mend_stream(subscriber, stream, |key, entry| {
            if entry.sequence != sequence {
                return Err(Error::NotFound(format!(
                    "stream {stream} waits at sequence {}, not {sequence}; look at that event before you skip it",
                    entry.sequence
                )));
            }
            let record = SkipRow {
                subscriber: key.to_owned(),
                stream: stream.clone(),
                first_sequence: sequence,
                last_sequence: sequence,
                reason: entry.reason.clone(),
                skipped_at: self.core.now(),
            };
            Ok((WaitingStream { state: State::Skipping, retry_at: Some(0), ..entry }, Some(record)))
        })
        .await
    }

    /// Stops the subscriber or reactor in every process. It returns once the batches or calls under way have ended.
    pub async fn pause(&self, subscriber: &str) -> Result<()> {
        let key = self.set_paused(subscriber, true).await?;
        loop {
            let mut conn = self.core.db.acquire().await?;
            let is_paused = lanes::of(&mut *conn, &key).await?.iter().any(|lane| lane.paused);
            if !is_paused || !leases::any(&mut *conn, &key).await? {
                return Ok(());
            }
            await_calls(conn, key.clone()).await?;
        }
    }

    /// Lets a paused subscriber go on.
    pub async fn resume(&self, subscriber: &str) -> Result<()> {
        self.set_paused(subscriber, false).await.map(drop)
    }

    /// Gives the name that the subscriber is stored under.
    async fn set_paused(&self, subscriber: &str, paused: bool) -> Result<String> {
        let mut conn = self.core.db.acquire().await?;
        let Exclusive { mut tx, key, .. } = self.exclusive(&mut conn, subscriber).await?;
        subscribers::set_paused(&mut *tx, &key, paused).await?;
        self.finish(tx).await.map(|()| key)
    }

    /// Forgets the subscriber's progress, waiting streams and skips. No event is deleted.
    /// Stream types that no other subscriber takes are [unbound](Self::unbind).
    ///
    /// Running workers leave it alone from then on. If it is still in the code, the next start begins it anew.
    pub async fn remove(&self, subscriber: &str) -> Result<()> {
        let mut conn = self.core.db.acquire().await?;
        let Exclusive { mut tx, key, interest, .. } = self.exclusive(&mut conn, subscriber).await?;
        subscribers::remove(&mut *tx, &key).await?;
        let others = subscribers::all(&mut *tx).await?;
        if others.iter().any(|row| row.key == RELAY) {
            for stream_type in
                interest.named_types().filter(|named| bindings::taker(&others, named).is_none())
            {
                bindings::request_removal(&mut *tx, stream_type).await?;
            }
        }
        self.finish(tx).await
    }
}

/// Gives a reactor's calls a moment to end. Their process may be dead, with no loop to notice.
async fn await_calls(mut conn: Lease, key: String) -> Result<()> {
    leases::reap(&mut *conn, &[key]).await?;
    drop(conn);
    tokio::time::sleep(Duration::from_millis(25)).await;
    Ok(())
}

pub(crate) async fn failed_stream(
    conn: &mut Conn,
    subscriber: &str,
    stream: &StreamKey,
) -> Result<WaitingStream> {
    let key = require_subscriber(conn, subscriber).await?;
    if stream.is_storable()
        && let Some(entry) = waiting::get(conn, &key, stream).await?.filter(WaitingStream::has_failed)
    {
        return Ok(entry);
    }
    let others = waiting::list(conn, Some(&key), 1000).await?;
    let ids =
        others.iter().filter(|other| other.entry.has_failed()).map(|other| other.entry.stream.stream_id());
    let hint = match others
        .iter()
        .find(|other| other.entry.has_failed() && other.entry.stream.stream_id() == stream.stream_id())
    {
        Some(other) => format!("Did you mean {}?", other.entry.stream),
        None => suggest(stream.stream_id(), ids),
    };
    Err(Error::NotFound(format!("stream {stream} is not among the failed streams of `{subscriber}`. {hint}")))
}
