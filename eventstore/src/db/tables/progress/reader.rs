//! The events that a lane has ahead of it.

use sqlx::Result;

use crate::db::events::{Order, Page, event_columns, paged};
use crate::db::lanes::Lane;
use crate::db::row::{FromRow, Row};
use crate::db::sql::{Arg, Column, sql};
use crate::db::stream_key::same_stream;
use crate::db::subscribers::{Interest, interested};
use crate::db::{Conn, StreamKey};

/// What the subscriber's own tables say about an event.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    /// Whether a start or end event has opened or closed its stream.
    pub(crate) is_open: Option<bool>,
    /// Whether the subscriber had dealt with it before a replay.
    pub(crate) is_repeat: bool,
    /// Whether the subscriber takes events of its kind.
    pub(crate) is_wanted: bool,
}

impl FromRow for Standing {
    fn from_row(row: &mut Row) -> Result<Self> {
        Ok(Self {
            is_open: row.take()?,
            is_repeat: row.take::<Option<bool>>()?.unwrap_or(false),
            is_wanted: row.take()?,
        })
    }
}

macro_rules! standing_columns {
    () => {
        "case when $6 then (
             select o.is_open from eventstore_subscriptions o
             where o.subscriber = $5 and o.stream_id = e.stream_id and o.stream_type = e.stream_type and o.source = e.source
         ) end as is_open,
         case when {position} <= $8 then coalesce((
             select {position} < u.position from eventstore_unhandled u
             where u.subscriber = $5 and u.stream_id = e.stream_id and u.stream_type = e.stream_type and u.source = e.source
         ), true) and coalesce((
             select {position} <= r.position from eventstore_replays r where r.subscriber = $5 and r.slot = e.slot and r.bound >= $8
         ), true) end as is_repeat"
    };
}

pub(crate) struct Reader<'a> {
    pub(crate) subscriber: &'a str,
    pub(crate) interest: &'a Interest,
    pub(crate) lane: &'a Lane,
    pub(crate) limit: u32,
}

impl Reader<'_> {
    /// `$1` to `$8`, followed by `rest`.
    fn arguments<'a>(&'a self, rest: impl IntoIterator<Item = Arg<'a>>) -> Vec<Arg<'a>> {
        let has_lifecycle = self.interest.has_lifecycle();
        let own =
            [self.subscriber.into(), has_lifecycle.into(), self.limit.into(), self.lane.replay_until.into()];
        self.interest.with(own.into_iter().chain(rest))
    }

    /// The lane's next events up to position `through`, without those of waiting streams.
    pub(crate) async fn in_log(&self, conn: &mut Conn, through: i64) -> Result<Page<Standing>> {
        let read = paged!(
            "select ", event_columns!(), ", ", standing_columns!(), ", true from {log $9 $10}
             where e.slot % $12 = $11 and ", interested!(), "
             and (not exists (select 1 from eventstore_stalls where subscriber = $5) or not exists (
                 select 1 from eventstore_stalls s
                 where s.subscriber = $5 and s.stream_id = e.stream_id and s.stream_type = e.stream_type and s.source = e.source
                 {pg: offset 0}
             ))
             {by_position} limit $7"
        );
        let Lane { position, lane, lanes, .. } = *self.lane;
        let range = [position.into(), through.into(), lane.into(), lanes.into()];
        conn.page(read.into(), &self.arguments(range), Order::ByPosition, self.limit).await
    }

    /// Each waiting stream's events between two sequences, wanted or not. The range bounds the cost under any plan.
    pub(crate) async fn in_streams(
        &self,
        conn: &mut Conn,
        ranges: &[(&StreamKey, i64, i64)],
    ) -> Result<Page<Standing>> {
        macro_rules! columns {
            () => {
                concat!(event_columns!(), ", ", standing_columns!(), ", ", interested!(), " as is_wanted")
            };
        }
        macro_rules! in_range {
            () => {
                concat!(same_stream!("e", "given"), " and e.sequence between given.lowest and given.highest")
            };
        }
        let read = paged!(
            postgres: concat!(
                "select found.* from {given $9: stream_type text, stream_id text, source text, lowest bigint, highest bigint}
                 cross join lateral (select ", columns!(), " from {events} where ", in_range!(), " offset 0) found
                 order by ord, found.sequence limit $7"
            ),
            sqlite: concat!(
                "select ", columns!(), " from {given $9: stream_type text, stream_id text, source text, lowest bigint, highest bigint}
                 cross join {events} where ", in_range!(), " order by ord, e.sequence limit $7"
            ),
        );
        let mut table = StreamKey::columns(ranges, |(stream, ..)| stream);
        table.extend([
            Column::ints(ranges, |(_, lowest, _)| *lowest),
            Column::ints(ranges, |(.., highest)| *highest),
        ]);
        conn.page(read.into(), &self.arguments([table.into()]), Order::ByStream, u32::MAX).await
    }

    /// A stream's events between two positions, for one whose sequences are not in the order of the log.
    pub(crate) async fn in_disordered_stream(
        &self,
        conn: &mut Conn,
        stream: &StreamKey,
        from: i64,
        through: i64,
    ) -> Result<Page<Standing>> {
        let read = paged!(
            "select ", event_columns!(), ", ", standing_columns!(), ", true from {events}
             where e.stream_type = $9 and e.stream_id = $10 and e.source = $11 and {position} between $12 and $13
             and ", interested!(), " order by {position} limit $7"
        );
        let StreamKey { stream_type, stream_id, source } = stream;
        let range = [stream_type.into(), stream_id.into(), source.into(), from.into(), through.into()];
        conn.page(read.into(), &self.arguments(range), Order::ByPosition, self.limit).await
    }
}
