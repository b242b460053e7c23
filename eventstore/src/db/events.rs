//! Appending to streams and reading them.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use sqlx::Result;

use super::row::{FromRow, Json, row_struct};
use super::sql::{Arg, Column, Sql, args, sql};
use super::{Conn, Purpose, StreamKey};

/// A page ends with the event that takes it past this size. `paged!` repeats the number.
const PAGE_BYTES: usize = 4 << 20;

row_struct! {
    #[derive(Debug)]
    struct EventRow {
        position: Option<i64>,
        stream: StreamKey,
        sequence: i64,
        event_id: String,
        name: String,
        version: u32,
        recorded_at: i64,
        metadata: Json<BTreeMap<String, String>>,
        payload: String,
    }
}

impl EventRow {
    fn is_before(&self, other: &Self) -> bool {
        self.position.zip(other.position).map_or(self.sequence < other.sequence, |(own, other)| own < other)
    }
}

macro_rules! event_columns {
    () => {
        "{position} as position, e.stream_type, e.stream_id, e.source, e.sequence, e.event_id, e.name, e.version,
         e.recorded_at, e.metadata, e.payload"
    };
}
pub(super) use event_columns;

/// A query for [`Conn::page`]. PostgreSQL sends a whole result, so there the query itself must stop.
/// The rows keep the query's order. Sorting them again would hold the first back until the last is read.
macro_rules! paged {
    ($($query:expr),+ $(,)?) => {
        sql!(
            postgres: concat!(
                "select * from (
                     select page.*, sum(octet_length(payload) + coalesce(octet_length(metadata), 0))
                         over (rows unbounded preceding) as bytes
                     from (", $($query),+, ") page
                 ) sized where bytes - octet_length(payload) - coalesce(octet_length(metadata), 0) < 4194304"
            ),
            sqlite: concat!($($query),+),
        )
    };
}
pub(super) use paged;

pub(crate) struct Page<T> {
    pub(crate) rows: Vec<(EventRow, T)>,
    /// Whether a limit may have cut it short.
    pub(crate) more: bool,
}

impl FromRow for () {
    fn from_row(_: &mut super::row::Row) -> Result<()> {
        Ok(())
    }
}

impl Conn {
    /// A page of `{log ..}`, for a caller that is in no transaction.
    pub(super) async fn scan(&mut self, sql: &'static Sql, args: &[Arg<'_>], limit: u32) -> Result<Page<()>> {
        let mut tx = self.begin(Purpose::Scan).await?;
        let page = tx.page(sql, args, limit).await?;
        tx.commit().await.map(|()| page)
    }

    pub(super) async fn page<T: FromRow>(
        &mut self,
        sql: &'static Sql,
        args: &[Arg<'_>],
        limit: u32,
    ) -> Result<Page<T>> {
        let drains = self.dialect() == super::Dialect::Postgres;
        let mut stream = self.fetch(sql.text(self.dialect()), args);
        let (mut rows, mut bytes): (Vec<(EventRow, T)>, usize) = (Vec::new(), 0);
        while let Some(mut row) = stream.try_next().await? {
            let (event, extra): (EventRow, T) = row.take()?;
            // SQL does not promise that a subquery's order is kept, and a checkpoint rests on it.
            if rows.last().is_some_and(|(last, _)| !last.is_before(&event)) {
                return Err(sqlx::Error::Decode("the database gave events out of order".into()));
            }
            // At least the stored size, even if every character of the metadata is escaped.
            let metadata: usize =
                event.metadata.0.iter().map(|(key, value)| 6 * (key.len() + value.len() + 2)).sum();
            bytes += event.payload.len() + metadata + 2;
            rows.push((event, extra));
            if bytes >= PAGE_BYTES && !drains {
                break;
            }
        }
        Ok(Page { more: rows.len() >= limit as usize || bytes >= PAGE_BYTES, rows })
    }
}

pub(crate) struct NewEvent {
    pub(crate) id: String,
    pub(crate) name: &'static str,
    pub(crate) version: u32,
    pub(crate) payload: String,
}

pub(crate) struct Appending<'a> {
    pub(crate) stream: &'a StreamKey,
    pub(crate) events: &'a [NewEvent],
    pub(crate) expected: Option<i64>,
    pub(crate) recorded_at: i64,
    pub(crate) metadata: Option<&'a str>,
    pub(crate) notify: bool,
}

/// `$1` type, `$2` id, `$3` count, `$4` expected, `$5` slot, `$6` time, `$7` metadata, `$8` notify.
macro_rules! append {
    (head: $head:expr, events: $columns:literal, $from:literal, $order:literal) => {
        sql!(
            postgres: concat!(
                "with head as (", $head, " returning last_sequence), added as (
                     insert into eventstore_events
                         (stream_type, stream_id, source, slot, recorded_at, metadata, event_id, name, version, payload, sequence)
                     select $1, $2, '', $5, $6, $7, ", $columns, " + last_sequence - $3 from head", $from, $order, " returning id
                 ), pending as (insert into eventstore_pending select id from added)
                 select last_sequence, case when $8 then pg_notify('eventstore', '') end is null from head"
            ),
            sqlite: concat!(
                "insert into eventstore_events
                     (stream_type, stream_id, source, slot, recorded_at, metadata, event_id, name, version, payload, sequence)
                 select $1, $2, '', $5, $6, $7, ", $columns, " + last_sequence
                 from (select coalesce(max(last_sequence), 0) as last_sequence from eventstore_streams
                       where stream_type = $1 and stream_id = $2 and source = '') as head", $from, "
                 where $4 is null or $4 = last_sequence", $order, " returning sequence"
            ),
        )
    };
    (head: $head:expr, $many:expr) => {
        if $many {
            append!(head: $head, events: "event_id, name, version, payload, ord",
                ", {given $9: event_id text, name text, version bigint, payload text}", " order by ord")
        } else {
            append!(head: $head, events: "$9, $10, $11, $12, 1", "", "")
        }
    };
}

/// One statement. Gives the stream's new last sequence, or `None` if it was not the expected one.
pub(crate) async fn append(conn: &mut Conn, appending: Appending<'_>) -> Result<Option<i64>> {
    let Appending { stream, events, expected, recorded_at, metadata, notify } = appending;
    let many = events.len() != 1;
    let statement = match expected {
        None | Some(0) => append!(
            head: "insert into eventstore_streams as s (stream_type, stream_id, source, last_sequence) values ($1, $2, '', $3)
                   on conflict (stream_id, stream_type, source) do update set last_sequence = s.last_sequence + $3
                   where $4 is null",
            many
        ),
        Some(_) => append!(
            head: "update eventstore_streams set last_sequence = last_sequence + $3
                   where stream_type = $1 and stream_id = $2 and source = '' and last_sequence = $4",
            many
        ),
    };
    let count = events.len() as i64;
    let mut arguments: Vec<Arg<'_>> = Vec::with_capacity(12);
    arguments.extend([
        (&stream.stream_type).into(),
        (&stream.stream_id).into(),
        count.into(),
        expected.into(),
    ]);
    arguments.extend([stream.slot().into(), recorded_at.into(), metadata.into(), notify.into()]);
    match events {
        [one] => {
            arguments.extend([(&one.id).into(), one.name.into(), one.version.into(), (&one.payload).into()])
        }
        _ => arguments.push(Arg::Table(vec![
            Column::texts(events, |event| event.id.as_str()),
            Column::texts(events, |event| event.name),
            Column::ints(events, |event| event.version.into()),
            Column::texts(events, |event| event.payload.as_str()),
        ])),
    }
    Ok(conn.all::<i64>(statement, &arguments).await?.into_iter().max())
}

row_struct! {
    #[derive(Clone, Copy, Default)]
    struct StreamHead {
        last_sequence: i64,
        pruned_sequence: i64,
        /// The latest time among the pruned events.
        #[cfg_attr(not(feature = "rabbitmq"), allow(dead_code))]
        pruned_time: i64,
    }
}

pub(crate) async fn head(conn: &mut Conn, stream: &StreamKey) -> Result<StreamHead> {
    let head = sql!(
        "select last_sequence, pruned_sequence, pruned_time from eventstore_streams
         where stream_type = $1 and stream_id = $2 and source = $3"
    );
    Ok(conn
        .optional(head, args![&stream.stream_type, &stream.stream_id, &stream.source])
        .await?
        .unwrap_or_default())
}

/// The stream's events after `after`, up to sequence `through`.
pub(crate) async fn read(
    conn: &mut Conn,
    stream: &StreamKey,
    after: i64,
    through: i64,
    limit: u32,
) -> Result<Page<()>> {
    let read = paged!(
        "select ", event_columns!(), " from {events}
         where e.stream_type = $1 and e.stream_id = $2 and e.source = $3 and e.sequence > $4 and e.sequence <= $5
         order by e.sequence limit $6"
    );
    conn.page(
        read,
        args![&stream.stream_type, &stream.stream_id, &stream.source, after, through, limit],
        limit,
    )
    .await
}

/// The position of a stream's event, once it has one.
pub(crate) async fn position(conn: &mut Conn, stream: &StreamKey, sequence: i64) -> Result<Option<i64>> {
    let position = sql!(
        "select {position} from {events}
         where e.stream_type = $1 and e.stream_id = $2 and e.source = $3 and e.sequence = $4"
    );
    let arguments = args![&stream.stream_type, &stream.stream_id, &stream.source, sequence];
    Ok(conn.optional::<Option<i64>>(position, arguments).await?.flatten())
}

#[cfg(feature = "cli")]
pub(crate) async fn streams_with_id(conn: &mut Conn, stream_id: &str) -> Result<Vec<StreamKey>> {
    let streams =
        sql!("select stream_type, stream_id, source from eventstore_streams where stream_id = $1 limit 10");
    conn.all(streams, args![stream_id]).await
}
