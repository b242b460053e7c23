//! The library against itself, at sizes where a cost that is not flat would show.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use eventstore::Event;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use workload::{BACKLOG, Figures, STREAMS, check_count, figures, share_out};

use super::model::{FIFTY, Placed, Running, fill};
use super::postgres::{Store, count, finished, reader, time_drain, time_latency, write, writer};

pub async fn fifty_subscribers() -> Result<Figures> {
    fill(&writer().await?, 0..STREAMS).await?;
    time_drain(&reader(FIFTY).await?.open().await?, STREAMS, FIFTY.len() as i64).await
}

/// One append for each event, `at_once` in each transaction.
pub async fn append_each<E: Event + Send + Sync>(
    writer: &Store,
    first: i64,
    events: i64,
    at_once: i64,
    make: impl Fn(i64) -> (String, E) + Copy + Send + Sync + 'static,
) -> Result<Duration> {
    let writer = writer.clone();
    let write = move |group: i64| {
        let writer = writer.clone();
        async move {
            let mut tx = writer.begin().await?;
            for (stream, event) in (0..at_once).map(|index| make(first + group * at_once + index)) {
                writer.append(&mut tx, &stream, &event).await?;
            }
            Ok(tx.commit().await?)
        }
    };
    share_out(0..events / at_once, write).await
}

pub async fn beside_parked() -> Result<Figures> {
    const PARKED: i64 = 10_000;
    let (writer, reader) = (writer().await?, reader(&["each"]).await?.open().await?);
    let doomed =
        |number: i64| Placed { number: -1, order_id: format!("doomed-{number}"), ..Placed::new(number) };
    append_each(&writer, 0, PARKED, 100, move |number| doomed(number).in_stream()).await?;
    let started = Instant::now();
    reader.run_until_idle().await?;
    let parking = PARKED as f64 / started.elapsed().as_secs_f64();
    check_count("parked streams", count(writer.pool(), "eventstore_stalls").await?, PARKED)?;

    fill(&writer, 0..BACKLOG).await?;
    let mut figures = time_drain(&reader, BACKLOG, 1).await?;
    figures.insert("streams parked/s".to_owned(), parking);
    Ok(figures)
}

pub async fn large_payloads() -> Result<Figures> {
    const EVENTS: i64 = 4_000;
    // Text that PostgreSQL cannot compress away.
    fn large(number: i64) -> Placed {
        let next = |state: &u64| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
        let words = std::iter::successors(Some(number as u64), next).take(6_250);
        Placed { note: words.map(|word| format!("{word:016x}")).collect(), ..Placed::new(number) }
    }
    let appending = append_each(&writer().await?, 0, EVENTS, 1, |number| large(number).in_stream()).await?;
    let mut figures = time_drain(&reader(&["each"]).await?.open().await?, EVENTS, 1).await?;
    figures.insert("appends/s".to_owned(), EVENTS as f64 / appending.as_secs_f64());
    Ok(figures)
}

/// Events are appended while a bulk subscriber handles them. The rates are those of both together.
pub async fn million_live(holds_snapshot: bool) -> Result<Figures> {
    const EVENTS: i64 = 1_000_000;
    const PART: i64 = EVENTS / 10;
    let writer = writer().await?;
    let running = Running::start(&reader(&["bulk"]).await?.open().await?);
    let mut snapshot = writer.pool().begin_with("begin isolation level repeatable read").await?;
    if holds_snapshot {
        sqlx::query("select count(*) from orders").execute(&mut *snapshot).await?;
    }
    let mut rates: Vec<f64> = Vec::new();
    for first in (0..EVENTS).step_by(PART as usize) {
        let started = Instant::now();
        append_each(&writer, first, PART, 50, |number| Placed::new(number).in_stream()).await?;
        rates.push(PART as f64 / (finished(writer.pool(), first + PART, 1).await? - started).as_secs_f64());
    }
    let mut found = time_latency(&writer, EVENTS).await?;
    snapshot.rollback().await?;
    running.stop().await?;
    found.extend(figures([("first /s", rates[0]), ("last /s", rates[rates.len() - 1])]));
    Ok(found)
}

static QUERIES: AtomicU32 = AtomicU32::new(0);

/// sqlx logs each statement that it has run.
struct CountQueries;

impl<S: tracing::Subscriber> Layer<S> for CountQueries {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        QUERIES.fetch_add((event.metadata().target() == "sqlx::query").into(), Ordering::Relaxed);
    }
}

pub async fn idle(subscribers: &[&str]) -> Result<Figures> {
    const WATCH: Duration = Duration::from_secs(15);
    tracing::subscriber::set_global_default(tracing_subscriber::registry().with(CountQueries))?;
    let writer = writer().await?;
    let running = Running::start(&reader(subscribers).await?.open().await?);
    write(writer.clone(), 0).await?;
    finished(writer.pool(), 1, subscribers.len() as i64).await?;
    // The loop looks more often just after an event.
    tokio::time::sleep(Duration::from_secs(2)).await;
    anyhow::ensure!(
        QUERIES.swap(0, Ordering::Relaxed) > 0,
        "sqlx no longer logs its queries as `sqlx::query`"
    );
    tokio::time::sleep(WATCH).await;
    let queries = QUERIES.load(Ordering::Relaxed);
    running.stop().await?;
    Ok(figures([("queries a second", f64::from(queries) / WATCH.as_secs_f64())]))
}
