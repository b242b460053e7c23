//! One service's database, on a PostgreSQL server of its own.

use std::time::Duration;

use anyhow::Result;
use eventstore_tests::{Proxy, Server};
use sqlx::PgPool;
use tokio::task::block_in_place;

use crate::bank;
use crate::books::Books;
use crate::checker::Entry;

pub struct Database {
    name: &'static str,
    server: Server,
    /// The workers' only way to it.
    pub proxy: Proxy,
    /// The harness's own connections, which pass no proxy.
    pub pool: PgPool,
    /// To the database `postgres`.
    admin: Books,
}

pub struct Replica {
    server: Server,
    /// The replica lags while this is stalled.
    pub stream: Proxy,
}

fn url_of(server_url: &str, name: &str) -> String {
    format!("{}/{name}", server_url.trim_end_matches("/postgres"))
}

fn connect(server: &Server, name: &str) -> Result<PgPool> {
    Ok(PgPool::connect_lazy(&format!("{}?application_name=harness", url_of(&server.url, name)))?)
}

impl Database {
    pub async fn start(name: &'static str) -> Result<Self> {
        let server: Server = block_in_place(Server::postgres);
        let (pool, admin) = (connect(&server, name)?, Books::Postgres(connect(&server, "postgres")?));
        admin.execute(&format!("create database {name}")).await?;
        let database = Self { name, proxy: Proxy::to(&server.url).await, server, pool, admin };
        database.books().execute(&bank::tables(true)).await?;
        Ok(database)
    }

    pub fn books(&self) -> Books {
        Books::Postgres(self.pool.clone())
    }

    pub fn url_for_workers(&self) -> String {
        url_of(&self.proxy.url, self.name)
    }

    pub fn crash(&self) {
        block_in_place(|| {
            self.server.kill();
            self.server.start();
        });
    }

    /// Gives how many connections the workers had.
    pub async fn terminate_workers(&self) -> Result<i64> {
        self.terminate("application_name <> 'harness'").await
    }

    async fn terminate(&self, condition: &str) -> Result<i64> {
        let terminate: String = format!(
            "select count(pg_terminate_backend(pid)) from pg_stat_activity
             where datname = '{}' and backend_type = 'client backend' and {condition}",
            self.name
        );
        self.admin.number(&terminate).await
    }

    /// Once this returns, nothing commits until the proxy carries again.
    async fn shut_out_everyone(&self) -> Result<()> {
        self.proxy.stall(true);
        self.proxy.cut();
        while self.terminate("true").await? > 0 {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }

    /// A copy by template needs no pg_dump, which some sets of binaries lack.
    pub async fn back_up(&self) -> Result<()> {
        self.admin.execute("drop database if exists backup").await?;
        self.shut_out_everyone().await?;
        self.admin.execute(&format!("create database backup template {}", self.name)).await?;
        self.proxy.stall(false);
        Ok(())
    }

    /// Goes back to the last backup.
    pub async fn restore(&self) -> Result<Undone> {
        self.shut_out_everyone().await?;
        let before: Contents = Contents::of(&self.books()).await?;
        self.admin.execute(&format!("drop database {} with (force)", self.name)).await?;
        self.admin.execute(&format!("create database {} template backup", self.name)).await?;
        let undone: Undone = before.undone_in(&self.books()).await?;
        self.proxy.stall(false);
        Ok(undone)
    }

    pub async fn add_replica(&self, is_synchronous: bool) -> Result<Replica> {
        if is_synchronous {
            // It takes effect with the restart that making the replica brings.
            self.admin.execute("alter system set synchronous_standby_names = '*'").await?;
        }
        let stream: Proxy = Proxy::to(&self.server.url).await;
        Ok(Replica { server: block_in_place(|| self.server.replica(stream.port)), stream })
    }

    pub async fn has_streaming_replica(&self, is_synchronous: bool) -> Result<bool> {
        let mode: &str = if is_synchronous { "sync" } else { "async" };
        let count: String = format!(
            "select count(*) from pg_stat_replication where state = 'streaming' and sync_state = '{mode}'"
        );
        Ok(self.admin.number(&count).await? == 1)
    }

    /// Crashes the primary in the middle of its work, and sends the workers to the replica.
    pub async fn fail_over(&mut self, Replica { server, stream }: Replica) -> Result<Undone> {
        block_in_place(|| self.server.kill());
        drop(stream);
        block_in_place(|| server.promote());

        // The old primary comes back where no worker can reach it, to tell what it had committed.
        self.proxy.stall(true);
        self.proxy.redirect(&server.url);
        block_in_place(|| self.server.start());
        let before: Contents = Contents::of(&self.books()).await?;

        (self.pool, self.admin) =
            (connect(&server, self.name)?, Books::Postgres(connect(&server, "postgres")?));
        block_in_place(|| self.server = server);
        let undone: Undone = before.undone_in(&self.books()).await?;
        self.proxy.stall(false);
        Ok(undone)
    }
}

struct Contents {
    ledger: Vec<Entry>,
    handled: i64,
}

/// What a database had before it went back in time. Only the producer has a ledger, and only the consumer these effects.
pub struct Undone {
    pub ledger: Vec<Entry>,
    pub effects: i64,
}

impl Contents {
    async fn of(books: &Books) -> Result<Self> {
        Ok(Self { ledger: books.ledger().await?, handled: books.handled(bank::EACH).await? })
    }

    async fn undone_in(self, successor: &Books) -> Result<Undone> {
        Ok(Undone { ledger: self.ledger, effects: self.handled - successor.handled(bank::EACH).await? })
    }
}
