//! Statements written once for both databases.
//!
//! Where the dialects differ, a statement has a mark in braces:
//!
//! | Mark | Meaning |
//! |---|---|
//! | `{in $2}` | Is one of the list in that parameter |
//! | `{given $3: a text, b bigint}` | The table `given` made of the last argument, with a column `ord` from 1 |
//! | `{log $2 $3}`, `{position}` | The events `e` after the first position, up to the second; an event's position |
//! | `{by_position}` | Orders `{log ..}` so that a `limit` ends the reading early |
//! | `{events}` | All events `e`; `{position}` is null for those that have none yet |
//! | `{head}` | The highest position |
//! | `{greatest}`, `{least}` | The functions of those names |
//! | `{pg: text}` | That text on PostgreSQL only |

use std::sync::OnceLock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Postgres,
    Sqlite,
}

pub(crate) struct Sql {
    templates: [&'static str; 2],
    expanded: [OnceLock<String>; 2],
}

/// A `&'static Sql` from one template, or from one for each dialect.
macro_rules! sql {
    (postgres: $postgres:expr, sqlite: $sqlite:expr $(,)?) => {{
        static SQL: $crate::db::sql::Sql = $crate::db::sql::Sql::new($postgres, $sqlite);
        &SQL
    }};
    ($both:expr $(,)?) => {
        sql!(postgres: $both, sqlite: $both)
    };
}
pub(crate) use sql;

impl Sql {
    pub(crate) const fn new(postgres: &'static str, sqlite: &'static str) -> Self {
        Self { templates: [postgres, sqlite], expanded: [OnceLock::new(), OnceLock::new()] }
    }

    pub(crate) fn text(&'static self, dialect: Dialect) -> &'static str {
        self.expanded[dialect as usize].get_or_init(|| {
            let mut pieces = self.templates[dialect as usize].split('{');
            let mut text = pieces.next().unwrap_or_default().to_owned();
            for (mark, rest) in pieces.filter_map(|piece| piece.split_once('}')) {
                text += &expand(mark, dialect);
                text += rest;
            }
            text
        })
    }
}

fn expand(mark: &str, dialect: Dialect) -> String {
    let (word, rest) = mark.split_once(' ').unwrap_or((mark, ""));
    // The lateral joins keep PostgreSQL to index look-ups, whatever its statistics say.
    let (postgres, sqlite) = match word {
        "in" => (&*format!("= any({rest}::text[])"), &*format!("in (select value from json_each({rest}))")),
        "given" => return given(rest, dialect),
        "log" => return log(rest, dialect),
        // Only a nested loop can run a lateral join, and it keeps each run in the order of its ids.
        "by_position" => ("order by run.position", "order by e.id"),
        "events" => (
            "eventstore_events e left join lateral (
                 select first_id, position - last_id + e.id as position from eventstore_log
                 where last_id >= e.id order by last_id limit 1
             ) l on l.first_id <= e.id",
            "eventstore_events e",
        ),
        "position" => ("l.position", "e.id"),
        "head" => (
            "coalesce((select max(position) from eventstore_log), 0)",
            "coalesce((select seq from sqlite_sequence where name = 'eventstore_events'), 0)",
        ),
        "greatest" => ("greatest", "max"),
        "least" => ("least", "min"),
        "pg:" => (rest, ""),
        _ => (mark, mark),
    };
    (if dialect == Dialect::Postgres { postgres } else { sqlite }).to_owned()
}

/// PostgreSQL takes this for far more rows than it is, so run it in a transaction of the library's,
/// which keeps it from compiling the query or starting workers for it.
fn log(range: &str, dialect: Dialect) -> String {
    let (after, through) = range.split_once(' ').unwrap_or_default();
    match dialect {
        Dialect::Postgres => format!(
            "(select * from eventstore_log
              where position > {after}
              and position <= coalesce((select min(position) from eventstore_log where position >= {through}), {through})
              order by position offset 0) run
             cross join lateral (
                 select * from eventstore_events
                 where id >= greatest(run.first_id, run.last_id - run.position + greatest({after}, 0) + 1)
                 and id <= run.last_id - greatest(run.position - {through}, 0)
                 order by id offset 0) e
             cross join lateral (select run.position - run.last_id + e.id as position) l"
        ),
        Dialect::Sqlite => format!("(select * from eventstore_events where id > {after} and id <= {through}) e"),
    }
}

fn given(declaration: &str, dialect: Dialect) -> String {
    let (parameter, columns) = declaration.split_once(':').unwrap_or_default();
    let columns = columns.split(',').filter_map(|column| column.trim().split_once(' ')).enumerate();
    match dialect {
        Dialect::Postgres => {
            let first: usize = parameter.trim_start_matches('$').parse().unwrap_or(1);
            let (arrays, names): (Vec<String>, Vec<&str>) =
                columns.map(|(index, (name, kind))| (format!("${}::{kind}[]", first + index), name)).unzip();
            format!("unnest({}) with ordinality as given({}, ord)", arrays.join(", "), names.join(", "))
        }
        Dialect::Sqlite => {
            let columns: String =
                columns.map(|(index, (name, _))| format!("value ->> {index} as {name}, ")).collect();
            format!("(select {columns}key + 1 as ord from json_each({parameter})) as given")
        }
    }
}

/// A bound parameter.
#[derive(Debug)]
pub enum Arg<'a> {
    Int(Option<i64>),
    Bool(bool),
    Text(Option<&'a str>),
    Bytes(&'a [u8]),
    /// For `{in ..}`.
    List(&'a [String]),
    /// For `{given ..}`.
    Table(Vec<Column<'a>>),
}

#[derive(Debug)]
pub enum Column<'a> {
    Ints(Vec<i64>),
    Texts(Vec<Option<&'a str>>),
}

impl<'a> Column<'a> {
    pub(crate) fn ints<T>(rows: &'a [T], cell: impl Fn(&'a T) -> i64) -> Self {
        Self::Ints(rows.iter().map(cell).collect())
    }

    pub(crate) fn texts<T, C: Into<Option<&'a str>>>(rows: &'a [T], cell: impl Fn(&'a T) -> C) -> Self {
        Self::Texts(rows.iter().map(|row| cell(row).into()).collect())
    }
}

macro_rules! arg_from {
    ($($type:ty: $value:ident => $arg:expr;)*) => {$(
        impl<'a> From<$type> for Arg<'a> {
            fn from($value: $type) -> Self {
                $arg
            }
        }
    )*};
}

arg_from! {
    i64: value => Self::Int(Some(value));
    u32: value => Self::Int(Some(value.into()));
    Option<i64>: value => Self::Int(value);
    bool: value => Self::Bool(value);
    &'a str: value => Self::Text(Some(value));
    &'a String: value => Self::Text(Some(value));
    Option<&'a str>: value => Self::Text(value);
    &'a [u8]: value => Self::Bytes(value);
    &'a [String]: value => Self::List(value);
    &'a Vec<String>: value => Self::List(value);
    Vec<Column<'a>>: value => Self::Table(value);
}

macro_rules! args {
    ($($value:expr),* $(,)?) => { &[$($crate::db::sql::Arg::from($value)),*] };
}
pub(crate) use args;
