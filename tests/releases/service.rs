//! What all releases share: the mounted command line, `append STREAM COUNT`, `schedule STREAM`, `deadline STREAM`, `load STREAM`, `sign NAME`, and a subscriber.
//!
//! The subscriber fails on the streams in `$FAIL_ON`, and aborts the process on `$ABORT_ON`. `$ACCEPT` is a token for the schema guard.

use std::process::ExitCode;
use std::time::Duration;

use eventstore::{Backend, Builder, Context, EventStore, HandlerResult, Retry, subscriber};
use eventstore_tests::TestBackend;
use sqlx::{Pool, Postgres, Sqlite};

use crate::{Placed, sample};

#[derive(Default)]
struct Delivery;

#[subscriber(name = "delivery")]
impl<DB> Delivery {
    async fn on_placed(&self, event: Placed, cx: &mut Context<'_, DB>) -> HandlerResult {
        let stream_id = cx.event().stream_id();
        if std::env::var("FAIL_ON").is_ok_and(|failing| failing.split(',').any(|id| id == stream_id)) {
            return Err(format!("no van for {stream_id}\nat all").into());
        }
        if std::env::var("ABORT_ON").is_ok_and(|fatal| fatal == stream_id) {
            // As `abort` does, but without a core file.
            std::process::exit(134);
        }
        sqlx::query("insert into deliveries (stream_id, sequence, cents) values ($1, $2, $3)")
            .bind(stream_id)
            .bind(cx.event().sequence())
            .bind(event.cents())
            .execute(cx.conn())
            .await?;
        Ok(())
    }
}

#[derive(Default, serde::Serialize, serde::Deserialize)]
struct Revenue(i64);

#[eventstore::aggregate(stream = "order", snapshot_every = 2)]
impl Revenue {
    fn placed(&mut self, event: Placed) {
        self.0 += event.cents() + fee();
    }
}

/// `$FEE` stands for a change in code that the fold calls.
fn fee() -> i64 {
    std::env::var("FEE").map_or(0, |fee| fee.parse().unwrap())
}

async fn load<DB: TestBackend>(url: &str, stream_id: &str) -> eventstore::Result<()> {
    let store = configure(DB::connect(url).await).open().await?;
    println!("{}", store.load::<Revenue>(stream_id).await?.state.0);
    Ok(())
}

fn configure<DB: Backend>(pool: Pool<DB>) -> Builder<DB> {
    let builder = EventStore::builder(pool).retry(Retry::fixed(Duration::ZERO, 2));
    let builder = match std::env::var("CONSUME_FROM") {
        Ok(exchange) => builder
            .rabbitmq(eventstore::RabbitMq::new("amqp://unused").exchange(exchange).publish_only([""; 0])),
        Err(_) => builder,
    };
    builder.accept_schema_change(std::env::var("ACCEPT").unwrap_or_default())
}

async fn append<DB: TestBackend>(url: &str, stream_id: &str, count: u32) -> eventstore::Result<()> {
    let store = configure(DB::connect(url).await).open().await?;
    for _ in 0..count {
        let mut tx = store.pool().begin().await?;
        store.append(&mut tx, stream_id, &sample()).await?;
        tx.commit().await?;
    }
    Ok(())
}

async fn schedule<DB: TestBackend>(url: &str, stream_id: &str) -> eventstore::Result<()> {
    let store = configure(DB::connect(url).await).open().await?;
    let mut tx = store.begin().await?;
    store.schedule(&mut tx, stream_id, &sample()).after(Duration::from_secs(3600)).key("later").await?;
    Ok(tx.commit().await?)
}

/// A tip that is due at once, unless an order is placed.
async fn deadline<DB: TestBackend>(url: &str, stream_id: &str) -> eventstore::Result<()> {
    let store = configure(DB::connect(url).await).open().await?;
    let (mut tx, tip) = (store.begin().await?, Tipped { amount: Amount::Cents(1) });
    store.schedule(&mut tx, stream_id, &tip).after(Duration::ZERO).unless::<Placed>().await?;
    Ok(tx.commit().await?)
}

#[derive(serde::Serialize, serde::Deserialize)]
#[serde(untagged)]
enum Amount {
    Cents(i64),
    Text(String),
}

#[eventstore::event(stream = "order", name = "tipped", wire_type = "com.example.tip")]
struct Tipped {
    amount: Amount,
}

#[eventstore::event(stream = "order", name = "raw")]
struct Raw(eventstore::Value);

#[eventstore::event(stream = "order", name = "signed")]
struct Signed {
    by: eventstore::Personal<String>,
    note: String,
}

async fn sign<DB: TestBackend>(url: &str, name: &str) -> eventstore::Result<()> {
    let store = configure(DB::connect(url).await).open().await?;
    let mut tx = store.begin().await?;
    let by = eventstore::Personal::new(&name[..1], name.to_owned());
    store.append(&mut tx, "signatures", &Signed { by, note: "in ink".to_owned() }).await?;
    Ok(tx.commit().await?)
}

async fn on<DB: TestBackend>(url: &str) -> ExitCode {
    let arguments: Vec<String> = std::env::args().collect();
    let outcome = match &arguments[1..] {
        [command, stream_id, count] if command == "append" => {
            append::<DB>(url, stream_id, count.parse().unwrap()).await
        }
        [command, stream_id] if command == "schedule" => schedule::<DB>(url, stream_id).await,
        [command, stream_id] if command == "deadline" => deadline::<DB>(url, stream_id).await,
        [command, stream_id] if command == "load" => load::<DB>(url, stream_id).await,
        [command, name] if command == "sign" => sign::<DB>(url, name).await,
        _ => return eventstore::cli::main(configure::<DB>).await,
    };
    outcome.inspect_err(|error| eprintln!("{error}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

#[tokio::main(flavor = "current_thread")]
pub async fn main() -> ExitCode {
    tracing_subscriber::fmt().with_max_level(tracing::Level::WARN).with_writer(std::io::stderr).init();
    let url = std::env::var("DATABASE_URL").unwrap_or_default();
    if url.starts_with("postgres") { on::<Postgres>(&url).await } else { on::<Sqlite>(&url).await }
}
