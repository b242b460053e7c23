//! The bank's reactor and its timers.

use std::time::Duration;

use eventstore::{Backend, Context, EventStore, HandlerResult, ReactorContext, event, reactor, subscriber};
use sqlx::{Postgres, Sqlite};

use crate::bank::Changed;

/// Runs where the subscriber `each` does. Its outside world is the file behind its standard output.
pub const MAIL: &str = "mail";
/// Notes the timers that have fired. It runs beside the writers.
pub const REMINDERS: &str = "reminders";

/// The writers list the timers that must fire in `reminders`.
pub const TABLES: &str = "create table reminders (token bigint); create table reminded (token bigint)";

#[derive(Default)]
struct Mail;

#[reactor(name = "mail", from = "beginning", concurrency = 50)]
impl Mail {
    async fn on_changed(
        &self,
        Changed { number, cents, token }: Changed,
        cx: &ReactorContext,
    ) -> HandlerResult {
        match (token % 1000, cx.attempt()) {
            (3, 1 | 2) => return Err("fails on purpose".into()),
            (4..50, _) => tokio::time::sleep(Duration::from_millis(20)).await,
            _ => {}
        }
        println!("{MAIL} {} {number} {cents} {token}", cx.event().stream_id());
        Ok(())
    }
}

#[event(stream = "reminder", name = "due")]
struct Due {
    token: i64,
}

#[event(stream = "reminder", name = "withdrawn")]
struct Withdrawn;

/// Sets a timer, replaces it, and perhaps stops it again. Gives whether it must fire.
pub async fn set_reminder<DB: Backend>(
    store: &EventStore<DB>,
    tx: &mut DB::Connection,
    token: i64,
) -> eventstore::Result<bool> {
    let (id, delay): (String, Duration) =
        (token.to_string(), Duration::from_millis(token.unsigned_abs() % 500));
    store.schedule(tx, &id, &Due { token: -1 }).after(Duration::ZERO).key("due").await?;
    store.schedule(tx, &id, &Due { token }).after(delay).key("due").unless::<Withdrawn>().await?;
    match token % 4 {
        0 => store.append(tx, &id, &Withdrawn).await.map(|_| false),
        1 => store.cancel_scheduled(tx, "reminder", &id, "due").await.map(|_| false),
        _ => Ok(true),
    }
}

macro_rules! reminders {
    ($name:ident, $db:ty) => {
        #[derive(Default)]
        struct $name;

        #[subscriber(name = "reminders")]
        impl $name {
            async fn on_due(&self, event: Due, cx: &mut Context<'_, $db>) -> HandlerResult {
                sqlx::query("insert into reminded values ($1)").bind(event.token).execute(cx.conn()).await?;
                Ok(())
            }
        }
    };
}

reminders!(OnPostgres, Postgres);
reminders!(OnSqlite, Sqlite);
