//! Whose database this is.

use sqlx::Result;

use crate::db::row::row_struct;
use crate::db::sql::{args, sql};
use crate::db::{Conn, Dialect};

row_struct! {
    #[derive(Clone, Debug, PartialEq)]
    struct Service {
        name: String,
        /// The name on the wire.
        source: String,
    }
}

pub(crate) async fn get(conn: &mut Conn) -> Result<Option<Service>> {
    conn.optional(sql!("select name, source from eventstore_service"), &[]).await
}

pub(crate) async fn set(conn: &mut Conn, Service { name, source }: &Service) -> Result<()> {
    let set = sql!(
        "insert into eventstore_service (only_row, name, source, token) values (true, $1, $2, '')
         on conflict (only_row) do update set name = $1, source = $2"
    );
    conn.execute(set, args![name, source]).await.map(drop)
}

/// Notes that a program with this first schema uses the store. Gives whether one with another has.
pub(crate) async fn note_search_path(conn: &mut Conn, first_schema: &str) -> Result<bool> {
    match conn.dialect() {
        Dialect::Postgres => {}
        Dialect::Sqlite => return Ok(false),
    }
    let known: Vec<String> =
        conn.all(sql!(postgres: "select first_schema from eventstore_search_paths"), &[]).await?;
    if !known.iter().any(|known| known == first_schema) {
        let note = sql!(postgres: "insert into eventstore_search_paths (first_schema) values ($1) on conflict do nothing");
        conn.execute(note, args![first_schema]).await?;
    }
    Ok(known.iter().any(|known| known != first_schema))
}

/// What tells this database from a copy of it. With `fresh`, that replaces it first.
#[cfg(feature = "rabbitmq")]
pub(crate) async fn token(conn: &mut Conn, fresh: Option<&str>) -> Result<Option<String>> {
    match fresh {
        Some(fresh) => {
            conn.optional(sql!("update eventstore_service set token = $1 returning token"), args![fresh])
                .await
        }
        None => conn.optional(sql!("select token from eventstore_service"), &[]).await,
    }
}
