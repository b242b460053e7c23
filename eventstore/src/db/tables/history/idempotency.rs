//! The keys by which a repeated append or command is known.

use sqlx::Result;

use crate::db::row::{Json, json_text};
use crate::db::sql::{Schema, Statement, args, sql};
use crate::db::{Conn, StreamKey};

/// The last sequence while the events are being written. A caller that is cancelled then leaves it so.
pub(crate) const UNCONFIRMED: i64 = -1;

#[derive(Clone, Copy)]
pub(crate) struct Key<'a> {
    pub(crate) schema: Option<&'a Schema>,
    pub(crate) stream: &'a StreamKey,
    pub(crate) key: &'a str,
}

impl Key<'_> {
    /// Takes the key for this transaction, waiting for one that has it. If it has been used, gives the
    /// stream's last sequence after that, and the ids of the events.
    pub(crate) async fn claim(
        self,
        conn: &mut Conn,
        now: i64,
        expires_at: i64,
    ) -> Result<Option<(i64, Vec<String>)>> {
        // A claim without a result was cut off, and appended nothing. A used one is locked too, so it cannot expire meanwhile.
        let claim = sql!(
            "insert into eventstore_idempotency as known (stream_type, stream_id, key, expires_at, last_sequence) values ($1, $2, $3, $5, 0)
             on conflict (stream_id, stream_type, key) do update set expires_at = $5, event_ids = null
             where known.expires_at <= $4 or known.event_ids is null"
        );
        let result = sql!(
            "select last_sequence, event_ids from eventstore_idempotency where stream_type = $1 and stream_id = $2 and key = $3"
        );
        let Self { schema, stream: StreamKey { stream_type, stream_id, .. }, key } = self;
        if conn.execute(Statement(claim, schema), args![stream_type, stream_id, key, now, expires_at]).await?
            > 0
        {
            return Ok(None);
        }
        let (last, Json(ids)): (i64, Json<Vec<String>>) =
            conn.one(Statement(result, schema), args![stream_type, stream_id, key]).await?;
        let Some(last_id) = ids.last().filter(|_| last == UNCONFIRMED) else { return Ok(Some((last, ids))) };
        let find = sql!(
            "select sequence from eventstore_events where stream_type = $1 and stream_id = $2 and source = '' and event_id = $3
             order by sequence desc limit 1"
        );
        let found = conn.optional(Statement(find, schema), args![stream_type, stream_id, last_id]).await?;
        Ok(found.map(|last| (last, ids)))
    }

    pub(crate) async fn complete(
        self,
        conn: &mut Conn,
        last_sequence: i64,
        event_ids: &[&str],
    ) -> Result<()> {
        let complete = sql!(
            "update eventstore_idempotency set last_sequence = $4, event_ids = $5 where stream_type = $1 and stream_id = $2 and key = $3"
        );
        let ids = json_text(&event_ids)?;
        let arguments =
            args![&self.stream.stream_type, &self.stream.stream_id, self.key, last_sequence, &ids];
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

/// Forgets up to `limit` keys whose time is over, and gives their number.
pub(crate) async fn forget_expired(conn: &mut Conn, now: i64, limit: u32) -> Result<u64> {
    let forget = sql!(
        postgres: "delete from eventstore_idempotency where ctid = any (array(
                       select ctid from eventstore_idempotency where expires_at <= $1 order by expires_at limit $2 for update skip locked))",
        sqlite: "delete from eventstore_idempotency where rowid in (
                     select rowid from eventstore_idempotency where expires_at <= $1 order by expires_at limit $2)",
    );
    conn.execute(forget, args![now, limit]).await
}
