//! Saved states of aggregates. One counts only while the event that it ends with is stored.

use sqlx::Result;

use crate::db::keys::generation_of;
use crate::db::row::row_struct;
use crate::db::sql::{Schema, Statement, args, sql};
use crate::db::stream_key::same_stream;
use crate::db::{Conn, StreamKey};

/// Of one aggregate and stream, so that the releases of a rolling deploy and a rollback each have theirs.
const KEPT: i64 = 3;
/// One that has not been saved for this long goes when its stream gets another. Its aggregate may be gone.
const STALE_MICROS: i64 = 30 * 86_400 * 1_000_000;

row_struct! {
    struct SnapshotRow {
        stream: StreamKey,
        sequence: i64,
        event_id: String,
        state: String,
    }
}

macro_rules! select_valid {
    () => {
        concat!(
            "select s.stream_type, s.stream_id, s.source, s.sequence, s.event_id, s.state, s.state_hash from eventstore_snapshots s
             where s.event_id = (select e.event_id from eventstore_events e where ", same_stream!("e", "s"), " and e.sequence = s.sequence)"
        )
    };
}

row_struct! {
    struct Found {
        sequence: Option<i64>,
        state: Option<String>,
        state_hash: Option<i64>,
        /// The key for states with personal data, and what changes when it is destroyed.
        shared_key: Option<String>,
        generation: i64,
        /// Whether this very transaction has erased someone, and will keep the generation if it erases more.
        is_erasing: bool,
    }
}

/// What is stored beside a state. Both are `None` if it is not known whose values the state holds.
#[derive(Default)]
pub(crate) struct Provenance {
    pub(crate) state_hash: Option<i64>,
    /// The state under the keys of its subjects, if it has any.
    pub(crate) spare: Option<String>,
}

pub(crate) async fn get(
    conn: &mut Conn,
    schema: Option<&Schema>,
    stream: &StreamKey,
    fingerprint: i64,
) -> Result<Found> {
    let get = sql!(concat!(
        "select found.sequence, found.state, found.state_hash, k.key, coalesce(k.generation, 0),
                coalesce({pg: k.generation = ",
        generation_of!("pg_current_xact_id_if_assigned()"),
        ",} false, false) from (select 1) one
         left join (",
        select_valid!(),
        " and s.stream_type = $1 and s.stream_id = $2 and s.source = $3 and s.fingerprint = $4) found on true
         left join eventstore_keys k on k.source = '' and k.subject = ''"
    ));
    conn.one(
        Statement(get, schema),
        args![&stream.stream_type, &stream.stream_id, &stream.source, fingerprint],
    )
    .await
}

/// The id of the last event and the spare copy, unless the state has been replaced.
pub(crate) async fn spare(
    conn: &mut Conn,
    schema: Option<&Schema>,
    stream: &StreamKey,
    fingerprint: i64,
    state_hash: i64,
) -> Result<Option<(String, String)>> {
    let spare = sql!(
        "select event_id, coalesce(spare, '') from eventstore_snapshots
         where stream_type = $1 and stream_id = $2 and source = $3 and fingerprint = $4 and state_hash = $5"
    );
    let arguments = args![&stream.stream_type, &stream.stream_id, &stream.source, fingerprint, state_hash];
    conn.optional(Statement(spare, schema), arguments).await
}

/// The next with this fingerprint, in the order of their streams' ids.
#[cfg(feature = "cli")]
pub(crate) async fn next(
    conn: &mut Conn,
    after: &StreamKey,
    fingerprint: i64,
) -> Result<Option<SnapshotRow>> {
    let next = sql!(concat!(
        select_valid!(),
        " and (s.stream_id, s.stream_type, s.source) > ($2, $1, $3) and s.fingerprint = $4 order by s.stream_id, s.stream_type, s.source limit 1"
    ));
    conn.optional(next, args![&after.stream_type, &after.stream_id, &after.source, fingerprint]).await
}

/// Gives `false` if its last event has not been committed, or if data was erased or blanked since `generation`.
pub(crate) async fn put(
    conn: &mut Conn,
    (snapshot, provenance): (&SnapshotRow, &Provenance),
    (aggregate, fingerprint): (&str, i64),
    generation: i64,
    now: i64,
) -> Result<bool> {
    let put = sql!(
        "insert into eventstore_snapshots (stream_type, stream_id, source, aggregate, saved_at, fingerprint, sequence, event_id, state, state_hash, spare)
         select $1, $2, $3, $4, $5, $6, $7, $8, $9, $11, $12 from eventstore_events
         where stream_type = $1 and stream_id = $2 and source = $3 and sequence = $7 and event_id = $8
         and $10 = coalesce((select generation from eventstore_keys where source = '' and subject = '' {pg: for share}), 0)
         on conflict (stream_id, stream_type, source, fingerprint) do update
         set saved_at = excluded.saved_at, sequence = excluded.sequence, event_id = excluded.event_id, state = excluded.state,
             state_hash = excluded.state_hash, spare = excluded.spare"
    );
    let tidy = sql!(
        "delete from eventstore_snapshots where stream_type = $1 and stream_id = $2 and source = $3 and fingerprint <> $6
         and (saved_at < $5 or aggregate = $4 and fingerprint not in (
             select fingerprint from eventstore_snapshots
             where stream_type = $1 and stream_id = $2 and source = $3 and aggregate = $4 and fingerprint <> $6 order by saved_at desc limit $7))"
    );
    let SnapshotRow { stream: StreamKey { stream_type, stream_id, source }, sequence, event_id, state } =
        snapshot;
    if conn
        .execute(
            put,
            args![
                stream_type,
                stream_id,
                source,
                aggregate,
                now,
                fingerprint,
                *sequence,
                event_id,
                state,
                generation,
                provenance.state_hash,
                provenance.spare.as_deref()
            ],
        )
        .await?
        == 0
    {
        return Ok(false);
    }
    conn.execute(
        tidy,
        args![stream_type, stream_id, source, aggregate, now - STALE_MICROS, fingerprint, KEPT - 1],
    )
    .await
    .map(|_| true)
}

pub(crate) async fn delete(conn: &mut Conn, streams: &[&StreamKey]) -> Result<()> {
    let delete = sql!(
        "delete from eventstore_snapshots where (stream_id, stream_type, source) in
             (select stream_id, stream_type, source from {given $1: stream_type text, stream_id text, source text})"
    );
    conn.execute(delete, args![StreamKey::columns(streams, |stream| stream)]).await.map(drop)
}
