//! The renames and splits that any release of this service has declared.

use sqlx::Result;

use crate::db::Conn;
use crate::db::row::row_struct;
use crate::db::sql::{Column, args, sql};

row_struct! {
    #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
    struct Reading {
        /// What an event is stored as.
        name: String,
        reads_as: String,
        /// If it only may have such a part: its highest version that is split.
        split_through: Option<i64>,
    }
}

pub(crate) async fn all(conn: &mut Conn) -> Result<Vec<Reading>> {
    conn.all(sql!("select name, reads_as, split_through from eventstore_event_names"), &[]).await
}

pub(crate) async fn add(conn: &mut Conn, readings: &[Reading]) -> Result<()> {
    let add = sql!(
        "insert into eventstore_event_names as known (name, reads_as, split_through)
         select name, reads_as, nullif(version, 0) from {given $1: name text, reads_as text, version bigint} where true order by ord
         on conflict (name, reads_as) do update set split_through = excluded.split_through where excluded.split_through > known.split_through"
    );
    let table: Vec<Column<'_>> = vec![
        Column::texts(readings, |reading| reading.name.as_str()),
        Column::texts(readings, |reading| reading.reads_as.as_str()),
        Column::ints(readings, |reading| reading.split_through.unwrap_or(0)),
    ];
    conn.execute(add, args![table]).await.map(drop)
}
