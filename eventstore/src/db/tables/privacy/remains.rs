//! Personal data in places that a key does not reach, or that an export must look through.

use sqlx::Result;

use crate::db::events::{EventRow, event_columns, paged};
use crate::db::sql::{args, sql};
use crate::db::{Conn, Dialect, StreamKey, log};

/// Has what this connection overwrites from now on zeroed in the file. PostgreSQL leaves that to its vacuum.
pub(crate) async fn overwrite_freed_space(conn: &mut Conn) -> Result<()> {
    match conn.dialect() {
        Dialect::Postgres => Ok(()),
        Dialect::Sqlite => conn.script("pragma secure_delete = on".to_owned()).await.map(drop),
    }
}

/// After a commit: empties the write-ahead log, which still has the old pages. Gives `false` if a reader kept it from that.
pub(crate) async fn drop_old_pages(conn: &mut Conn) -> Result<bool> {
    match conn.dialect() {
        Dialect::Postgres => Ok(true),
        Dialect::Sqlite => {
            let mut row = conn
                .script("pragma wal_checkpoint(truncate)".to_owned())
                .await?
                .pop()
                .ok_or(sqlx::Error::RowNotFound)?;
            Ok(row.take::<i64>()? == 0)
        }
    }
}

/// The first quarantined message after `id` whose body has `text`.
pub(crate) async fn next_quarantined(conn: &mut Conn, id: i64, text: &str) -> Result<Option<(i64, Vec<u8>)>> {
    let next = sql!(
        postgres: "select id, body from eventstore_quarantine where id > $1 and position($2::bytea in body) > 0 order by id limit 1",
        sqlite: "select id, body from eventstore_quarantine where id > $1 and instr(body, $2) > 0 order by id limit 1",
    );
    conn.optional(next, args![id, text.as_bytes()]).await
}

/// Where a payload is kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Table {
    Timers,
    Held,
    Events,
}

/// As an [`EventRow`], whose id is the timer's and whose sequence is 0.
macro_rules! select_timers {
    ($($rest:literal),+) => {
        concat!(
            "select cast(null as bigint), stream_type, stream_id, '', 0, id, name, version, due_at, cast(null as text), payload
             from eventstore_timers where ", $($rest),+
        )
    };
}

macro_rules! select_held {
    ($($rest:literal),+) => {
        concat!(
            "select cast(null as bigint), stream_type, stream_id, source, sequence, event_id, name, version, recorded_at, metadata, payload
             from eventstore_held where ", $($rest),+
        )
    };
}

/// Goes through all payloads that have a text in them or are stored under one of some names.
pub(crate) struct Scan<'a> {
    text: Option<&'a str>,
    names: &'a [String],
    next: Next,
}

/// Timers and held events come first, since they may become events meanwhile.
enum Next {
    Timers { after: String },
    Held { after: (StreamKey, i64) },
    Log { after: i64, head: i64 },
}

impl<'a> Scan<'a> {
    pub(crate) fn new(text: Option<&'a str>, names: &'a [String]) -> Self {
        Self { text, names, next: Next::Timers { after: String::new() } }
    }

    /// A page may be empty before the end.
    pub(crate) async fn next(&mut self, conn: &mut Conn) -> Result<Option<(Table, Vec<EventRow>)>> {
        /// How many positions one query looks through.
        const POSITIONS: i64 = 50_000;
        let (text, names) = (self.text, self.names);
        match &self.next {
            Next::Timers { after } => {
                let page = sql!(
                    postgres: select_timers!("(strpos(payload, $1) > 0 or name {in $2}) and id > $3 order by id limit 100"),
                    sqlite: select_timers!("(instr(payload, $1) > 0 or name {in $2}) and id > $3 order by id limit 100"),
                );
                let rows: Vec<EventRow> = conn.all(page, args![text, names, after]).await?;
                self.next = match rows.last() {
                    Some(last) => Next::Timers { after: last.event_id.clone() },
                    None => Next::Held { after: (StreamKey::new("", ""), 0) },
                };
                Ok(Some((Table::Timers, rows)))
            }
            Next::Held { after: (stream, sequence) } => {
                macro_rules! page {
                    ($find:literal) => {
                        select_held!("(", $find, "(payload, $1) > 0 or name {in $2}) and (stream_id, stream_type, source, sequence) > ($3, $4, $5, $6)
                                      order by stream_id, stream_type, source, sequence limit 100")
                    };
                }
                let arguments =
                    args![text, names, &stream.stream_id, &stream.stream_type, &stream.source, *sequence];
                let rows: Vec<EventRow> =
                    conn.all(sql!(postgres: page!("strpos"), sqlite: page!("instr")), arguments).await?;
                self.next = match rows.last() {
                    Some(last) => Next::Held { after: (last.stream.clone(), last.sequence) },
                    None => Next::Log { after: 0, head: log::sequence_all(conn).await? },
                };
                Ok(Some((Table::Held, rows)))
            }
            &Next::Log { after, head } if after < head => {
                let read = paged!(
                    postgres: concat!("select ", event_columns!(), " from {log $1 $2} where strpos(e.payload, $3) > 0 or e.name {in $4} {by_position} limit 1000"),
                    sqlite: concat!("select ", event_columns!(), " from {log $1 $2} where instr(e.payload, $3) > 0 or e.name {in $4} {by_position} limit 1000"),
                );
                let through = head.min(after + POSITIONS);
                let page = conn.scan(read, args![after, through, text, names], 1000).await?;
                let last = page.rows.last().and_then(|(last, ())| last.position).filter(|_| page.more);
                self.next = Next::Log { after: last.unwrap_or(through), head };
                Ok(Some((Table::Events, page.rows.into_iter().map(|(row, ())| row).collect())))
            }
            Next::Log { .. } => Ok(None),
        }
    }
}

/// The next of the stream's timers, or of its held events if it is imported. It waits for a timer that is being
/// fired, and keeps the others from that until the transaction ends.
pub(crate) async fn waiting_in(
    conn: &mut Conn,
    stream: &StreamKey,
    after: Option<&EventRow>,
) -> Result<(Table, Vec<EventRow>)> {
    let StreamKey { stream_type, stream_id, source } = stream;
    if stream.source().is_none() {
        let timers = sql!(select_timers!(
            "stream_type = $1 and stream_id = $2 and id > $3 order by id limit 100 {pg: for update}"
        ));
        let after = after.map_or("", |row| &row.event_id);
        return Ok((Table::Timers, conn.all(timers, args![stream_type, stream_id, after]).await?));
    }
    let held = sql!(select_held!(
        "stream_type = $1 and stream_id = $2 and source = $3 and sequence > $4 order by sequence limit 100"
    ));
    let after = after.map_or(0, |row| row.sequence);
    Ok((Table::Held, conn.all(held, args![stream_type, stream_id, source, after]).await?))
}

/// Stores the row's payload.
pub(crate) async fn set_payload(conn: &mut Conn, table: Table, row: &EventRow) -> Result<()> {
    let EventRow { stream, sequence, event_id, payload, .. } = row;
    let set = match table {
        Table::Timers => {
            let set = sql!("update eventstore_timers set payload = $2 where id = $1");
            return conn.execute(set, args![event_id, payload]).await.map(drop);
        }
        Table::Held => sql!(
            "update eventstore_held set payload = $5 where stream_type = $1 and stream_id = $2 and source = $3 and sequence = $4"
        ),
        Table::Events => sql!(
            "update eventstore_events set payload = $5 where stream_type = $1 and stream_id = $2 and source = $3 and sequence = $4"
        ),
    };
    conn.execute(set, args![&stream.stream_type, &stream.stream_id, &stream.source, *sequence, payload])
        .await
        .map(drop)
}

/// Replaces the errors that are stored about the stream's events.
pub(crate) async fn set_reasons(conn: &mut Conn, stream: &StreamKey, reason: &str) -> Result<()> {
    for set in [
        sql!(
            "update eventstore_stalls set reason = $4 where stream_type = $1 and stream_id = $2 and source = $3 and attempts > 0"
        ),
        sql!(
            "update eventstore_skipped set reason = $4 where stream_type = $1 and stream_id = $2 and source = $3"
        ),
    ] {
        conn.execute(set, args![&stream.stream_type, &stream.stream_id, &stream.source, reason]).await?;
    }
    Ok(())
}
