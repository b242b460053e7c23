//! Logical replication between two databases of one server, set up as the runbook says.

use std::process::Stdio;

use sqlx::{AssertSqlSafe, Postgres};
use tokio::process::Command;

use crate::{Database, Server, until};

pub struct LogicalMove {
    pub old_url: String,
    pub new_url: String,
    _server: Server,
}

async fn run(url: &str, statement: &str) -> u64 {
    let pool = Database::<Postgres>::at(url).await.pool;
    sqlx::raw_sql(AssertSqlSafe(statement)).execute(&pool).await.unwrap().rows_affected()
}

impl LogicalMove {
    /// Both databases are empty.
    pub async fn prepare() -> Self {
        let server = Server::postgres();
        for setting in ["wal_level = logical", "fsync = off", "wal_retrieve_retry_interval = 50"] {
            run(&server.url, &format!("alter system set {setting}")).await;
        }
        server.kill();
        server.start();
        run(&server.url, "create database new").await;
        let new_url = format!("{}/new", server.url.rsplit_once('/').unwrap().0);
        Self { old_url: server.url.clone(), new_url, _server: server }
    }

    /// Copies the schema, subscribes, and waits until the rows are copied.
    pub async fn subscribe(&self) {
        let copy_schema = r#"set -o pipefail; "$0/pg_dump" --schema-only "$1" | "$0/psql" --quiet --set ON_ERROR_STOP=1 "$2""#;
        let mut copy = Command::new("bash");
        copy.args(["-c", copy_schema]).arg(Server::postgres_programs()).args([&self.old_url, &self.new_url]);
        assert!(copy.stdout(Stdio::null()).status().await.unwrap().success());
        run(&self.old_url, "create publication move for all tables").await;
        // Within one server, a subscription that made its own slot would wait for itself.
        run(&self.old_url, "select pg_create_logical_replication_slot('move', 'pgoutput')").await;
        let subscribe = format!(
            "create subscription move connection '{}' publication move with (create_slot = false)",
            self.old_url
        );
        run(&self.new_url, &subscribe).await;
        let copying = "select from pg_subscription_rel where srsubstate not in ('r', 's')";
        until("the tables are copied", async || run(&self.new_url, copying).await == 0).await;
    }

    pub async fn unsubscribe(&self) {
        run(&self.new_url, "drop subscription move").await;
    }
}
