//! A shop that uses what format 2 added: keys, timers, a reactor, personal data and snapshots.
//! It is built against this library, and by `scripts/format-1` against format 2.
//!
//! Beside the mounted command line it has these commands:
//!
//! - `setup` creates the table that stands for the mail service.
//! - `place PREFIX COUNT` places the orders `PREFIX1` and so on, each with a key, and prints their events' ids.
//! - `pay ORDER` pays one.
//! - `sign NAME` appends a personal value, whose subject is the name's first letter.
//! - `names` loads and prints the names that were signed.
//!
//! | Variable | Effect |
//! |---|---|
//! | `FAIL_ON` | The reactor fails on this order |
//! | `HOURS_LATER` | The clock is ahead. An order expires after one hour |
//! | `BILLING_MILLIS` | The subscriber takes this long for each order |

use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use eventstore::{
    Backend, Builder, Context, EventStore, HandlerResult, Personal, ReactorContext, Retry, aggregate, event,
    reactor, subscriber,
};
use eventstore_tests::TestBackend;
use serde::{Deserialize, Serialize};
use sqlx::Pool;

const HOUR: Duration = Duration::from_secs(3600);

#[event(stream = "order", name = "placed")]
struct Placed;

#[event(stream = "order", name = "billed")]
struct Billed;

#[event(stream = "order", name = "mailed")]
struct Mailed;

#[event(stream = "order", name = "paid")]
struct Paid;

#[event(stream = "order", name = "expired")]
struct Expired;

#[event(stream = "book", name = "signed")]
struct Signed {
    by: Personal<String>,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Names(Vec<String>);

#[aggregate(stream = "book", snapshot_every = 2)]
impl Names {
    fn signed(&mut self, event: Signed) {
        self.0.push(event.by.into_inner().unwrap_or("?".to_owned()));
    }
}

fn number(name: &str) -> u32 {
    std::env::var(name).map_or(0, |text| text.parse().expect(name))
}

#[derive(Default)]
struct Billing;

#[subscriber(name = "billing", lanes = 4)]
impl<DB> Billing {
    async fn on_placed(&self, _: Placed, cx: &mut Context<'_, DB>) -> HandlerResult {
        let (order, key) = (cx.event().stream_id(), cx.event().id());
        cx.append(order, &Billed).idempotency_key(key).await?;
        cx.schedule(order, &Expired).after(HOUR).key("deadline").unless::<Paid>().await?;
        cx.load::<Names>("guests").await?;
        tokio::time::sleep(Duration::from_millis(number("BILLING_MILLIS").into())).await;
        Ok(())
    }
}

enum Mailer {
    Sqlite(sqlx::SqlitePool),
    Postgres(sqlx::PgPool),
}

#[reactor(name = "mailer")]
impl Mailer {
    async fn on_billed(&self, _: Billed, cx: &ReactorContext) -> HandlerResult {
        let order = cx.event().stream_id();
        if std::env::var("FAIL_ON").is_ok_and(|failing| failing == order) {
            return Err(format!("no address for {order}").into());
        }
        let send = "insert into mails values ($1)";
        match self {
            Self::Sqlite(pool) => sqlx::query(send).bind(order).execute(pool).await.map(drop)?,
            Self::Postgres(pool) => sqlx::query(send).bind(order).execute(pool).await.map(drop)?,
        }
        cx.append(order, &Mailed).idempotency_key(cx.event().id()).await?;
        Ok(())
    }
}

fn configure<DB: Backend>(pool: Pool<DB>, mailer: fn(Pool<DB>) -> Mailer) -> Builder<DB> {
    let ahead = HOUR * number("HOURS_LATER");
    EventStore::builder(pool.clone())
        .provide(mailer(pool))
        .master_keys([[7; 32]])
        .retry(Retry::fixed(Duration::ZERO, 2))
        .clock(move || SystemTime::now() + ahead)
}

async fn on<DB: TestBackend>(
    url: &str,
    arguments: &[&str],
    mailer: fn(Pool<DB>) -> Mailer,
) -> Result<ExitCode> {
    let open = async || configure(DB::connect(url).await, mailer).open().await;
    match *arguments {
        ["setup"] => {
            let create = "create table mails (stream_id text)";
            match mailer(DB::connect(url).await) {
                Mailer::Sqlite(pool) => sqlx::raw_sql(create).execute(&pool).await.map(drop)?,
                Mailer::Postgres(pool) => sqlx::raw_sql(create).execute(&pool).await.map(drop)?,
            }
        }
        ["place", prefix, count] => {
            let store = open().await?;
            for number in 1..=count.parse::<u32>()? {
                let (mut tx, order) = (store.begin().await?, format!("{prefix}{number}"));
                let placed = store.append(&mut tx, &order, &Placed).idempotency_key("request").await?;
                tx.commit().await?;
                println!("{}", placed.id);
                // SQLite does not queue its writers, so one that never pauses would starve the others.
                tokio::time::sleep(Duration::from_millis(5)).await;
            }
        }
        ["pay", order] => {
            let store = open().await?;
            let mut tx = store.begin().await?;
            store.append(&mut tx, order, &Paid).await?;
            tx.commit().await?;
        }
        ["sign", name] => {
            let store = open().await?;
            let mut tx = store.begin().await?;
            store
                .append(&mut tx, "guests", &Signed { by: Personal::new(&name[..1], name.to_owned()) })
                .await?;
            tx.commit().await?;
        }
        ["names"] => print!("{}", open().await?.load::<Names>("guests").await?.state.0.join(" ")),
        _ => return Ok(eventstore::cli::main(|pool| configure(pool, mailer)).await),
    }
    Ok(ExitCode::SUCCESS)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<ExitCode> {
    tracing_subscriber::fmt().with_max_level(tracing::Level::WARN).with_writer(std::io::stderr).init();
    let url = std::env::var("DATABASE_URL").unwrap_or_default();
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    if url.starts_with("postgres") {
        on(&url, &arguments, Mailer::Postgres).await
    } else {
        on(&url, &arguments, Mailer::Sqlite).await
    }
}
