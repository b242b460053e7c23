//! The ids of a stream's events, without their payloads.

use std::collections::BTreeMap;

use sqlx::Result;

use crate::db::row::{Json, row_struct};
use crate::db::sql::{args, sql};
use crate::db::{Conn, StreamKey};

row_struct! {
    struct StoredId {
        sequence: i64,
        event_id: String,
        metadata: Json<BTreeMap<String, String>>,
    }
}

/// Those after sequence `after`, in order.
pub(crate) async fn of_stream(
    conn: &mut Conn,
    stream: &StreamKey,
    after: i64,
    limit: u32,
) -> Result<Vec<StoredId>> {
    let ids = sql!(
        "select sequence, event_id, metadata from eventstore_events
         where stream_type = $1 and stream_id = $2 and source = $3 and sequence > $4 order by sequence limit $5"
    );
    conn.all(ids, args![&stream.stream_type, &stream.stream_id, &stream.source, after, limit]).await
}
