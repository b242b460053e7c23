//! Which imported events their producers have confirmed that they still have.

use sqlx::Result;

use crate::db::branches::is_lost;
use crate::db::row::row_struct;
use crate::db::sql::{args, sql};
use crate::db::stream_key::same_stream;
use crate::db::{Conn, Purpose, StreamKey};

row_struct! {
    #[derive(Clone, Debug)]
    struct Confirmed {
        /// The confirmed part of this log.
        after: i64,
        through: i64,
        /// Where the producer's log ended at its last answer.
        position: i64,
        anchor: Option<String>,
    }
}

pub(crate) async fn get(conn: &mut Conn, source: &str) -> Result<Option<Confirmed>> {
    let get = sql!(
        "select after_position, through_position, position, anchor from eventstore_confirmations where source = $1"
    );
    conn.optional(get, args![source]).await
}

pub(crate) async fn set(conn: &mut Conn, source: &str, confirmed: &Confirmed) -> Result<()> {
    let set = sql!(
        "insert into eventstore_confirmations (source, after_position, through_position, position, anchor)
         values ($1, $2, $3, $4, $5)
         on conflict (source) do update set after_position = $2, through_position = $3, position = $4, anchor = $5"
    );
    let Confirmed { after, through, position, anchor } = confirmed;
    conn.execute(set, args![source, *after, *through, *position, anchor.as_deref()]).await.map(drop)
}

row_struct! {
    struct Imported {
        stream: StreamKey,
        sequence: i64,
        event_id: String,
        is_lost: bool,
    }
}

/// The producer's events between two positions that it should be asked about. In a stream without
/// branches the last one stands for all before it.
pub(crate) async fn to_confirm(
    conn: &mut Conn,
    source: &str,
    after: i64,
    through: i64,
) -> Result<Vec<Imported>> {
    let select = sql!(concat!(
        "select e.stream_type, e.stream_id, e.source, e.sequence, e.event_id, ",
        is_lost!(),
        " from (
             select e.stream_type, e.stream_id, e.source, e.sequence, e.event_id,
                    max(e.sequence) over (partition by e.stream_id, e.stream_type) as last_sequence
             from {log $2 $3} where e.source = $1) e
         where e.sequence = e.last_sequence
         or (select 1 from eventstore_branches b where ",
        same_stream!("b", "e"),
        " limit 1) is not null"
    ));
    let mut tx = conn.begin(Purpose::Scan).await?;
    let events = tx.all(select, args![source, after, through]).await?;
    tx.commit().await.map(|()| events)
}

/// The stream's last events that its producer is not known to have lost.
pub(crate) async fn last_of(conn: &mut Conn, stream: &StreamKey, limit: u32) -> Result<Vec<Imported>> {
    let select = sql!(concat!(
        "select e.stream_type, e.stream_id, e.source, e.sequence, e.event_id, false from eventstore_events e
         where e.stream_type = $1 and e.stream_id = $2 and e.source = $3 and not ",
        is_lost!(),
        " order by e.sequence desc limit $4"
    ));
    conn.all(select, args![&stream.stream_type, &stream.stream_id, &stream.source, limit]).await
}
