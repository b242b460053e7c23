//! Appending to streams and reading them.

use std::borrow::Cow;
use std::collections::{BTreeMap, HashMap};

use futures_util::TryStreamExt;
use sqlx::Result;

use crate::db::row::{FromRow, Json, Unselected, row_struct};
use crate::db::sql::{Arg, Column, Schema, Sql, Statement, args, sql};
use crate::db::{Conn, Dialect, Purpose, StreamKey};

/// A page ends with the event that takes it past this size. `paged!` repeats the number.
const PAGE_BYTES: usize = 4 << 20;

row_struct! {
    #[derive(Clone, Debug)]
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
        /// The id of the event before it in its stream, for the wire.
        previous_id: Unselected<Option<String>>,
    }
}

impl EventRow {
    /// An event that has no place yet.
    pub(crate) fn unstored(stream: StreamKey, name: &str, version: u32, payload: String) -> Self {
        let (metadata, previous_id) = Default::default();
        let (event_id, name) = (String::new(), name.to_owned());
        Self {
            position: None,
            stream,
            sequence: 0,
            event_id,
            name,
            version,
            recorded_at: 0,
            metadata,
            payload,
            previous_id,
        }
    }
}

/// How a query's rows must follow each other.
#[derive(Clone, Copy)]
pub(in crate::db) enum Order {
    ByPosition,
    /// By sequence within each stream.
    ByStream,
}

impl Order {
    fn holds(self, first: &EventRow, second: &EventRow) -> bool {
        match self {
            Self::ByPosition => first.position < second.position,
            Self::ByStream => first.sequence < second.sequence || first.stream != second.stream,
        }
    }
}

macro_rules! event_columns {
    () => {
        "{position} as position, e.stream_type, e.stream_id, e.source, e.sequence, e.event_id, e.name, e.version,
         e.recorded_at, e.metadata, e.payload"
    };
}
pub(in crate::db) use event_columns;

/// A query for [`Conn::page`]. PostgreSQL sends a whole result, so there the query itself must stop.
/// The rows keep the query's order. Sorting them again would hold the first back until the last is read.
macro_rules! paged {
    (postgres: $postgres:expr, sqlite: $sqlite:expr $(,)?) => {
        sql!(
            postgres: concat!(
                "select * from (
                     select page.*, sum(octet_length(payload) + coalesce(octet_length(metadata), 0))
                         over (rows unbounded preceding) as bytes
                     from (", $postgres, ") page
                 ) sized where bytes - octet_length(payload) - coalesce(octet_length(metadata), 0) < 4194304"
            ),
            sqlite: $sqlite,
        )
    };
    ($($query:expr),+ $(,)?) => { paged!(postgres: concat!($($query),+), sqlite: concat!($($query),+)) };
}
pub(in crate::db) use paged;

pub(crate) struct Page<T> {
    pub(crate) rows: Vec<(EventRow, T)>,
    /// Whether a limit may have cut it short.
    pub(crate) more: bool,
}

impl FromRow for () {
    fn from_row(_: &mut crate::db::row::Row) -> Result<()> {
        Ok(())
    }
}

impl Conn {
    /// A page of `{log ..}`, for a caller that is in no transaction.
    pub(in crate::db) async fn scan(
        &mut self,
        sql: &'static Sql,
        args: &[Arg<'_>],
        limit: u32,
    ) -> Result<Page<()>> {
        let mut tx = self.begin(Purpose::Scan).await?;
        let page = tx.page(sql.into(), args, Order::ByPosition, limit).await?;
        tx.commit().await.map(|()| page)
    }

    pub(in crate::db) async fn page<T: FromRow>(
        &mut self,
        sql: Statement<'_>,
        args: &[Arg<'_>],
        order: Order,
        limit: u32,
    ) -> Result<Page<T>> {
        let drains = match self.dialect() {
            // It has sent the whole result, which the query itself keeps small.
            Dialect::Postgres => true,
            Dialect::Sqlite => false,
        };
        let mut stream = self.fetch(sql.text(self.dialect())?, args);
        let (mut rows, mut bytes): (Vec<(EventRow, T)>, usize) = (Vec::new(), 0);
        while let Some(mut row) = stream.try_next().await? {
            let (event, extra): (EventRow, T) = row.take()?;
            // SQL does not promise that a subquery's order is kept, and a checkpoint rests on it.
            if rows.last().is_some_and(|(last, _)| !order.holds(last, &event)) {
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
    pub(crate) name: Cow<'static, str>,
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
    pub(crate) schema: Option<&'a Schema>,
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
    let Appending { stream, events, expected, recorded_at, metadata, notify, schema } = appending;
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
        [one] => arguments.extend([
            (&one.id).into(),
            (&*one.name).into(),
            one.version.into(),
            (&one.payload).into(),
        ]),
        _ => arguments.push(Arg::Table(vec![
            Column::texts(events, |event| event.id.as_str()),
            Column::texts(events, |event| &*event.name),
            Column::ints(events, |event| event.version.into()),
            Column::texts(events, |event| event.payload.as_str()),
        ])),
    }
    Ok(conn.all::<i64>(Statement(statement, schema), &arguments).await?.into_iter().max())
}

row_struct! {
    #[derive(Clone, Copy, Debug, Default)]
    struct StreamHead {
        last_sequence: i64,
        pruned_sequence: i64,
        /// The latest time among the pruned events.
        pruned_time: i64,
    }
}

pub(crate) async fn head(conn: &mut Conn, schema: Option<&Schema>, stream: &StreamKey) -> Result<StreamHead> {
    let head = sql!(
        "select last_sequence, pruned_sequence, pruned_time from eventstore_streams
         where stream_type = $1 and stream_id = $2 and source = $3"
    );
    Ok(conn
        .optional(Statement(head, schema), args![&stream.stream_type, &stream.stream_id, &stream.source])
        .await?
        .unwrap_or_default())
}

/// Keeps other appends to the stream waiting until the transaction ends. On PostgreSQL only if the stream exists.
pub(crate) async fn lock(conn: &mut Conn, schema: Option<&Schema>, stream: &StreamKey) -> Result<()> {
    let lock = sql!(
        postgres: "select 1 from eventstore_streams where stream_type = $1 and stream_id = $2 and source = '' for no key update",
        sqlite: "update eventstore_streams set last_sequence = last_sequence where stream_type = $1 and stream_id = $2 and false",
    );
    conn.execute(Statement(lock, schema), args![&stream.stream_type, &stream.stream_id]).await.map(drop)
}

/// The stream's events after `after`, up to sequence `through`.
pub(crate) async fn read(
    conn: &mut Conn,
    schema: Option<&Schema>,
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
        Statement(read, schema),
        args![&stream.stream_type, &stream.stream_id, &stream.source, after, through, limit],
        Order::ByStream,
        limit,
    )
    .await
}

row_struct! {
    struct FoldRow {
        sequence: i64,
        version: u32,
        event_id: String,
        name: String,
        payload: Option<String>,
        /// Only if it may mark a repeat.
        metadata: Json<BTreeMap<String, String>>,
    }
}

/// The stream's events after `after`, with only what a fold needs, which takes a fraction of the time of [`read`].
/// It ends before the first large payload. Gives whether it did, since only `read` bounds a page of those.
pub(crate) async fn read_for_fold(
    conn: &mut Conn,
    schema: Option<&Schema>,
    stream: &StreamKey,
    after: i64,
) -> Result<(Page<()>, bool)> {
    const LIMIT: usize = 1000;
    // The subqueries hide the values from PostgreSQL, which would else plan each read of a long stream anew.
    let read = sql!(
        "select sequence, version, event_id, name, case when octet_length(payload) <= 4096 then payload end,
                case when source <> '' and metadata like '%eventstore.repeat%' then metadata end
         from eventstore_events
         where stream_type = $1 and stream_id = (select $2) and source = $3 and sequence > (select cast($4 as bigint))
         order by sequence limit 1000"
    );
    let arguments = args![&stream.stream_type, &stream.stream_id, &stream.source, after];
    let found: Vec<FoldRow> = conn.all(Statement(read, schema), arguments).await?;
    let count = found.len();
    let row = |FoldRow { sequence, version, event_id, name, payload, metadata }| {
        Some((
            EventRow {
                sequence,
                event_id,
                name,
                metadata,
                ..EventRow::unstored(stream.clone(), "", version, payload?)
            },
            (),
        ))
    };
    let rows: Vec<(EventRow, ())> = found.into_iter().map_while(row).collect();
    let has_large = rows.len() < count;
    Ok((Page { rows, more: has_large || count == LIMIT }, has_large))
}

/// The names of the stream's events after the first sequence and up to the second, each once.
pub(crate) async fn names(
    conn: &mut Conn,
    schema: Option<&Schema>,
    stream: &StreamKey,
    (after, through): (i64, i64),
) -> Result<Vec<String>> {
    let names = sql!(
        "select distinct name from eventstore_events
         where stream_type = $1 and stream_id = $2 and source = $3 and sequence > $4 and sequence <= $5 order by name"
    );
    conn.all(
        Statement(names, schema),
        args![&stream.stream_type, &stream.stream_id, &stream.source, after, through],
    )
    .await
}

/// Fills in `previous_id`, unless that event was pruned.
pub(crate) async fn link_to_previous(conn: &mut Conn, events: &mut [&mut EventRow]) -> Result<()> {
    let by_place: HashMap<(&StreamKey, i64), &String> =
        events.iter().map(|event| ((&event.stream, event.sequence + 1), &event.event_id)).collect();
    let at_hand: Vec<Option<String>> = events
        .iter()
        .map(|event| by_place.get(&(&event.stream, event.sequence)).map(|id| (*id).clone()))
        .collect();
    events.iter_mut().zip(at_hand).for_each(|(event, id)| event.previous_id.0 = id);

    let mut others: Vec<_> =
        events.iter_mut().filter(|event| event.sequence > 1 && event.previous_id.0.is_none()).collect();
    let places: Vec<(&StreamKey, i64)> =
        others.iter().map(|event| (&event.stream, event.sequence - 1)).collect();
    let ids = ids_at(conn, &places).await?;
    others.iter_mut().zip(ids).for_each(|(event, id)| event.previous_id.0 = id);
    Ok(())
}

/// For each stream and sequence, in order: the id of the event there.
pub(crate) async fn ids_at(conn: &mut Conn, places: &[(&StreamKey, i64)]) -> Result<Vec<Option<String>>> {
    if places.is_empty() {
        return Ok(Vec::new());
    }
    let ids = sql!(
        "select (select event_id from eventstore_events e
                 where e.stream_id = given.stream_id and e.stream_type = given.stream_type and e.source = given.source
                 and e.sequence = given.sequence)
         from {given $1: stream_type text, stream_id text, source text, sequence bigint} order by ord"
    );
    conn.all(ids, args![StreamKey::places(places)]).await
}

#[cfg(feature = "cli")]
pub(crate) async fn streams_with_id(conn: &mut Conn, stream_id: &str) -> Result<Vec<StreamKey>> {
    let streams =
        sql!("select stream_type, stream_id, source from eventstore_streams where stream_id = $1 limit 10");
    conn.all(streams, args![stream_id]).await
}
