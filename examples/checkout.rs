//! A payment deadline, a webhook and a live view: `cargo run --example checkout`.
//!
//! Two orders are placed, and only one is paid. A timer expires the other. A reactor tells a partner, whose
//! server fails every other request. A client watches it all as server-sent events.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use axum::response::sse::{self, KeepAlive, Sse};
use axum::routing::{get, post};
use eventstore::{BoxError, EventStore, HandlerError, HandlerResult, ReactorContext, Retry, event, reactor};
use futures_util::TryStreamExt;
use sqlx::Sqlite;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines};
use tokio::net::{TcpListener, TcpStream};

const TIME_TO_PAY: Duration = Duration::from_secs(1);

#[event(stream = "order", name = "placed")]
struct OrderPlaced {
    cents: i64,
}

#[event(stream = "order", name = "paid")]
struct OrderPaid;

#[event(stream = "order", name = "expired")]
struct OrderExpired;

#[event(stream = "order", name = "partner_told")]
struct PartnerTold;

/// The order and its deadline commit together.
async fn place(store: &EventStore<Sqlite>, id: &str, cents: i64) -> eventstore::Result<()> {
    let mut tx = store.begin().await?;
    store.append(&mut tx, id, &OrderPlaced { cents }).await?;
    store
        .schedule(&mut tx, id, &OrderExpired)
        .after(TIME_TO_PAY)
        .key("payment")
        .unless::<OrderPaid>()
        .await?;
    Ok(tx.commit().await?)
}

/// A payment that comes after the deadline is a conflict.
async fn pay(store: &EventStore<Sqlite>, id: &str) -> eventstore::Result<()> {
    let mut tx = store.begin().await?;
    store.append(&mut tx, id, &OrderPaid).expect_sequence(1).await?;
    Ok(tx.commit().await?)
}

struct Webhook {
    partner: SocketAddr,
}

#[reactor(name = "webhook", concurrency = 100)]
impl Webhook {
    async fn on_paid(&self, _: OrderPaid, cx: &ReactorContext) -> HandlerResult {
        self.tell(cx).await
    }

    async fn on_expired(&self, _: OrderExpired, cx: &ReactorContext) -> HandlerResult {
        self.tell(cx).await
    }
}

impl Webhook {
    async fn tell(&self, cx: &ReactorContext) -> HandlerResult {
        let head = format!("POST /hook HTTP/1.0\r\nIdempotency-Key: {}", cx.event().id());
        let status_line = request(self.partner, &head).await?.next_line().await?.unwrap_or_default();
        println!("  webhook for {}, attempt {}: {status_line}", cx.event().stream_id(), cx.attempt());
        match status_line.split(' ').nth(1) {
            Some("200") => cx.append(cx.event().stream_id(), &PartnerTold).await?,
            Some("429") => return Err(HandlerError::retry_after(Duration::from_millis(200), status_line)),
            _ => return Err(status_line.into()),
        };
        Ok(())
    }
}

/// The partner's server.
async fn hook() -> StatusCode {
    static REQUESTS: AtomicU32 = AtomicU32::new(0);
    match REQUESTS.fetch_add(1, Ordering::Relaxed) % 4 {
        0 => StatusCode::SERVICE_UNAVAILABLE,
        2 => StatusCode::TOO_MANY_REQUESTS,
        _ => StatusCode::OK,
    }
}

/// A browser that reconnects sends the position and the id of the last event that it saw, and so misses nothing.
/// After a restore that lost that event, the stream fails, and the page must be loaded again.
async fn live(State(store): State<EventStore<Sqlite>>, headers: HeaderMap) -> impl IntoResponse {
    let seen = headers.get("last-event-id").and_then(|seen| seen.to_str().ok()?.split_once(' '));
    let read = match seen.map(|(position, id)| (position.parse(), id)) {
        Some((Ok(position), id)) => store.read_all().after_event(position, id),
        _ => store.read_all(),
    };
    let events = read.follow().map_ok(|event| {
        let id = format!("{} {}", event.position().unwrap_or_default(), event.id());
        sse::Event::default().id(id).data(format!("{} {}", event.stream_id(), event.name()))
    });
    Sse::new(events).keep_alive(KeepAlive::default())
}

/// A real service would use an HTTP client here.
async fn request(server: SocketAddr, head: &str) -> std::io::Result<Lines<BufReader<TcpStream>>> {
    let mut connection = TcpStream::connect(server).await?;
    connection.write_all(format!("{head}\r\n\r\n").as_bytes()).await?;
    Ok(BufReader::new(connection).lines())
}

/// Gives what the live view showed.
async fn story() -> Result<Vec<String>, BoxError> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let store = EventStore::builder(eventstore::sqlite::connect(":memory:").await?)
        .provide(Webhook { partner: address })
        .retry(Retry::fixed(Duration::from_millis(100), 5))
        .open()
        .await?;
    let app = Router::new().route("/hook", post(hook)).route("/live", get(live)).with_state(store.clone());
    tokio::spawn(axum::serve(listener, app).into_future());

    place(&store, "order-1", 1999).await?;
    pay(&store, "order-1").await?;
    place(&store, "order-2", 500).await?;

    let (mut view, mut shown) = (request(address, "GET /live HTTP/1.0").await?, Vec::new());
    let watch = async {
        while let Ok(Some(line)) = view.next_line().await {
            shown.extend(
                line.strip_prefix("data: ").inspect(|text| println!("live: {text}")).map(str::to_owned),
            );
            if shown.iter().filter(|text| text.ends_with("partner_told")).count() == 2 {
                break;
            }
        }
    };
    store.run(watch).await?;
    Ok(shown)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    story().await.map(drop)
}

#[tokio::test]
async fn only_the_unpaid_order_expires_and_the_partner_hears_of_both() {
    let mut shown = tokio::time::timeout(Duration::from_secs(90), story()).await.unwrap().unwrap();
    shown.sort_by_key(|text| text.starts_with("order-2"));
    let names = Vec::from_iter(shown.iter().map(|text| text.split_once('.').unwrap().1));
    assert_eq!(names, ["placed", "paid", "partner_told", "placed", "expired", "partner_told"]);
}
