//! The keys by which a repeated append or command is known.

use serde::{Deserialize, Serialize};
use sqlx::Result;

use crate::db::row::{Json, json_text, row_struct};
use crate::db::sql::{Schema, Statement, args, sql};
use crate::db::{Conn, StreamKey};

/// The last sequence while the events are being written. A caller that is cancelled then leaves it so.
const UNCONFIRMED: i64 = -1;

#[derive(Clone, Copy)]
pub(crate) struct Key<'a> {
    pub(crate) schema: Option<&'a Schema>,
    pub(crate) stream: &'a StreamKey,
    pub(crate) key: &'a str,
}

/// What a key was used for.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Request {
    pub(crate) is_command: bool,
    /// The subscriber or reactor that gave the id of its event for the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) handler: Option<String>,
    /// If that is a reactor: the type, id and source of its event's stream, and the event's sequence.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) event: Option<(String, String, String, i64)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) fingerprint: Option<u64>,
    /// The names of its events, each once.
    pub(crate) names: Vec<String>,
    /// For a timer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) due_at: Option<i64>,
}

row_struct! {
    /// The first use of a key.
    struct FirstUse {
        last_sequence: i64,
        /// Those of its events, or that of its timer.
        ids: Json<Vec<String>>,
        /// `None` if format 2 has stored the key.
        request: Json<Option<Request>>,
    }
}

impl FirstUse {
    /// Its events are after the first, and up to the second.
    pub(crate) fn sequences(&self) -> (i64, i64) {
        (self.last_sequence - self.ids.0.len() as i64, self.last_sequence)
    }
}

impl Key<'_> {
    pub(crate) async fn is_used(self, conn: &mut Conn, now: i64) -> Result<bool> {
        let is_used = sql!(
            "select exists (select 1 from eventstore_idempotency where stream_type = $1 and stream_id = $2 and key = $3 and expires_at > $4)"
        );
        let arguments = args![&self.stream.stream_type, &self.stream.stream_id, self.key, now];
        conn.one(Statement(is_used, self.schema), arguments).await
    }

    /// Takes the key for this transaction, waiting for one that has it. Gives its first use if there was one.
    pub(crate) async fn claim(self, conn: &mut Conn, now: i64, expires_at: i64) -> Result<Option<FirstUse>> {
        // A claim without a result was cut off, and appended nothing. A used one is locked too, so it cannot expire meanwhile.
        let claim = sql!(
            "insert into eventstore_idempotency as known (stream_type, stream_id, key, expires_at, last_sequence) values ($1, $2, $3, $5, 0)
             on conflict (stream_id, stream_type, key) do update set expires_at = $5, event_ids = null
             where known.expires_at <= $4 or known.event_ids is null"
        );
        let result = sql!(
            "select last_sequence, event_ids, case when request_expires_at = expires_at then request end
             from eventstore_idempotency where stream_type = $1 and stream_id = $2 and key = $3"
        );
        let Self { schema, stream: StreamKey { stream_type, stream_id, .. }, key } = self;
        if conn.execute(Statement(claim, schema), args![stream_type, stream_id, key, now, expires_at]).await?
            > 0
        {
            return Ok(None);
        }
        let first: FirstUse = conn.one(Statement(result, schema), args![stream_type, stream_id, key]).await?;
        let Some(last_id) = first.ids.0.last().filter(|_| first.last_sequence == UNCONFIRMED) else {
            return Ok(Some(first));
        };
        let find = sql!(
            "select coalesce(
                 (select 0 from eventstore_timers where id = $3),
                 (select max(sequence) from eventstore_events where stream_type = $1 and stream_id = $2 and source = '' and event_id = $3))"
        );
        let found: Option<i64> =
            conn.one(Statement(find, schema), args![stream_type, stream_id, last_id]).await?;
        Ok(found.map(|last_sequence| FirstUse { last_sequence, ..first }))
    }

    /// Before the events or the timer with these ids are written.
    pub(crate) async fn prepare(self, conn: &mut Conn, request: &Request, ids: &[&str]) -> Result<()> {
        self.complete(conn, request, UNCONFIRMED, ids).await
    }

    pub(crate) async fn complete(
        self,
        conn: &mut Conn,
        request: &Request,
        last_sequence: i64,
        ids: &[&str],
    ) -> Result<()> {
        let complete = sql!(
            "update eventstore_idempotency set last_sequence = $4, event_ids = $5, request = $6, request_expires_at = expires_at
             where stream_type = $1 and stream_id = $2 and key = $3"
        );
        let (ids, request): (String, String) = (json_text(&ids)?, json_text(request)?);
        let arguments =
            args![&self.stream.stream_type, &self.stream.stream_id, self.key, last_sequence, &ids, &request];
        conn.execute(Statement(complete, self.schema), arguments).await.map(drop)
    }

    pub(crate) async fn release(self, conn: &mut Conn) -> Result<()> {
        let release =
            sql!("delete from eventstore_idempotency where stream_type = $1 and stream_id = $2 and key = $3");
        conn.execute(
            Statement(release, self.schema),
            args![&self.stream.stream_type, &self.stream.stream_id, self.key],
        )
        .await
        .map(drop)
    }
}

pub(crate) async fn has_expired(conn: &mut Conn, now: i64) -> Result<bool> {
    let first = sql!("select expires_at from eventstore_idempotency order by expires_at limit 1");
    Ok(conn.optional::<i64>(first, &[]).await?.is_some_and(|expires_at| expires_at <= now))
}

/// Of the key `k`: a reactor has used it, and will be called for the same event again.
macro_rules! is_awaited {
    () => {
        "(select 1 from eventstore_stalls s
          where s.subscriber = k.request{pg: ::json} ->> 'handler' and s.stream_type = k.request{pg: ::json} -> 'event' ->> 0
          and s.stream_id = k.request{pg: ::json} -> 'event' ->> 1 and s.source = k.request{pg: ::json} -> 'event' ->> 2
          and s.sequence <= cast(k.request{pg: ::json} -> 'event' ->> 3 as bigint)) is not null"
    };
}

/// Forgets up to `limit` keys whose time is over, and gives their number.
pub(crate) async fn forget_expired(conn: &mut Conn, now: i64, limit: u32) -> Result<u64> {
    let forget = sql!(
        postgres: concat!(
            "delete from eventstore_idempotency where ctid = any (array(
                 select ctid from eventstore_idempotency k where expires_at <= $1 and not ", is_awaited!(), "
                 order by expires_at limit $2 for update of k skip locked))"
        ),
        sqlite: concat!(
            "delete from eventstore_idempotency where rowid in (
                 select rowid from eventstore_idempotency k where expires_at <= $1 and not ", is_awaited!(), "
                 order by expires_at limit $2)"
        ),
    );
    conn.execute(forget, args![now, limit]).await
}
