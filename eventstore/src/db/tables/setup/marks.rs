//! Single positions and times, by name.

use sqlx::Result;

use crate::db::Conn;
use crate::db::sql::{args, sql};

#[derive(Clone, Copy)]
pub(crate) enum Mark {
    /// The position up to which `eventstore_caused_events` is filled.
    CausesIndexed,
    /// The inbox has stored all that the broker had at this time.
    InboxCaughtUp,
    /// When the first timer that waits for the inbox fires without it.
    TimersWaitUntil,
}

impl Mark {
    fn name(self) -> &'static str {
        match self {
            Self::CausesIndexed => "causes_indexed",
            Self::InboxCaughtUp => "inbox_caught_up",
            Self::TimersWaitUntil => "timers_wait_until",
        }
    }

    pub(crate) async fn get(self, conn: &mut Conn) -> Result<Option<i64>> {
        conn.optional(sql!("select value from eventstore_marks where name = $1"), args![self.name()]).await
    }

    pub(crate) async fn set(self, conn: &mut Conn, value: i64) -> Result<()> {
        let set = sql!(
            "insert into eventstore_marks (name, value) values ($1, $2) on conflict (name) do update set value = $2"
        );
        conn.execute(set, args![self.name(), value]).await.map(drop)
    }

    pub(crate) async fn clear(self, conn: &mut Conn) -> Result<()> {
        conn.execute(sql!("delete from eventstore_marks where name = $1"), args![self.name()]).await.map(drop)
    }
}
