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
        /// Whether it only may have such a part.
        is_split: bool,
    }
}

pub(crate) async fn all(conn: &mut Conn) -> Result<Vec<Reading>> {
    conn.all(sql!("select name, reads_as, is_split from eventstore_event_names"), &[]).await
}

pub(crate) async fn add(conn: &mut Conn, readings: &[Reading]) -> Result<()> {
    let add = sql!(
        "insert into eventstore_event_names (name, reads_as, is_split)
         select name, reads_as, is_split = 1 from {given $1: name text, reads_as text, is_split bigint} where true
         order by ord on conflict do nothing"
    );
    let table: Vec<Column<'_>> = vec![
        Column::texts(readings, |reading| reading.name.as_str()),
        Column::texts(readings, |reading| reading.reads_as.as_str()),
        Column::ints(readings, |reading| reading.is_split.into()),
    ];
    conn.execute(add, args![table]).await.map(drop)
}
