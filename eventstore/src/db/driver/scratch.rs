//! A PostgreSQL schema that lasts for one test.

use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{AssertSqlSafe, ConnectOptions, PgPool, Result};

pub(crate) struct Scratch {
    name: String,
    options: PgConnectOptions,
}

pub(crate) async fn create(url: &str) -> Result<(PgPool, Scratch)> {
    let (options, name): (PgConnectOptions, _) =
        (url.parse()?, format!("eventstore_test_{}", uuid::Uuid::now_v7().simple()));
    let own = options.clone().application_name(&name).options([("search_path", format!("{name},public"))]);
    let pool = PgPoolOptions::new().connect_with(own).await?;
    sqlx::raw_sql(AssertSqlSafe(format!("create schema {name}"))).execute(&pool).await?;
    let scratch = Scratch { name, options };
    // Here, and not by `open`, which would be content with tables that it finds in `public`.
    for migration in eventstore_migrations::POSTGRES {
        sqlx::raw_sql(*migration).execute(&pool).await?;
    }
    Ok((pool, scratch))
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // A transaction that the test left open would hold the schema's locks for ever.
        let script = format!(
            "select pg_terminate_backend(pid) from pg_stat_activity where application_name = '{0}'; drop schema {0} cascade",
            self.name
        );
        let remove =
            async { sqlx::raw_sql(AssertSqlSafe(script)).execute(&mut self.options.connect().await?).await };
        // The test's own runtime cannot be blocked on from inside.
        let on_own_runtime =
            || tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(remove);
        if let Ok(Err(error)) = std::thread::scope(|scope| scope.spawn(on_own_runtime).join()) {
            tracing::warn!(%error, schema = self.name, "a test's schema could not be dropped");
        }
    }
}
