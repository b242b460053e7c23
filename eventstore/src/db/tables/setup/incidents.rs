//! What happened to a store and cannot be undone, kept until an operator has seen it.

use serde::Serialize;
use sqlx::Result;

use crate::db::row::{FromRow, Row, row_struct};
use crate::db::sql::{args, sql};
use crate::db::{Conn, StreamKey};

/// What kind of thing happened.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum IncidentKind {
    /// An event was imported, and its producer no longer has it.
    LostByProducer,
    /// A producer told of events, and lost them before they arrived.
    NeverArrived,
    /// An event got into the log after a later one of its stream.
    OutOfOrder,
    /// Two live databases use one service name.
    SharedName,
    /// Programs with different search paths use one store.
    SharedSchema,
    /// The store is not in the first schema of a program's search path. Only a warning.
    SchemaNotFirst,
    /// A full queue turned events away. Only a warning.
    TurnedAway,
    /// A new subscriber began while a similar one left the code. Only a warning.
    PossibleRename,
    /// The log's positions started again, and checkpoints were moved back. Only a warning.
    LogRestarted,
    /// An aggregate's state does not survive being written and read, so it gets no snapshots. Only a warning.
    LossyState,
    /// An operator has blanked fields of stored events. Only a warning.
    Blanked,
    /// A later release of this library recorded it.
    Unknown,
}

impl IncidentKind {
    const STORED: [(Self, &str); 11] = [
        (Self::LostByProducer, "lost_by_producer"),
        (Self::NeverArrived, "never_arrived"),
        (Self::OutOfOrder, "out_of_order"),
        (Self::SharedName, "shared_name"),
        (Self::SharedSchema, "shared_schema"),
        (Self::SchemaNotFirst, "schema_not_first"),
        (Self::TurnedAway, "turned_away"),
        (Self::PossibleRename, "possible_rename"),
        (Self::LogRestarted, "log_restarted"),
        (Self::LossyState, "lossy_state"),
        (Self::Blanked, "blanked"),
    ];

    pub(crate) fn as_str(self) -> &'static str {
        Self::STORED.iter().find(|(kind, _)| *kind == self).map_or("unknown", |(_, text)| text)
    }
}

impl FromRow for IncidentKind {
    fn from_row(row: &mut Row) -> Result<Self> {
        let stored: String = row.take()?;
        Ok(Self::STORED.iter().find(|(_, text)| *text == stored).map_or(Self::Unknown, |(kind, _)| *kind))
    }
}

row_struct! {
    struct Report {
        kind: IncidentKind,
        /// Without a type if it is about no stream. Its id is then the subject.
        stream: StreamKey,
        sequence: i64,
        last_sequence: i64,
        /// An event's id, or else the whole message.
        detail: String,
        noticed_at: i64,
    }
}

impl Report {
    /// One that is about no stream. `subject` tells it from others of its kind.
    pub(crate) fn about(kind: IncidentKind, subject: &str, message: String, now: i64) -> Self {
        let stream = StreamKey::new("", subject);
        Self { kind, stream, sequence: 0, last_sequence: 0, detail: message, noticed_at: now }
    }
}

/// Records it, unless it is known. Gives whether it was new.
pub(crate) async fn raise(conn: &mut Conn, report: &Report) -> Result<bool> {
    let raise = sql!(
        "insert into eventstore_incidents (kind, stream_type, stream_id, source, sequence, last_sequence, detail, noticed_at)
         values ($1, $2, $3, $4, $5, $6, $7, $8) on conflict (stream_id, stream_type, source, sequence, kind) do nothing"
    );
    let Report { kind, stream: StreamKey { stream_type, stream_id, source }, detail, .. } = report;
    let Report { sequence, last_sequence, noticed_at, .. } = *report;
    let arguments =
        args![kind.as_str(), stream_type, stream_id, source, sequence, last_sequence, detail, noticed_at];
    let is_new = conn.execute(raise, arguments).await? > 0;
    if is_new {
        tracing::warn!(kind = kind.as_str(), ?detail, "an incident was recorded; see `eventstore incidents`");
    }
    Ok(is_new)
}

/// Notes that some queue turned away the events at these positions. One incident covers them all.
pub(crate) async fn turned_away(conn: &mut Conn, positions: &[i64], now: i64) -> Result<()> {
    let (Some(&first), Some(&last)) = (positions.iter().min(), positions.iter().max()) else { return Ok(()) };
    let widen = sql!(
        "update eventstore_incidents set sequence = {least}(sequence, $1), last_sequence = {greatest}(last_sequence, $2)
         where id = (select min(id) from eventstore_incidents where kind = 'turned_away' and not acknowledged)"
    );
    if conn.execute(widen, args![first, last]).await? == 0 {
        let report =
            Report::about(IncidentKind::TurnedAway, "", "a queue turned events away".to_owned(), now);
        raise(conn, &Report { sequence: first, last_sequence: last, ..report }).await?;
    }
    Ok(())
}

/// Removes the warnings about a store further down a search path, and gives their subjects and messages.
pub(crate) async fn take_schema_warnings(conn: &mut Conn) -> Result<Vec<(String, String)>> {
    let warned = sql!(
        "delete from eventstore_incidents where kind = 'schema_not_first' and not acknowledged returning stream_id, detail"
    );
    conn.all(warned, &[]).await
}

/// The position before the first event that must stay because it is, or may have to be, published again.
pub(crate) async fn republishable_after(conn: &mut Conn) -> Result<Option<i64>> {
    let first = sql!(
        "select min(position) from (
             select sequence - 1 as position from eventstore_incidents where kind = 'turned_away' and not acknowledged
             union all select after_position from eventstore_republish) needed"
    );
    conn.one(first, &[]).await
}

macro_rules! select_open {
    ($rest:literal) => {
        sql!(concat!(
            "select id, kind, stream_type, stream_id, source, sequence, last_sequence, detail, noticed_at
             from eventstore_incidents where not acknowledged ",
            $rest
        ))
    };
}

/// Those that are not acknowledged, with their ids, the oldest first.
pub(crate) async fn open(conn: &mut Conn, limit: u32) -> Result<Vec<(i64, Report)>> {
    conn.all(select_open!("order by id limit $1"), args![limit]).await
}

/// For each kind that has open ones: their number, and the first `named` of them.
pub(crate) async fn summary(conn: &mut Conn, named: u32) -> Result<Vec<(i64, Vec<(i64, Report)>)>> {
    let counts = sql!(
        "select kind, count(*) from eventstore_incidents where not acknowledged group by kind order by kind"
    );
    let mut summary = Vec::new();
    for (kind, count) in conn.all::<(String, i64)>(counts, &[]).await? {
        let first = conn.all(select_open!("and kind = $1 order by id limit $2"), args![&kind, named]).await?;
        summary.push((count, first));
    }
    Ok(summary)
}

/// One, or all. Those that would be found again are marked, and the others deleted.
pub(crate) async fn acknowledge(conn: &mut Conn, id: Option<i64>) -> Result<u64> {
    // The other database may have answered in the producer's place, so all is asked again.
    let distrust = sql!(
        "delete from eventstore_confirmations where source in (
             select stream_id from eventstore_incidents where kind = 'shared_name' and ($1 is null or id = $1))"
    );
    let delete = sql!(
        "delete from eventstore_incidents where ($1 is null or id = $1) and not acknowledged
         and kind in ('never_arrived', 'shared_name', 'turned_away', 'possible_rename', 'log_restarted', 'blanked')"
    );
    let delete_marked_by_format_2 =
        sql!("delete from eventstore_incidents where kind = 'blanked' and acknowledged");
    let mark = sql!(
        "update eventstore_incidents set acknowledged = true where not acknowledged and ($1 is null or id = $1)"
    );
    conn.execute(distrust, args![id]).await?;
    conn.execute(delete_marked_by_format_2, &[]).await?;
    Ok(conn.execute(delete, args![id]).await? + conn.execute(mark, args![id]).await?)
}
