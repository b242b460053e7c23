//! An axum service: a request appends in its transaction, and the loop runs beside the server.
//!
//! ```sh
//! cargo run --example web
//! curl -X POST 127.0.0.1:3000/orders/42
//! curl 127.0.0.1:3000/health
//! ```

use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use eventstore::{BoxError, Context, Error, EventStore, HandlerResult, event, subscriber};
use sqlx::{Sqlite, SqlitePool};
use tokio::net::TcpListener;
use tokio::sync::oneshot;

#[event(stream = "order", name = "placed")]
struct OrderPlaced;

#[derive(Default)]
struct Delivery;

#[subscriber(name = "delivery")]
impl Delivery {
    async fn on_placed(&self, _: OrderPlaced, cx: &mut Context<'_, Sqlite>) -> HandlerResult {
        let order_id = cx.event().stream_id();
        sqlx::query("insert into deliveries (order_id) values (?)").bind(order_id).execute(cx.conn()).await?;
        Ok(())
    }
}

async fn place_order(
    State(store): State<EventStore<Sqlite>>,
    Path(id): Path<String>,
) -> Result<Response, Failure> {
    let mut tx = store.begin().await?;
    let placed = store.append(&mut tx, &id, &OrderPlaced).expect_sequence(0).await?;
    sqlx::query("insert into orders (id) values (?)").bind(&id).execute(&mut *tx).await?;
    tx.commit().await?;

    // The order stands either way. Waiting only lets the answer say more.
    Ok(match store.wait_until_handled("delivery", &placed, Duration::from_secs(5)).await {
        Ok(()) => (StatusCode::CREATED, "placed, and its delivery is planned\n").into_response(),
        Err(_) => (StatusCode::ACCEPTED, "placed; its delivery will be planned later\n").into_response(),
    })
}

async fn health(State(store): State<EventStore<Sqlite>>) -> Result<Response, Failure> {
    let status = store.status().await?;
    let code = if status.is_healthy() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    Ok((code, Json(status)).into_response())
}

struct Failure(Error);

impl<E: Into<Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        match self.0 {
            Error::Conflict { .. } => (StatusCode::CONFLICT, "that order exists\n").into_response(),
            Error::InvalidInput(reason) => (StatusCode::BAD_REQUEST, reason).into_response(),
            other => {
                eprintln!("a request failed: {other}");
                StatusCode::INTERNAL_SERVER_ERROR.into_response()
            }
        }
    }
}

async fn serve(
    pool: SqlitePool,
    listener: TcpListener,
    shutdown: impl Future<Output = ()> + Send + 'static,
) -> Result<(), BoxError> {
    let tables = "create table if not exists orders (id text primary key);
                  create table if not exists deliveries (order_id text primary key)";
    sqlx::raw_sql(tables).execute(&pool).await?;
    let store = EventStore::open(pool).await?;
    let app = Router::new()
        .route("/orders/{id}", post(place_order))
        .route("/health", get(health))
        .with_state(store.clone());

    // The loop stops after the server, so that the last requests still get their events handled.
    let (serving, served) = oneshot::channel::<()>();
    let server = async {
        let _serving = serving;
        Ok::<_, BoxError>(axum::serve(listener, app).with_graceful_shutdown(shutdown).await?)
    };
    // If the loop fails, so does the service: a server without it would pile events up unseen.
    tokio::try_join!(server, async { Ok(store.run(served).await?) })?;
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let listener = TcpListener::bind("127.0.0.1:3000").await?;
    println!("listening on {}; Ctrl-C stops it", listener.local_addr()?);
    let shutdown = async {
        tokio::signal::ctrl_c().await.unwrap_or_else(|error| eprintln!("cannot wait for Ctrl-C: {error}"))
    };
    serve(eventstore::sqlite::connect("web.db").await?, listener, shutdown).await?;
    println!("the server and the loop have stopped");
    Ok(())
}

#[tokio::test]
async fn a_request_appends_and_both_halves_shut_down() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let (pool, listener) = (
        eventstore::sqlite::connect(":memory:").await.unwrap(),
        TcpListener::bind("127.0.0.1:0").await.unwrap(),
    );
    let (address, (stop, stopped)) = (listener.local_addr().unwrap(), oneshot::channel::<()>());
    let service = tokio::spawn(serve(pool.clone(), listener, async { stopped.await.unwrap() }));
    let request = async |line: &str| {
        let (mut connection, mut response) =
            (tokio::net::TcpStream::connect(address).await.unwrap(), String::new());
        connection.write_all(format!("{line} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
        connection.read_to_string(&mut response).await.unwrap();
        response[9..12].to_owned()
    };
    assert_eq!(
        [request("POST /orders/7").await, request("POST /orders/7").await, request("GET /health").await],
        ["201", "409", "200"]
    );
    stop.send(()).unwrap();
    service.await.unwrap().unwrap();
    assert_eq!(
        sqlx::query_scalar::<_, String>("select order_id from deliveries").fetch_all(&pool).await.unwrap(),
        ["7"]
    );
}
