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
//! | `{now}` | The time by the database's own clock |
//! | `{greatest}`, `{least}` | The functions of those names |
//! | `{pg: text}` | That text on PostgreSQL only |

use std::collections::HashMap;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use sqlx::{AssertSqlSafe, Result, SqlSafeStr, SqlStr};

/// Private to `db`. Every choice by it is an exhaustive `match`, so a new one is a list of compile errors.
#[derive(Clone, Copy, Debug)]
pub enum Dialect {
    Postgres,
    Sqlite,
}

pub(crate) struct Sql {
    postgres: Template,
    /// `None` for a statement about tables that only PostgreSQL has.
    sqlite: Option<Template>,
}

struct Template {
    text: &'static str,
    expanded: OnceLock<String>,
}

/// A `&'static Sql` from one template, from one for each dialect, or from one for PostgreSQL alone.
macro_rules! sql {
    (@define $postgres:expr, $sqlite:expr) => {{
        static SQL: $crate::db::sql::Sql = $crate::db::sql::Sql::new($postgres, $sqlite);
        #[cfg(all(test, feature = "postgres", feature = "sqlite"))]
        inventory::submit!($crate::db::statements::Listed(&SQL, concat!(file!(), ":", line!())));
        &SQL
    }};
    (postgres: $postgres:expr, sqlite: $sqlite:expr $(,)?) => { sql!(@define $postgres, Some($sqlite)) };
    (postgres: $postgres:expr $(,)?) => { sql!(@define $postgres, None) };
    ($both:expr $(,)?) => { sql!(postgres: $both, sqlite: $both) };
}
pub(crate) use sql;

impl Sql {
    pub(crate) const fn new(postgres: &'static str, sqlite: Option<&'static str>) -> Self {
        let sqlite = match sqlite {
            Some(text) => Some(Template::new(text)),
            None => None,
        };
        Self { postgres: Template::new(postgres), sqlite }
    }

    pub(crate) fn text(&'static self, dialect: Dialect) -> Result<&'static str> {
        let template = match dialect {
            Dialect::Postgres => Some(&self.postgres),
            Dialect::Sqlite => self.sqlite.as_ref(),
        };
        let template = template.ok_or_else(|| {
            sqlx::Error::InvalidArgument(format!("a statement is not written for {dialect:?}"))
        })?;
        Ok(template.expanded.get_or_init(|| {
            let mut pieces = template.text.split('{');
            let mut text = pieces.next().unwrap_or_default().to_owned();
            for (inside, after) in pieces.filter_map(|piece| piece.split_once('}')) {
                let argument = inside.split_once(' ').map_or("", |(_, argument)| argument);
                text.extend(Mark::at(inside.as_bytes(), 0).map(|mark| mark.expand(argument, dialect)));
                text += after;
            }
            text
        }))
    }
}

/// The schema that holds a store, for statements that must find it whatever the search path is.
pub(crate) struct Schema {
    prefix: String,
    /// By the address of the plain text.
    texts: Mutex<HashMap<usize, Arc<str>>>,
}

impl Schema {
    pub(crate) fn new(name: &str) -> Self {
        Self { prefix: format!("\"{}\".eventstore_", name.replace('"', "\"\"")), texts: Mutex::default() }
    }
}

/// A statement, and where its tables are. Only tables' names may begin with `eventstore_` in one that has a schema.
#[derive(Clone, Copy)]
pub(crate) struct Statement<'a>(pub(crate) &'static Sql, pub(crate) Option<&'a Schema>);

impl From<&'static Sql> for Statement<'_> {
    fn from(sql: &'static Sql) -> Self {
        Self(sql, None)
    }
}

impl Statement<'_> {
    pub(crate) fn text(self, dialect: Dialect) -> Result<SqlStr> {
        let plain = self.0.text(dialect)?;
        let Some(Schema { prefix, texts }) = self.1 else { return Ok(plain.into_sql_str()) };
        let mut texts = texts.lock().unwrap_or_else(PoisonError::into_inner);
        let text =
            texts.entry(plain.as_ptr().addr()).or_insert_with(|| plain.replace("eventstore_", prefix).into());
        Ok(AssertSqlSafe(Arc::clone(text)).into_sql_str())
    }
}

impl Template {
    /// It runs in the compiler, so a mistyped mark does not build.
    const fn new(text: &'static str) -> Self {
        let (bytes, mut index, mut is_open) = (text.as_bytes(), 0, false);
        while index < bytes.len() {
            if bytes[index] == b'{' {
                assert!(
                    !is_open && Mark::at(bytes, index + 1).is_some(),
                    "unknown or nested mark in a statement"
                );
            }
            is_open = bytes[index] == b'{' || (is_open && bytes[index] != b'}');
            index += 1;
        }
        assert!(!is_open, "a mark in a statement is not closed");
        Self { text, expanded: OnceLock::new() }
    }
}

#[derive(Clone, Copy)]
enum Mark {
    In,
    Given,
    Log,
    ByPosition,
    Events,
    Position,
    Head,
    Now,
    Greatest,
    Least,
    OnPostgres,
}

impl Mark {
    const WORDS: [(&str, Self); 11] = [
        ("in", Self::In),
        ("given", Self::Given),
        ("log", Self::Log),
        ("by_position", Self::ByPosition),
        ("events", Self::Events),
        ("position", Self::Position),
        ("head", Self::Head),
        ("now", Self::Now),
        ("greatest", Self::Greatest),
        ("least", Self::Least),
        ("pg:", Self::OnPostgres),
    ];

    /// The mark whose word begins at `start`.
    const fn at(text: &[u8], start: usize) -> Option<Self> {
        let mut index = 0;
        while index < Self::WORDS.len() {
            let (word, mut length) = (Self::WORDS[index].0.as_bytes(), 0);
            while length < word.len() && start + length < text.len() && text[start + length] == word[length] {
                length += 1;
            }
            if length == word.len()
                && (start + length == text.len() || matches!(text[start + length], b' ' | b'}'))
            {
                return Some(Self::WORDS[index].1);
            }
            index += 1;
        }
        None
    }

    /// The lateral joins keep PostgreSQL to index look-ups, whatever its statistics say.
    fn expand(self, argument: &str, dialect: Dialect) -> String {
        use Dialect::{Postgres, Sqlite};
        let fixed = match (self, dialect) {
            (Self::In, Postgres) => return format!("= any({argument}::text[])"),
            (Self::In, Sqlite) => return format!("in (select value from json_each({argument}))"),
            (Self::Given, _) => return given(argument, dialect),
            (Self::Log, _) => return log(argument, dialect),
            // Only a nested loop can run a lateral join, and it keeps each run in the order of its ids.
            (Self::ByPosition, Postgres) => "order by run.position",
            (Self::ByPosition, Sqlite) => "order by e.id",
            (Self::Events, Postgres) => {
                "eventstore_events e left join lateral (
                     select first_id, position - last_id + e.id as position from eventstore_log
                     where last_id >= e.id order by last_id limit 1
                 ) l on l.first_id <= e.id"
            }
            (Self::Events, Sqlite) => "eventstore_events e",
            (Self::Position, Postgres) => "l.position",
            (Self::Position, Sqlite) => "e.id",
            (Self::Head, Postgres) => "coalesce((select max(position) from eventstore_log), 0)",
            // Not a temporary table's `sqlite_sequence`, and also right if the counter was deleted.
            (Self::Head, Sqlite) => {
                "max(coalesce((select seq from main.sqlite_sequence where name = 'eventstore_events'), 0),
                     coalesce((select max(id) from eventstore_events), 0))"
            }
            (Self::Now, Postgres) => "cast(date_part('epoch', statement_timestamp()) * 1000000 as bigint)",
            (Self::Now, Sqlite) => "cast((julianday() - 2440587.5) * 86400000000 as integer)",
            (Self::Greatest, Postgres) => "greatest",
            (Self::Greatest, Sqlite) => "max",
            (Self::Least, Postgres) => "least",
            (Self::Least, Sqlite) => "min",
            (Self::OnPostgres, Postgres) => argument,
            (Self::OnPostgres, Sqlite) => "",
        };
        fixed.to_owned()
    }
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
