//! A small service that is built against this library, and by `scripts/format-1` against formats 1 and 2.
//! So it may use only what all have. What format 1 lacks stands behind `#[cfg(feature = "format-2")]`.
//!
//! Beside the mounted command line it has these commands:
//!
//! - `setup` creates the subscriber's table.
//! - `append STREAM FIRST LAST` appends orders with these numbers, each in its own transaction.
//! - `hold STREAM` appends order 1, prints a line, and commits when its input ends.
//! - `schedule STREAM NUMBER` sets a timer for that order, which is due at once. Not in format 1.
//! - `lock check FILE` and `lock update FILE` use a schema lock file.
//!
//! | Variable | Effect |
//! |---|---|
//! | `SERVICE`, `EXCHANGE` | Joins the broker at `AMQP_URL`, with the queue `EXCHANGE.SERVICE` |
//! | `FAIL_ON` | The subscriber fails on these stream ids |
//! | `MIGRATE`, `MAX_PAYLOAD_BYTES` | As on the builder |
//! | `VERSION`, `NOTE_BYTES`, `FULL_METADATA` | What is appended |
//! | `LOCK_TIMEOUT_MS` | An append fails if it waits this long for a lock |

// Format 1's manifest does not declare the feature.
#![allow(unexpected_cfgs)]

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::str::FromStr;
use std::time::Duration;

use anyhow::Result;
use eventstore::{
    AnyEvent, Backend, Builder, Context, EventStore, HandlerResult, RabbitMq, Retry, SchemaLock, event,
    subscriber, upcast,
};
use eventstore_tests::TestBackend;
use serde::{Deserialize, Serialize};
use sqlx::{AssertSqlSafe, Connection, Pool};

#[event(stream = "order", name = "placed", version = 1)]
struct PlacedV1 {
    number: String,
}

/// The fields after the first give the schema guard many kinds of shape to compare.
#[event(stream = "order", name = "placed", version = 2)]
struct Placed {
    number: i64,
    note: Option<String>,
    items: BTreeMap<String, u32>,
    payments: Vec<Payment>,
}

#[derive(Serialize, Deserialize)]
enum Payment {
    Cash,
    Voucher(String),
    Card { last_digits: u16, is_credit: bool },
}

#[upcast(from = 1)]
fn parse_number(old: PlacedV1) -> Result<Placed, std::num::ParseIntError> {
    Ok(Placed { number: old.number.parse()?, note: None, items: BTreeMap::new(), payments: Vec::new() })
}

fn setting<T: FromStr>(name: &str) -> Option<T> {
    let text: String = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} cannot be {text:?}")))
}

fn order(number: i64) -> Box<dyn AnyEvent> {
    if setting("VERSION") == Some(1) {
        return Box::new(PlacedV1 { number: number.to_string() });
    }
    Box::new(Placed {
        number,
        note: setting("NOTE_BYTES").map(|bytes: usize| "x".repeat(bytes)),
        items: BTreeMap::from([("blåbær \"wild\"\0".to_owned(), 2)]),
        payments: vec![Payment::Cash, Payment::Card { last_digits: 4242, is_credit: true }],
    })
}

/// Full metadata is at both limits: 64 entries and 16 KiB.
fn metadata() -> Vec<(String, String)> {
    match setting("FULL_METADATA") {
        Some(true) => (0..64).map(|index: u32| (format!("k{index:02}"), "v".repeat(253))).collect(),
        _ => vec![("user".to_owned(), "ann".to_owned())],
    }
}

fn configure<DB: Backend>(pool: Pool<DB>) -> Builder<DB> {
    let builder: Builder<DB> = EventStore::builder(pool)
        .retry(Retry::fixed(Duration::ZERO, 2))
        .migrate(setting("MIGRATE").unwrap_or(true))
        .max_payload_bytes(setting("MAX_PAYLOAD_BYTES").unwrap_or(1 << 20));
    let Some(service) = setting::<String>("SERVICE") else { return builder };
    let exchange: String = setting("EXCHANGE").expect("SERVICE needs EXCHANGE");
    let broker: RabbitMq = RabbitMq::new(eventstore_tests::amqp_url())
        .queue(format!("{exchange}.{service}"))
        .exchange(exchange)
        .announce_every(Duration::from_millis(300));
    builder.service(service).rabbitmq(broker)
}

macro_rules! service {
    ($module:ident, $db:ty, $set_lock_timeout:literal) => {
        mod $module {
            use super::*;

            #[derive(Default)]
            struct Delivery;

            #[subscriber(name = "delivery", lanes = 2)]
            impl Delivery {
                async fn on_placed(&self, event: Placed, cx: &mut Context<'_, $db>) -> HandlerResult {
                    let stream_id: &str = cx.event().stream_id();
                    let failing: String = setting("FAIL_ON").unwrap_or_default();
                    if failing.split(',').any(|id| id == stream_id) {
                        return Err(format!("no van for {stream_id}").into());
                    }
                    sqlx::query("insert into deliveries (source, stream_id, number) values ($1, $2, $3)")
                        .bind(cx.event().stream().source().unwrap_or_default())
                        .bind(stream_id)
                        .bind(event.number)
                        .execute(cx.conn())
                        .await?;
                    Ok(())
                }
            }

            async fn append(url: &str, stream_id: &str, first: i64, last: i64, holds: bool) -> Result<()> {
                let store: EventStore<$db> =
                    configure(<$db as TestBackend>::connect(url).await).open().await?;
                let mut conn = store.pool().acquire().await?;
                if let Some(milliseconds) = setting::<u32>("LOCK_TIMEOUT_MS") {
                    let set: String = format!($set_lock_timeout, milliseconds);
                    sqlx::raw_sql(AssertSqlSafe(set)).execute(&mut *conn).await?;
                }
                for number in first..=last {
                    let (mut tx, order) = (conn.begin().await?, order(number));
                    let append = store.append_all(&mut tx, stream_id, &[&*order]);
                    metadata()
                        .into_iter()
                        .fold(append, |append, (key, value)| append.metadata(key, value))
                        .await?;
                    if holds {
                        println!("holding");
                        std::io::stdin().read_line(&mut String::new())?;
                    }
                    tx.commit().await?;
                    // SQLite does not queue its writers, so one that never pauses would starve the others.
                    tokio::time::sleep(Duration::from_millis(5)).await;
                }
                Ok(())
            }

            pub async fn main(url: &str, arguments: &[&str]) -> Result<ExitCode> {
                match *arguments {
                    ["setup"] => {
                        let id: &str = <$db>::SERIAL;
                        let create: String = format!(
                            "create table deliveries (id {id}, source text, stream_id text, number bigint)"
                        );
                        sqlx::raw_sql(AssertSqlSafe(create))
                            .execute(&<$db as TestBackend>::connect(url).await)
                            .await?;
                    }
                    ["append", stream_id, first, last] => {
                        append(url, stream_id, first.parse()?, last.parse()?, false).await?
                    }
                    ["hold", stream_id] => append(url, stream_id, 1, 1, true).await?,
                    #[cfg(feature = "format-2")]
                    ["schedule", stream_id, number] => {
                        let store: EventStore<$db> =
                            configure(<$db as TestBackend>::connect(url).await).open().await?;
                        let (mut tx, order) = (store.begin().await?, PlacedV1 { number: number.to_owned() });
                        store.schedule(&mut tx, stream_id, &order).after(Duration::ZERO).await?;
                        tx.commit().await?;
                    }
                    ["lock", "check", file] => SchemaLock::new(file).check()?,
                    ["lock", "update", file] => SchemaLock::new(file).update()?,
                    _ => return Ok(eventstore::cli::main(configure::<$db>).await),
                }
                Ok(ExitCode::SUCCESS)
            }
        }
    };
}

service!(on_sqlite, sqlx::Sqlite, "pragma busy_timeout = {}");
service!(on_postgres, sqlx::Postgres, "set lock_timeout = {}");

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<ExitCode> {
    tracing_subscriber::fmt().with_max_level(tracing::Level::WARN).with_writer(std::io::stderr).init();
    let url: String = setting("DATABASE_URL").unwrap_or_default();
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
    if url.starts_with("postgres") {
        on_postgres::main(&url, &arguments).await
    } else {
        on_sqlite::main(&url, &arguments).await
    }
}
