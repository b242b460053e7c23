//! What failing handlers cost.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use anyhow::Result;
use eventstore::{AnyEvent, Context, HandlerError, HandlerResult, subscriber};
use sqlx::Postgres;
use workload::{Figures, INSERT_EFFECT, check_count, figures};

use super::model::Placed;
use super::postgres::{Store, count, reader, writer};

static IS_DOWN: AtomicBool = AtomicBool::new(false);

#[derive(Default)]
struct Flaky;

#[subscriber(name = "flaky")]
impl Flaky {
    /// It fails after its write, which is the costlier case.
    async fn on_placed(&self, event: Placed, cx: &mut Context<'_, Postgres>) -> HandlerResult {
        sqlx::query(INSERT_EFFECT).bind(event.number).bind(&event.order_id).execute(cx.conn()).await?;
        if event.number > 0 && IS_DOWN.load(Ordering::Relaxed) {
            return Err(HandlerError::permanent("the outage"));
        }
        Ok(())
    }
}

async fn milliseconds_until_idle(store: &Store) -> Result<f64> {
    let started = Instant::now();
    store.run_until_idle().await?;
    Ok(started.elapsed().as_secs_f64() * 1000.0)
}

/// One event in each of 3,000 streams, and a healthy one behind them.
pub async fn outage(is_down: bool) -> Result<Figures> {
    const STREAMS: i64 = 3_000;
    let (writer, reader) = (writer().await?, reader(&["flaky"]).await?.open().await?);
    let mut tx = writer.begin().await?;
    for number in (0..=STREAMS).rev() {
        writer.append(&mut tx, &format!("order-{number}"), &Placed::new(number)).await?;
    }
    tx.commit().await?;
    IS_DOWN.store(is_down, Ordering::Relaxed);
    let healthy = milliseconds_until_idle(&reader).await?;
    let mut recovery = healthy;
    if IS_DOWN.swap(false, Ordering::Relaxed) {
        check_count("retried streams", reader.admin().retry_all("flaky").await? as i64, STREAMS)?;
        recovery = milliseconds_until_idle(&reader).await?;
    }
    check_count("effects", count(writer.pool(), "effects").await?, STREAMS + 1)?;
    Ok(figures([("ms", healthy), ("recovery ms", recovery)]))
}

/// The stream fails at its second event, again and again.
pub async fn retry_in_stream_of(length: i64) -> Result<Figures> {
    const RETRIES: u32 = 20;
    let (writer, reader) = (writer().await?, reader(&["flaky"]).await?.open().await?);
    for first in (0..length).step_by(1_000) {
        let events: Vec<Placed> = (first..first + 1_000).map(Placed::new).collect();
        let erased: Vec<&dyn AnyEvent> = events.iter().map(|event| event as &dyn AnyEvent).collect();
        writer.append_all(&mut *writer.pool().acquire().await?, "long", &erased).await?;
    }
    IS_DOWN.store(true, Ordering::Relaxed);
    reader.run_until_idle().await?;
    let mut total = 0.0;
    for _ in 0..RETRIES {
        check_count("retried streams", reader.admin().retry_all("flaky").await? as i64, 1)?;
        total += milliseconds_until_idle(&reader).await?;
    }
    check_count("effects", count(writer.pool(), "effects").await?, 1)?;
    Ok(figures([("ms", total / f64::from(RETRIES))]))
}
