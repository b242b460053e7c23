//! The harness's view of a database: the application's own tables, and nothing else.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, ensure};
use sqlx::{AssertSqlSafe, PgPool, SqlitePool};

use crate::checker::Entry;

#[derive(Clone)]
pub enum Books {
    Postgres(PgPool),
    Sqlite(SqlitePool),
}

macro_rules! on_pool {
    ($books:expr, |$pool:ident| $work:expr) => {
        match $books {
            Books::Postgres($pool) => $work,
            Books::Sqlite($pool) => $work,
        }
    };
}

impl Books {
    pub async fn execute(&self, sql: &str) -> Result<()> {
        Ok(on_pool!(self, |pool| sqlx::raw_sql(AssertSqlSafe(sql)).execute(pool).await.map(|_| ()))?)
    }

    pub async fn number(&self, sql: &str) -> Result<i64> {
        Ok(on_pool!(self, |pool| sqlx::query_scalar(AssertSqlSafe(sql)).fetch_one(pool).await)?)
    }

    async fn entries(&self, sql: &str) -> Result<Vec<Entry>> {
        let rows: Vec<(i64, i64, i64, i64)> =
            on_pool!(self, |pool| sqlx::query_as(AssertSqlSafe(sql)).fetch_all(pool).await)?;
        Ok(rows
            .into_iter()
            .map(|(account, number, cents, token)| Entry { account, number, cents, token })
            .collect())
    }

    pub async fn committed(&self) -> Result<i64> {
        self.number("select cast(sum(changes) as bigint) from accounts").await
    }

    pub async fn handled(&self, subscriber: &str) -> Result<i64> {
        self.number(&format!(
            "select cast(sum(changes) as bigint) from balances where subscriber = '{subscriber}'"
        ))
        .await
    }

    pub async fn ledger(&self) -> Result<Vec<Entry>> {
        self.entries("select account, number, cents, token from ledger").await
    }

    /// In the order in which they were written.
    pub async fn effects(&self, subscriber: &str) -> Result<Vec<Entry>> {
        let select: String = format!(
            "select account, number, cents, token from effects where subscriber = '{subscriber}' order by id"
        );
        self.entries(&select).await
    }

    /// The timers that must fire, and those that have.
    pub async fn reminders(&self) -> Result<[Vec<Entry>; 2]> {
        let select =
            |table: &str| format!("select token, cast(0 as bigint), cast(0 as bigint), token from {table}");
        Ok([self.entries(&select("reminders")).await?, self.entries(&select("reminded")).await?])
    }

    /// The signers that the writers have erased.
    pub async fn erased(&self) -> Result<HashSet<i64>> {
        let erased: Vec<Entry> = self.entries("select token, token, token, token from erased").await?;
        Ok(erased.iter().map(|entry| entry.token).collect())
    }

    /// Those that read as erased here, and those that do not.
    pub async fn signers(&self) -> Result<[HashSet<i64>; 2]> {
        on_pool!(self, |pool| crate::signatures::read_all(pool.clone()).await)
    }

    /// The id of the event behind each effect's token, where the worker has recorded it.
    pub async fn event_ids(&self) -> Result<HashMap<i64, String>> {
        let select: &str = "select token, event_id from effects where event_id is not null";
        let rows: Vec<(i64, String)> = on_pool!(self, |pool| sqlx::query_as(select).fetch_all(pool).await)?;
        Ok(rows.into_iter().collect())
    }

    /// Whether the balances that `subscriber` keeps in `theirs` are those of these accounts.
    pub async fn agrees_with(&self, theirs: &Self, subscriber: &str) -> Result<bool> {
        let zero = "cast(0 as bigint)";
        let accounts =
            self.entries(&format!("select id, changes, cents, {zero} from accounts order by id")).await?;
        let balances = format!(
            "select account, changes, cents, {zero} from balances where subscriber = '{subscriber}' order by account"
        );
        ensure!(
            accounts.iter().map(|account| account.cents).sum::<i64>() == 0,
            "the bank itself has lost money"
        );
        Ok(accounts == theirs.entries(&balances).await?)
    }
}
