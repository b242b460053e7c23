//! Checks the store against itself. Each check reads all events, in one statement.

use sqlx::Result;

use crate::db::row::row_struct;
use crate::db::sql::{Sql, args, sql};
use crate::db::stream_key::same_stream;
use crate::db::{Conn, Dialect, Purpose, StreamKey};

row_struct! {
    struct Place {
        stream: StreamKey,
        sequence: i64,
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Defect {
    NotInLog,
    InLogTwice,
    /// The place is that of the first event which is missing.
    Gap,
    OutOfOrder,
}

impl Defect {
    pub(crate) const ALL: [Self; 4] = [Self::NotInLog, Self::InLogTwice, Self::Gap, Self::OutOfOrder];

    /// `None` if the database's design rules it out.
    fn search(self, dialect: Dialect) -> Option<&'static Sql> {
        Some(match (self, dialect) {
            (Self::NotInLog | Self::InLogTwice, Dialect::Sqlite) => return None,
            (Self::NotInLog, Dialect::Postgres) => sql!(postgres:
                "select e.stream_type, e.stream_id, e.source, e.sequence from {events}
                 where {position} is null and not exists (select from eventstore_pending where id = e.id) limit $1"
            ),
            (Self::InLogTwice, Dialect::Postgres) => sql!(postgres:
                "select distinct e.stream_type, e.stream_id, e.source, e.sequence
                 from (select first_id, least(last_id, max(last_id) over (
                           order by first_id, last_id rows between unbounded preceding and 1 preceding)) as shared_through,
                           row_number() over (order by first_id, last_id) as place
                       from eventstore_log) run
                 cross join lateral (
                     select * from eventstore_events where run.place > 1 and id between run.first_id and run.shared_through offset 0) e
                 limit $1"
            ),
            // The stream's end stands in as one more event, so that a missing tail is a gap too.
            (Self::Gap, _) => sql!(concat!(
                "select g.stream_type, g.stream_id, g.source, g.previous + 1 from (
                     select a.stream_type, a.stream_id, a.source, a.sequence, lag(a.sequence) over (
                         partition by a.stream_id, a.stream_type, a.source order by a.sequence) as previous
                     from (select stream_type, stream_id, source, sequence from eventstore_events
                           union all select stream_type, stream_id, source, pruned_sequence from eventstore_streams
                           union all select stream_type, stream_id, source, last_sequence + 1 from eventstore_streams) a
                 ) g
                 where g.sequence > g.previous + 1 and not exists (
                     select 1 from eventstore_skipped k
                     where k.subscriber = 'eventstore.inbox' and ", same_stream!("k", "g"), "
                     and (g.previous + 1 between k.first_sequence and k.last_sequence
                          or exists (select 1 from eventstore_branches b where ", same_stream!("b", "g"), ")))
                 limit $1"
            )),
            (Self::OutOfOrder, _) => sql!(concat!(
                "select o.stream_type, o.stream_id, o.source, o.sequence from (
                     select e.stream_type, e.stream_id, e.source, e.sequence, {position} as position, min({position}) over (
                         partition by e.stream_id, e.stream_type, e.source order by e.sequence desc) as earliest
                     from {events}
                 ) o
                 where o.position > o.earliest and not exists (
                     select 1 from eventstore_incidents i
                     where ", same_stream!("i", "o"), " and i.sequence = o.sequence and i.kind = 'out_of_order' and i.acknowledged)
                 limit $1"
            )),
        })
    }

    /// At most `limit` events that have this defect.
    pub(crate) async fn find(self, conn: &mut Conn, limit: u32) -> Result<Vec<Place>> {
        let Some(search) = self.search(conn.dialect()) else { return Ok(Vec::new()) };
        let mut tx = conn.begin(Purpose::Scan).await?;
        let places = tx.all(search, args![limit]).await?;
        tx.commit().await.map(|()| places)
    }
}
