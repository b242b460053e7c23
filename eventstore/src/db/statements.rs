//! Prepares every statement on each database that it is written for.

use sqlx::postgres::types::Oid;
use sqlx::postgres::{PgConnection, PgTypeInfo};
use sqlx::{Connection, Executor, SqlSafeStr, SqliteConnection};

use super::sql::{Dialect, Sql};

/// A statement, and where it stands.
pub(crate) struct Listed(pub(crate) &'static Sql, pub(crate) &'static str);

inventory::collect!(Listed);

fn written_for(dialect: Dialect) -> Vec<(&'static str, &'static str)> {
    let all =
        inventory::iter::<Listed>().filter_map(|Listed(sql, place)| Some((sql.text(dialect).ok()?, *place)));
    let all = Vec::from_iter(all);
    assert!(all.len() > 100, "only {} statements are listed", all.len());
    all
}

#[tokio::test]
async fn every_statement_is_valid_on_sqlite() {
    let mut conn = SqliteConnection::connect(":memory:").await.unwrap();
    for migration in eventstore_migrations::SQLITE {
        conn.execute(*migration).await.unwrap();
    }
    let mut failures = Vec::new();
    for (text, place) in written_for(Dialect::Sqlite) {
        failures
            .extend(conn.prepare(text.into_sql_str()).await.err().map(|error| format!("{place}: {error}")));
    }
    assert!(failures.is_empty(), "{failures:#?}");
}

/// The library binds typed values. Here the server infers the types, and where it cannot, each is tried.
async fn prepare(conn: &mut PgConnection, text: &'static str) -> Result<(), String> {
    const TEXT_AND_BIGINT: [u32; 2] = [25, 20];
    let (mut untried, mut failure) = (vec![Vec::new()], String::new());
    while let Some(types) = untried.pop() {
        let infos: Vec<PgTypeInfo> = types.iter().map(|oid| PgTypeInfo::with_oid(Oid(*oid))).collect();
        let Err(error) = conn.prepare_with(text.into_sql_str(), &infos).await else { return Ok(()) };
        failure = error.to_string();
        let number = failure
            .split("parameter $")
            .nth(1)
            .and_then(|rest| rest.split(' ').next()?.parse::<usize>().ok());
        for (number, oid) in number.into_iter().flat_map(|number| TEXT_AND_BIGINT.map(|oid| (number, oid))) {
            let mut next = types.clone();
            next.resize(number.max(types.len()), 0);
            if std::mem::replace(&mut next[number - 1], oid) == 0 {
                untried.push(next);
            }
        }
    }
    Err(failure)
}

#[tokio::test]
#[ignore = "needs a server: run scripts/test"]
async fn every_statement_is_valid_on_postgres() {
    let url = std::env::var("POSTGRES_URL").expect("POSTGRES_URL is not set; run this with scripts/test");
    let (pool, _schema) = super::scratch::create(&url).await.unwrap();
    let mut conn = pool.acquire().await.unwrap();
    let mut failures = Vec::new();
    for (text, place) in written_for(Dialect::Postgres) {
        failures.extend(prepare(&mut conn, text).await.err().map(|error| format!("{place}: {error}")));
    }
    assert!(failures.is_empty(), "{failures:#?}");
}
