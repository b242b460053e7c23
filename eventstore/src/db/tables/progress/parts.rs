//! How far a reactor has come within a split event.

use sqlx::Result;

use crate::db::sql::{Column, args, sql};
use crate::db::stream_key::same_stream;
use crate::db::{Conn, StreamKey};

/// For those of the streams that are within an event: the id of the last part that was done.
pub(crate) async fn among(
    conn: &mut Conn,
    subscriber: &str,
    streams: &[&StreamKey],
) -> Result<Vec<(StreamKey, String)>> {
    if streams.is_empty() {
        return Ok(Vec::new());
    }
    let among = sql!(
        "select stream_type, stream_id, source, part_id from eventstore_parts where (subscriber, stream_id, stream_type, source) in
             (select $1, stream_id, stream_type, source from {given $2: stream_type text, stream_id text, source text})"
    );
    conn.all(among, args![subscriber, StreamKey::columns(streams, |stream| stream)]).await
}

pub(crate) async fn put(conn: &mut Conn, subscriber: &str, done: &[(&StreamKey, &str)]) -> Result<()> {
    if done.is_empty() {
        return Ok(());
    }
    let put = sql!(
        "insert into eventstore_parts (subscriber, stream_type, stream_id, source, part_id)
         select $1, stream_type, stream_id, source, part_id
         from {given $2: stream_type text, stream_id text, source text, part_id text} where true
         on conflict (subscriber, stream_id, stream_type, source) do update set part_id = excluded.part_id"
    );
    let mut table = StreamKey::columns(done, |(stream, _)| stream);
    table.push(Column::texts(done, |(_, part_id)| *part_id));
    conn.execute(put, args![subscriber, table]).await.map(drop)
}

pub(crate) async fn clear(conn: &mut Conn, subscriber: &str, streams: &[&StreamKey]) -> Result<()> {
    if streams.is_empty() {
        return Ok(());
    }
    let clear = sql!(
        "delete from eventstore_parts where (subscriber, stream_id, stream_type, source) in
             (select $1, stream_id, stream_type, source from {given $2: stream_type text, stream_id text, source text})"
    );
    conn.execute(clear, args![subscriber, StreamKey::columns(streams, |stream| stream)]).await.map(drop)
}

/// Forgets the streams that no longer wait, as after a replay, or when an older program has handled them.
pub(crate) async fn tidy(conn: &mut Conn, subscriber: &str) -> Result<()> {
    let tidy = sql!(concat!(
        "delete from eventstore_parts as p where p.subscriber = $1 and not exists (
             select 1 from eventstore_stalls s where s.subscriber = $1 and ",
        same_stream!("s", "p"),
        ")"
    ));
    conn.execute(tidy, args![subscriber]).await.map(drop)
}
