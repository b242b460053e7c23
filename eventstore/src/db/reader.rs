//! The events that a lane has ahead of it.

use sqlx::Result;

use super::events::{Page, event_columns, paged};
use super::lanes::Lane;
use super::row::{FromRow, Row};
use super::sql::{Arg, sql};
use super::subscribers::{Interest, interested};
use super::{Conn, StreamKey};

/// What the subscriber's own tables say about an event.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    /// Whether a start or end event has opened or closed its stream.
    pub(crate) is_open: Option<bool>,
    /// Whether the subscriber had dealt with it before a replay.
    pub(crate) is_repeat: bool,
}

impl FromRow for Standing {
    fn from_row(row: &mut Row) -> Result<Self> {
        Ok(Self { is_open: row.take()?, is_repeat: row.take::<Option<bool>>()?.unwrap_or(false) })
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
        let has_lifecycle = !self.interest.starts.is_empty() || !self.interest.ends.is_empty();
        let own =
            [self.subscriber.into(), has_lifecycle.into(), self.limit.into(), self.lane.replay_until.into()];
        self.interest.with(own.into_iter().chain(rest))
    }

    /// The lane's next events up to position `through`, without those of stalled streams.
    pub(crate) async fn in_log(&self, conn: &mut Conn, through: i64) -> Result<Page<Standing>> {
        let read = paged!(
            "select ", event_columns!(), ", ", standing_columns!(), " from {log $9 $10}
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
        conn.page(read, &self.arguments(range), self.limit).await
    }

    /// A stalled stream's events from `sequence` on, as far as its lane has passed over them.
    pub(crate) async fn in_stream(
        &self,
        conn: &mut Conn,
        stream: &StreamKey,
        sequence: i64,
        through: i64,
    ) -> Result<Page<Standing>> {
        let read = paged!(
            "select ",
            event_columns!(),
            ", ",
            standing_columns!(),
            " from {events}
             where e.stream_type = $9 and e.stream_id = $10 and e.source = $11 and e.sequence >= $12
             and {position} <= $13 and ",
            interested!(),
            " order by e.sequence limit $7"
        );
        let StreamKey { stream_type, stream_id, source } = stream;
        let range = [stream_type.into(), stream_id.into(), source.into(), sequence.into(), through.into()];
        conn.page(read, &self.arguments(range), self.limit).await
    }
}
