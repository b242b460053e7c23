//! Calls outside any transaction. The clock runs from the loop's start until the last is recorded.

use std::time::{Duration, Instant};

use anyhow::Result;
use eventstore::{HandlerResult, ReactorContext, reactor};
use workload::{BACKLOG, BULK_BACKLOG, Figures, STREAMS, TALLY, check_count, rate};

use super::growth::append_each;
use super::model::{Placed, fill};
use super::postgres::{peak_megabytes, reader, writer};

const CALL: Duration = Duration::from_millis(50);
const CONCURRENCY: i64 = 500;

#[derive(Default)]
struct Empty;

#[reactor(name = "empty", concurrency = 500)]
impl Empty {
    async fn on_placed(&self, event: Placed, _: &ReactorContext) -> HandlerResult {
        TALLY.note(event.made_micros);
        Ok(())
    }
}

#[derive(Default)]
struct Slow;

#[reactor(name = "slow", concurrency = 500)]
impl Slow {
    async fn on_placed(&self, event: Placed, _: &ReactorContext) -> HandlerResult {
        tokio::time::sleep(CALL).await;
        TALLY.note(event.made_micros);
        Ok(())
    }
}

pub async fn empty(streams: i64) -> Result<Figures> {
    drain("empty", BULK_BACKLOG, streams).await
}

pub async fn slow() -> Result<Figures> {
    drain("slow", BACKLOG, STREAMS).await
}

/// No trial, but the most that such calls allow.
pub fn limit() -> Figures {
    rate(CONCURRENCY, CALL)
}

async fn drain(reactor: &str, backlog: i64, streams: i64) -> Result<Figures> {
    let (writer, reader) = (writer().await?, reader(&[reactor]).await?.open().await?);
    // A reactor begins at its first run.
    reader.run_until_idle().await?;
    if streams == STREAMS {
        fill(&writer, 0..backlog).await?;
    } else {
        let event = move |number: i64| (format!("order-{}", number % streams), Placed::new(number));
        append_each(&writer, 0, backlog, 100, event).await?;
    }
    sqlx::raw_sql("checkpoint").execute(reader.pool()).await?;
    let started = Instant::now();
    reader.run_until_idle().await?;
    let mut figures = rate(backlog, started.elapsed());
    check_count("calls", TALLY.calls(), backlog)?;
    figures.insert("MB".to_owned(), peak_megabytes()?);
    Ok(figures)
}
