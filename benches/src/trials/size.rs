//! All that an application does, on a database with many events, ten in each stream.

use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Instant;

use anyhow::{Result, ensure};
use axum::Router;
use axum::body::Body;
use axum::http::Request;
use eventstore::web::Dashboard;
use eventstore::{Context, HandlerResult, Recorded, subscriber};
use sqlx::Postgres;
use tower::ServiceExt;
use workload::{
    BACKLOG, Figures, INSERT_EFFECT, TALLY, check_count, figures, median_time, scattered_id, share_out,
    time_appends,
};

use super::aggregates::Orders;
use super::model::{Placed, fill};
use super::postgres::{Store, reader, time_drain, write_event, writer};

const EVENTS_PER_STREAM: i64 = 10;
const STREAMS_AT_ONCE: i64 = 100;

static COUNTED: AtomicI64 = AtomicI64::new(0);

#[derive(Default)]
struct Counter;

#[subscriber(name = "counter", stream = "order")]
impl Counter {
    async fn on_events(&self, events: Vec<Recorded>, _: &mut Context<'_, Postgres>) -> HandlerResult {
        for event in events {
            event.decode::<Placed>()?;
            COUNTED.fetch_add(1, Ordering::Relaxed);
        }
        Ok(())
    }
}

#[derive(Default)]
struct Latecomer;

#[subscriber(name = "latecomer", from = "now")]
impl Latecomer {
    async fn on_placed(&self, event: Placed, cx: &mut Context<'_, Postgres>) -> HandlerResult {
        TALLY.note(event.made_micros);
        sqlx::query(INSERT_EFFECT).bind(event.number).bind(&event.order_id).execute(cx.conn()).await?;
        Ok(())
    }
}

async fn write_history(store: Store, group: i64) -> Result<()> {
    let mut tx = store.begin().await?;
    for stream in group * STREAMS_AT_ONCE..(group + 1) * STREAMS_AT_ONCE {
        let events: Vec<Placed> =
            (0..EVENTS_PER_STREAM).map(|index| Placed::new(stream * EVENTS_PER_STREAM + index)).collect();
        store.append_slice(&mut tx, &scattered_id(stream), &events).await?;
    }
    Ok(tx.commit().await?)
}

pub async fn stored(events: i64) -> Result<Figures> {
    let (writer, streams) = (writer().await?, events / EVENTS_PER_STREAM);
    let writing = writer.clone();
    share_out(0..streams / STREAMS_AT_ONCE, move |group| write_history(writing.clone(), group)).await?;

    let (counter, started) = (reader(&["counter"]).await?.open().await?, Instant::now());
    counter.run_until_idle().await?;
    let bulk = events as f64 / started.elapsed().as_secs_f64();
    check_count("events", COUNTED.load(Ordering::Relaxed), events)?;
    // What autovacuum would have done by the time that a database has grown so far.
    sqlx::raw_sql("vacuum analyze").execute(writer.pool()).await?;

    // It would else begin where the log ended when the writer was opened.
    sqlx::raw_sql("delete from eventstore_starts").execute(writer.pool()).await?;
    let start = async |_| {
        let store = reader(&["counter", "latecomer"]).await?.open().await?;
        Ok(store.run_until_idle().await?)
    };
    let load = async |run: i64| {
        let loaded = writer.load::<Orders>(&scattered_id(run * 7_919 % streams)).await?;
        check_count("events", loaded.state.events, EVENTS_PER_STREAM)
    };
    let mut found = figures([
        ("bulk/s", bulk),
        ("bytes an event", bytes(&writer).await? as f64 / events as f64),
        ("ms to start", median_time(9, start).await?),
        ("ms to load", median_time(1_000, load).await?),
    ]);

    fill(&writer, 0..BACKLOG).await?;
    found.extend(time_drain(&reader(&["latecomer"]).await?.open().await?, BACKLOG, 1).await?);
    let writing = writer.clone();
    let appends = time_appends(0, move |number| write_to(writing.clone(), number, streams)).await?;
    found.insert("appends/s".to_owned(), appends["/s"]);

    // The planner now knows that events wait, which is when it is tempted to read whole tables.
    sqlx::raw_sql("analyze").execute(writer.pool()).await?;
    let status = median_time(21, async |_| Ok(writer.status().await.map(drop)?)).await?;
    found.insert("ms for status".to_owned(), status);
    found.extend(time_pages(&writer).await?);
    Ok(found)
}

/// The workload's transaction, on any of the stored streams.
async fn write_to(store: Store, number: i64, streams: i64) -> Result<()> {
    write_event(store, Placed { order_id: scattered_id(number * 7_919 % streams), ..Placed::new(number) })
        .await
}

/// Of all the library's tables, with their indexes.
async fn bytes(store: &Store) -> Result<i64> {
    let size = "select sum(pg_total_relation_size(oid))::bigint from pg_class where relname like 'eventstore%' and relkind = 'r'";
    Ok(sqlx::query_scalar(size).fetch_one(store.pool()).await?)
}

async fn time_pages(store: &Store) -> Result<Figures> {
    let id = scattered_id(1);
    let pages = [
        ("overview", String::new()),
        ("waiting", String::new()),
        ("log", String::new()),
        ("stream", format!("type=order&id={id}")),
        ("event", format!("type=order&id={id}&sequence=1")),
        ("search", format!("q={id}")),
        ("catalogue", String::new()),
    ];
    let mut found = Figures::new();
    for (page, query) in pages {
        let get = async |_| {
            let request =
                Request::get(format!("/{page}?{query}")).header("host", "localhost").body(Body::empty())?;
            // A new one each time, since it keeps the overview for a moment.
            let router: Router = Dashboard::new(store.admin()).router();
            let status = router.oneshot(request).await?.status();
            ensure!(status.as_u16() < 400, "the page {page} answered {status}");
            Ok(())
        };
        found.insert(format!("ms for the page {page}"), median_time(5, get).await?);
    }
    found.insert("ms for the slowest page".to_owned(), found.values().copied().fold(0.0, f64::max));
    Ok(found)
}
