//! Reading and writing whole tables, for moving a store between databases.

use futures_util::TryStreamExt;
use sqlx::{AssertSqlSafe, Result, SqlSafeStr};

use crate::db::events::EventRow;
use crate::db::migrations::UNFINISHED;
use crate::db::row::{Row, json_text};
use crate::db::sql::{Arg, args, sql};
use crate::db::{Conn, Dialect};

/// Each table, and its columns that make up its key. The columns themselves are read from the database.
/// Not here: the events, how PostgreSQL orders them, and what is true of one database only.
const TABLES: &[(&str, &str)] = &[
    ("schemas", "id"),
    ("streams", "stream_id, stream_type, source"),
    ("subscribers", "name"),
    ("releases", "id"),
    ("lanes", "subscriber, lane"),
    ("stalls", "subscriber, stream_id, stream_type, source"),
    ("unhandled", "subscriber, stream_id, stream_type, source"),
    ("subscriptions", "subscriber, stream_id, stream_type, source"),
    ("skipped", "id"),
    ("held", "stream_id, stream_type, source, sequence"),
    ("holes", "stream_id, stream_type, source"),
    ("received", "source, event_id"),
    ("cursors", "source, stream_type"),
    ("quarantine", "id"),
    ("republish", "id"),
    ("service", "only_row"),
    ("subscriber_names", "name"),
    ("starts", "subscriber"),
    ("replays", "subscriber, slot"),
    ("incidents", "id"),
    ("branches", "stream_id, stream_type, source, first_sequence"),
    ("confirmations", "source"),
    ("expiring_ids", "expires_at, source, event_id"),
    ("pruning", "stream_type"),
    ("unbindings", "stream_type"),
    ("leases", "subscriber, token"),
    ("parts", "subscriber, stream_id, stream_type, source"),
    ("suspects", "subscriber, stream_id, stream_type, source"),
    ("timers", "id"),
    ("idempotency", "stream_id, stream_type, key"),
    ("keys", "source, subject"),
    ("follow_ups", "position, subscriber, listed_at"),
    ("caused_events", "position"),
    ("marks", "name"),
    ("event_names", "name, reads_as"),
];
/// Snapshots are made again.
const LEFT_BEHIND: &[&str] = &[
    "events",
    "migrations",
    "pending",
    "log",
    "sequencer",
    "search_paths",
    "loops",
    "lag",
    "snapshots",
    "trials",
    "takeovers",
    "rates",
];
/// SQLite keeps these as integers.
const FLAGS: &[&str] =
    &["is_doubted", "paused", "is_open", "retry", "only_row", "is_current", "acknowledged"];
const PAGE: usize = 1000;
const PAGE_BYTES: usize = 8 << 20;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Cell {
    Int(Option<i64>),
    Flag(bool),
    Text(Option<String>),
    Bytes(Vec<u8>),
}

impl Cell {
    fn read_like(&self, row: &mut Row) -> Result<Self> {
        match self {
            Self::Int(_) => row.take().map(Self::Int),
            Self::Flag(_) => row.take().map(Self::Flag),
            Self::Text(_) => row.take().map(Self::Text),
            Self::Bytes(_) => row.take().map(Self::Bytes),
        }
    }

    fn as_arg(&self) -> Arg<'_> {
        match self {
            Self::Int(value) => Arg::Int(*value),
            Self::Flag(value) => Arg::Bool(*value),
            Self::Text(value) => Arg::Text(value.as_deref()),
            Self::Bytes(value) => Arg::Bytes(value),
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Text(Some(text)) => text.len(),
            Self::Bytes(bytes) => bytes.len(),
            _ => 8,
        }
    }
}

pub(crate) struct Table {
    pub(crate) name: String,
    key: Vec<&'static str>,
    /// The key's first, each with an empty cell of its type.
    columns: Vec<(String, Cell)>,
}

/// The tables to copy. One that this release does not know is an error, since it would be lost.
pub(crate) async fn tables(conn: &mut Conn) -> crate::Result<Vec<Table>> {
    let columns = sql!(
        postgres: "select c.relname::text, a.attname::text, format_type(a.atttypid, null) from pg_class c join pg_attribute a on a.attrelid = c.oid
                   where c.relnamespace = (select relnamespace from pg_class where oid = 'eventstore_migrations'::regclass)
                   and c.relkind = 'r' and starts_with(c.relname, 'eventstore_') and a.attnum > 0 and not a.attisdropped order by 1, 2",
        sqlite: "select t.name, c.name, lower(c.type) from main.sqlite_master t, pragma_table_info(t.name) c
                 where t.type = 'table' and t.name glob 'eventstore_*' order by 1, 2",
    );
    let mut tables: Vec<Table> = TABLES
        .iter()
        .map(|(name, key)| Table {
            name: format!("eventstore_{name}"),
            key: key.split(", ").collect(),
            columns: Vec::new(),
        })
        .collect();
    for (table, column, kind) in conn.all::<(String, String, String)>(columns, &[]).await? {
        let cell = match kind.as_str() {
            _ if kind == "boolean" || FLAGS.contains(&column.as_str()) => Cell::Flag(false),
            "text" => Cell::Text(None),
            "bytea" | "blob" => Cell::Bytes(Vec::new()),
            _ => Cell::Int(None),
        };
        match tables.iter_mut().find(|known| known.name == table) {
            Some(table) => table.columns.push((column, cell)),
            None if LEFT_BEHIND.contains(&table.trim_start_matches("eventstore_")) => {}
            None => {
                return Err(crate::Error::Storage(format!(
                    "this release does not know the table {table:?}; upgrade eventstore, or rename the table if it is yours"
                )));
            }
        }
    }
    for Table { key, columns, .. } in &mut tables {
        columns.sort_by_key(|(name, _)| key.iter().position(|part| part == name).unwrap_or(usize::MAX));
    }
    Ok(tables)
}

/// `(?, ?), (?, ?)`. SQLite would look up each numbered parameter among all the others.
fn placeholders(dialect: Dialect, rows: usize, columns: usize) -> String {
    let one = |index: usize| match dialect {
        Dialect::Postgres => format!("${}", index + 1),
        Dialect::Sqlite => "?".to_owned(),
    };
    Vec::from_iter(
        (0..rows).map(|row| {
            format!("({})", Vec::from_iter((row * columns..(row + 1) * columns).map(one)).join(", "))
        }),
    )
    .join(", ")
}

async fn insert(conn: &mut Conn, table: &str, columns: &str, rows: &[Vec<Cell>]) -> Result<()> {
    let with_ids = match conn.dialect() {
        Dialect::Postgres => "overriding system value",
        Dialect::Sqlite => "",
    };
    // Two sizes only, since each text is prepared and kept.
    let full = rows.chunks_exact(100);
    for chunk in full.clone().chain(full.remainder().chunks(1)) {
        let values = placeholders(conn.dialect(), chunk.len(), chunk[0].len());
        let statement = AssertSqlSafe(format!("insert into {table} ({columns}) {with_ids} values {values}"));
        conn.run(statement.into_sql_str(), &Vec::from_iter(chunk.iter().flatten().map(Cell::as_arg))).await?;
    }
    Ok(())
}

impl Table {
    fn names(&self) -> String {
        Vec::from_iter(self.columns.iter().map(|(name, _)| format!("\"{}\"", name.replace('"', "\"\""))))
            .join(", ")
    }

    /// The next rows in the order of the key. It is empty at the end.
    pub(crate) async fn page(&self, conn: &mut Conn, after: Option<&Vec<Cell>>) -> Result<Vec<Vec<Cell>>> {
        let key = self.key.join(", ");
        let condition = after.map_or(String::new(), |_| {
            format!("where ({key}) > {}", placeholders(conn.dialect(), 1, self.key.len()))
        });
        let query =
            format!("select {} from {} {condition} order by {key} limit {PAGE}", self.names(), self.name);
        let after = Vec::from_iter(after.into_iter().flatten().take(self.key.len()).map(Cell::as_arg));
        let (mut found, mut rows, mut bytes) =
            (conn.fetch(AssertSqlSafe(query).into_sql_str(), &after), Vec::new(), 0);
        while bytes < PAGE_BYTES
            && let Some(mut row) = found.try_next().await?
        {
            let cells: Vec<Cell> =
                self.columns.iter().map(|(_, kind)| kind.read_like(&mut row)).collect::<Result<_>>()?;
            bytes += cells.iter().map(Cell::bytes).sum::<usize>();
            rows.push(cells);
        }
        Ok(rows)
    }

    pub(crate) async fn insert(&self, conn: &mut Conn, rows: &[Vec<Cell>]) -> Result<()> {
        insert(conn, &self.name, &self.names(), rows).await
    }

    pub(crate) async fn clear(&self, conn: &mut Conn) -> Result<()> {
        conn.script(format!("delete from {}", self.name)).await.map(drop)
    }
}

/// Whether it has nothing that starting a program would not make again.
pub(crate) async fn is_empty(conn: &mut Conn) -> Result<bool> {
    let has_data = sql!(
        "select exists (select 1 from eventstore_events) or exists (select 1 from eventstore_streams) or exists (select 1 from eventstore_timers)
         or exists (select 1 from eventstore_keys) or exists (select 1 from eventstore_held) or exists (select 1 from eventstore_quarantine)"
    );
    Ok(!conn.one::<bool>(has_data, &[]).await?)
}

pub(crate) async fn set_unfinished(conn: &mut Conn, is_unfinished: bool) -> Result<()> {
    let set = match is_unfinished {
        true => sql!("insert into eventstore_migrations (version) values ($1)"),
        false => sql!("delete from eventstore_migrations where version = $1"),
    };
    conn.execute(set, args![UNFINISHED]).await.map(drop)
}

/// In a copy, an event's id is its position.
pub(crate) async fn last_copied(conn: &mut Conn) -> Result<i64> {
    conn.one(sql!("select coalesce(max(id), 0) from eventstore_events"), &[]).await
}

pub(crate) fn cells_of(event: &EventRow) -> Result<Vec<Cell>> {
    let EventRow {
        position, stream, sequence, event_id, name, version, recorded_at, metadata, payload, ..
    } = event;
    let numbers =
        [*position, Some(*sequence), Some(*recorded_at), Some((*version).into()), Some(stream.slot().into())]
            .map(Cell::Int);
    let texts = [event_id, &stream.stream_type, &stream.stream_id, &stream.source, name, payload]
        .map(|text| Cell::Text(Some(text.clone())));
    let metadata = (!metadata.0.is_empty()).then(|| json_text(&metadata.0)).transpose()?;
    Ok(numbers.into_iter().chain(texts).chain([Cell::Text(metadata)]).collect())
}

pub(crate) async fn insert_events(conn: &mut Conn, events: &[Vec<Cell>]) -> Result<()> {
    let columns = "id, sequence, recorded_at, version, slot, event_id, stream_type, stream_id, source, name, payload, metadata";
    insert(conn, "eventstore_events", columns, events).await
}

/// Makes the copied events a log that ends at `head`, and sets the id counters.
pub(crate) async fn finish_log(conn: &mut Conn, head: i64) -> Result<()> {
    let script = match conn.dialect() {
        Dialect::Postgres => format!(
            "delete from eventstore_log; insert into eventstore_log select {head}, 1, {head} where {head} > 0;
             select setval(pg_get_serial_sequence(counted, 'id'), used) from eventstore_counters_behind(); analyze eventstore_events, eventstore_streams"
        ),
        Dialect::Sqlite => format!(
            "delete from main.sqlite_sequence where name = 'eventstore_events'; insert into main.sqlite_sequence values ('eventstore_events', {head})"
        ),
    };
    conn.script(script).await.map(drop)
}
