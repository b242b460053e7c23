//! A shop that keeps busy and has some trouble, and the dashboard on it.
//!
//! ```sh
//! cargo run --package eventstore-examples --example dashboard --features web
//! ```

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use eventstore::web::Dashboard;
use eventstore::{
    Context, EventStore, HandlerError, HandlerResult, Personal, ReactorContext, event, reactor, subscriber,
    upcast,
};
use sqlx::Sqlite;

#[event(stream = "order", name = "placed")]
struct PlacedV1 {
    customer: Personal<String>,
    country: String,
    euros: i64,
}

#[event(stream = "order", name = "placed", version = 2)]
struct Placed {
    customer: Personal<String>,
    country: String,
    cents: i64,
}

#[upcast(from = 1)]
fn in_cents(PlacedV1 { customer, country, euros }: PlacedV1) -> Placed {
    Placed { customer, country, cents: euros * 100 }
}

#[event(stream = "order", name = "paid")]
struct Paid {
    country: String,
    cents: i64,
}

#[event(stream = "order", name = "review_requested")]
struct ReviewRequested;

#[event(stream = "invoice", name = "issued")]
struct InvoiceIssued {
    cents: i64,
}

#[event(stream = "parcel", name = "booked", wire_type = "com.example.parcel.booked")]
struct ParcelBooked {
    carrier: String,
}

static HAS_NO_CARRIER: AtomicBool = AtomicBool::new(true);

#[derive(Default)]
struct Shop;

#[subscriber(name = "payments")]
impl Shop {
    async fn charge(
        &self,
        Placed { country, cents, .. }: Placed,
        cx: &mut Context<'_, Sqlite>,
    ) -> HandlerResult {
        let order = cx.event().stream_id();
        cx.append(order, &Paid { country, cents }).await?;
        cx.schedule(order, &ReviewRequested).after(Duration::from_secs(600)).key("review").await?;
        Ok(())
    }
}

#[subscriber(name = "invoicing")]
impl Shop {
    async fn issue(&self, event: Paid, cx: &mut Context<'_, Sqlite>) -> HandlerResult {
        cx.append(cx.event().stream_id(), &InvoiceIssued { cents: event.cents }).await?;
        Ok(())
    }
}

#[subscriber(name = "shipping")]
impl Shop {
    async fn book(&self, event: Paid, cx: &mut Context<'_, Sqlite>) -> HandlerResult {
        let order = cx.event().stream_id();
        if event.country == "Iceland" && HAS_NO_CARRIER.load(Ordering::Relaxed) {
            return Err(HandlerError::permanent(format!("no carrier takes {order} to Iceland")));
        }
        cx.append(order, &ParcelBooked { carrier: "post".to_owned() }).await?;
        Ok(())
    }
}

#[reactor(name = "mail", concurrency = 4)]
impl Shop {
    async fn send_invoice(&self, event: InvoiceIssued, cx: &ReactorContext) -> HandlerResult {
        tokio::time::sleep(Duration::from_millis(150)).await;
        if event.cents % 97 == 0 && cx.attempt() < 6 {
            return Err("the mail server answered 451: try again later".into());
        }
        Ok(())
    }
}

/// Orders come in waves.
async fn take_orders(store: &EventStore<Sqlite>) -> eventstore::Result<()> {
    for number in 1000_u32.. {
        let (country, cents) = (
            ["Norway", "France", "Japan", "Iceland", "Chile", "Kenya", "Canada"][number as usize % 7],
            i64::from(number % 9000 * 37 % 9000),
        );
        let customer = Personal::new(format!("customer-{}", number % 50), "A. Customer".to_owned());
        let mut tx = store.begin().await?;
        store
            .append(
                &mut tx,
                &format!("order-{number}"),
                &Placed { customer, country: country.to_owned(), cents },
            )
            .metadata("channel", "web")
            .await?;
        tx.commit().await?;
        // From then on, a retry in the dashboard succeeds.
        HAS_NO_CARRIER.store(number < 1500, Ordering::Relaxed);
        tokio::time::sleep(Duration::from_secs_f64(0.04 + 0.03 * (f64::from(number) / 60.0).sin())).await;
    }
    Ok(())
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let store = EventStore::open(eventstore::sqlite::connect(folder.path().join("shop.db")).await?).await?;
    let app = Dashboard::new(store.admin()).allow_changes().router();
    let listener = tokio::net::TcpListener::bind("127.0.0.1:7878").await?;
    println!("Open http://{}/ and stop with Ctrl-C.", listener.local_addr()?);
    tokio::select! {
        ended = store.run(tokio::signal::ctrl_c()) => ended?,
        ended = take_orders(&store) => ended?,
        ended = axum::serve(listener, app) => ended?,
    }
    Ok(())
}
