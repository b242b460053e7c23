//! The names of renamed subscribers, and where those with `from = "now"` began.
//!
//! A rename moves no row. The progress stays under its first name, the key, where a program of the
//! earlier release still finds it and competes for the same lanes.

use sqlx::Result;

use crate::db::Conn;
use crate::db::row::row_struct;
use crate::db::sql::{args, sql};

row_struct! {
    #[derive(Clone, Debug, PartialEq)]
    struct Name {
        name: String,
        key: String,
        is_current: bool,
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Names(pub(crate) Vec<Name>);

impl Names {
    pub(crate) async fn load(conn: &mut Conn) -> Result<Self> {
        conn.all(sql!("select name, subscriber, is_current from eventstore_subscriber_names"), &[])
            .await
            .map(Self)
    }

    pub(crate) fn key_of<'a>(&'a self, name: &'a str) -> &'a str {
        self.0.iter().find(|known| known.name == name).map_or(name, |known| &known.key)
    }

    /// The name to show.
    pub(crate) fn current<'a>(&'a self, key: &'a str) -> &'a str {
        self.0.iter().find(|known| known.key == key && known.is_current).map_or(key, |known| &known.name)
    }
}

pub(crate) async fn put(conn: &mut Conn, Name { name, key, is_current }: &Name) -> Result<()> {
    let put = sql!(
        "insert into eventstore_subscriber_names (name, subscriber, is_current) values ($1, $2, $3)
         on conflict (name) do update set subscriber = $2, is_current = $3"
    );
    conn.execute(put, args![name, key, *is_current]).await.map(drop)
}

/// The subscribers that have a start, or progress that makes one needless.
pub(crate) async fn started(conn: &mut Conn) -> Result<Vec<String>> {
    conn.all(
        sql!("select subscriber from eventstore_starts union select subscriber from eventstore_lanes"),
        &[],
    )
    .await
}

/// Records the subscriber's start, unless it has one. Gives the position that holds.
pub(crate) async fn start(conn: &mut Conn, key: &str, position: i64, now: i64) -> Result<i64> {
    let start = sql!(
        "insert into eventstore_starts as known (subscriber, position, started_at) values ($1, $2, $3)
         on conflict (subscriber) do update set position = known.position returning position"
    );
    conn.one(start, args![key, position, now]).await
}

/// A replay from the start or before it asks for the history, so that is no longer passed over.
pub(crate) async fn forget_start(conn: &mut Conn, key: &str, replayed_after: i64) -> Result<()> {
    let forget = sql!("delete from eventstore_starts where subscriber = $1 and position >= $2");
    conn.execute(forget, args![key, replayed_after]).await.map(drop)
}

/// A start in the future was recorded by a wrong clock, and would pass over imported events until then.
pub(crate) async fn correct_starts(conn: &mut Conn, now: i64, latest: i64) -> Result<()> {
    let correct =
        sql!("update eventstore_starts set started_at = $1 where started_at > $2 returning subscriber");
    for subscriber in conn.all::<String>(correct, args![now, latest]).await? {
        tracing::warn!(
            subscriber,
            "it began by a clock that was ahead, and may have passed over imported events; replay it to get them"
        );
    }
    Ok(())
}
