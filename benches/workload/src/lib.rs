//! The work that every contender does, and how it is timed. It knows no sqlx, since they differ in theirs.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, LazyLock, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tokio::task::JoinSet;

pub const WRITERS: u32 = 16;
/// The writers', and some for what a library does beside them.
pub const CONNECTIONS: u32 = 20;
pub const STREAMS: i64 = 4_000;
/// Transactions that a trial of appending times, after those that warm it up.
pub const APPENDS: i64 = 10_000;
pub const WARM_UP: i64 = 1_000;
pub const BACKLOG: i64 = 40_000;
pub const BULK_BACKLOG: i64 = 160_000;
/// For those who wait for the disk at each event.
pub const SLOW_BACKLOG: i64 = 4_000;
/// Events of a trial of latency, 200 a second.
pub const PACED: i64 = 1_000;
/// Transactions of a trial in which a handler works beside the writers.
pub const LIVE: i64 = 20_000;
/// The events that a stream has before its command.
pub const HISTORY: i64 = 20;

pub const TABLES: &str =
    "create table orders (number bigint primary key, order_id text not null, total_cents bigint not null);
     create table effects (number bigint not null, order_id text not null)";
pub const INSERT_ORDER: &str = "insert into orders (number, order_id, total_cents) values ($1, $2, $3)";
pub const INSERT_EFFECT: &str = "insert into effects (number, order_id) values ($1, $2)";
pub const INSERT_EFFECTS: &str =
    "insert into effects (number, order_id) select * from unnest($1::bigint[], $2::text[])";
pub const COUNT_EFFECTS: &str = "select count(*), count(distinct number) from effects";

/// What a trial found, by unit.
pub type Figures = BTreeMap<String, f64>;

pub fn figures<const N: usize>(found: [(&str, f64); N]) -> Figures {
    found.into_iter().map(|(unit, value)| (unit.to_owned(), value)).collect()
}

pub fn rate(count: i64, time: Duration) -> Figures {
    figures([("/s", count as f64 / time.as_secs_f64())])
}

/// About 200 bytes as JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Order {
    pub number: i64,
    pub order_id: String,
    pub customer_id: String,
    pub total_cents: i64,
    pub currency: String,
    pub made_micros: i64,
    pub note: String,
}

impl Order {
    pub fn new(number: i64) -> Self {
        Self {
            number,
            order_id: format!("order-{}", number % STREAMS),
            customer_id: format!("customer-{}", number % 977),
            total_cents: 1_000 + number % 9_000,
            currency: "EUR".to_owned(),
            made_micros: now_micros(),
            note: "Leave the parcel with the neighbour if nobody answers the door.".to_owned(),
        }
    }
}

/// With these, an index grows everywhere, as it does with random ids.
pub fn scattered_id(stream: i64) -> String {
    format!("{:016x}", stream.cast_unsigned().wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

fn now_micros() -> i64 {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    START.elapsed().as_micros() as i64
}

/// Shares the numbers out among the writers, and gives the time that they took.
pub async fn share_out<F>(
    numbers: std::ops::Range<i64>,
    write: impl Fn(i64) -> F + Clone + Send + 'static,
) -> Result<Duration>
where
    F: Future<Output = Result<()>> + Send,
{
    let (next, started) = (Arc::new(AtomicI64::new(numbers.start)), Instant::now());
    let mut writers: JoinSet<Result<()>> = JoinSet::new();
    for _ in 0..WRITERS {
        let (next, write) = (Arc::clone(&next), write.clone());
        writers.spawn(async move {
            loop {
                match next.fetch_add(1, Ordering::Relaxed) {
                    number if number < numbers.end => write(number).await?,
                    _ => return Ok(()),
                }
            }
        });
    }
    writers.join_all().await.into_iter().collect::<Result<()>>()?;
    Ok(started.elapsed())
}

/// Runs `WARM_UP + APPENDS` transactions, numbered from `first`.
pub async fn time_appends<F>(first: i64, write: impl Fn(i64) -> F + Clone + Send + 'static) -> Result<Figures>
where
    F: Future<Output = Result<()>> + Send,
{
    let timed = first + WARM_UP;
    share_out(first..timed, write.clone()).await?;
    Ok(rate(APPENDS, share_out(timed..timed + APPENDS, write).await?))
}

/// Runs `LIVE` transactions beside a handler that has had `first` calls. `finished` gives the time of the last effect.
pub async fn time_live<F>(
    first: i64,
    write: impl Fn(i64) -> F + Clone + Send + 'static,
    finished: impl Future<Output = Result<Instant>>,
) -> Result<Figures>
where
    F: Future<Output = Result<()>> + Send,
{
    let started = Instant::now();
    TALLY.start_noting_delays();
    share_out(first..first + LIVE, write).await?;
    let mut found = rate(LIVE, finished.await? - started);
    let delays = TALLY.take_delays(LIVE)?;
    let (early, late) = delays.split_at(delays.len() / 2);
    found.extend(figures([
        ("ms of lag, first half", percentile(early, 50)),
        ("ms of lag, second half", percentile(late, 50)),
    ]));
    Ok(found)
}

/// Gives each of `WARM_UP + APPENDS` streams its history, and then times one command on each.
/// `command` takes the stream's number, and how many events to add. It checks the state that it finds.
/// `analyze` runs in between.
pub async fn time_commands<F>(
    command: impl Fn(i64, i64) -> F + Clone + Send + 'static,
    analyze: impl Future<Output = Result<()>>,
) -> Result<Figures>
where
    F: Future<Output = Result<()>> + Send,
{
    let history = command.clone();
    share_out(0..WARM_UP + APPENDS, move |stream| history(stream, HISTORY)).await?;
    analyze.await?;
    time_appends(0, move |stream| command(stream, 1)).await
}

/// What every contender's command decides, for a stream that has had `events`.
pub fn decide(events: i64, stream: i64, count: i64) -> Result<Vec<Order>, WrongState> {
    let order = |_| Order { order_id: format!("order-{stream}"), ..Order::new(stream) };
    let expected = if count == HISTORY { 0 } else { HISTORY };
    if events == expected { Ok((0..count).map(order).collect()) } else { Err(WrongState(events)) }
}

#[derive(Debug)]
pub struct WrongState(i64);

impl fmt::Display for WrongState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a command found a stream of {} events", self.0)
    }
}

impl std::error::Error for WrongState {}

/// The median time of `work`, in milliseconds. It gets the number of its run.
pub async fn median_time<F: Future<Output = Result<()>>>(runs: i64, work: impl Fn(i64) -> F) -> Result<f64> {
    let mut times: Vec<i64> = Vec::new();
    for run in 0..runs {
        let started = Instant::now();
        work(run).await?;
        times.push(started.elapsed().as_micros() as i64);
    }
    Ok(percentile(&times, 50))
}

/// In milliseconds.
fn percentile(micros: &[i64], percent: usize) -> f64 {
    let mut sorted = micros.to_vec();
    sorted.sort_unstable();
    sorted[sorted.len() * percent / 100] as f64 / 1000.0
}

/// Starts `PACED` transactions, one in 5 ms, however long each takes.
pub async fn pace<F>(first: i64, write: impl Fn(i64) -> F) -> Result<()>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let mut ticks = tokio::time::interval(Duration::from_millis(5));
    let mut writers: JoinSet<Result<()>> = JoinSet::new();
    for number in first..first + PACED {
        ticks.tick().await;
        writers.spawn(write(number));
    }
    writers.join_all().await.into_iter().collect()
}

/// What the handlers of this process have seen.
pub struct Tally {
    calls: AtomicI64,
    first_call: OnceLock<Instant>,
    delays: Mutex<Option<Vec<i64>>>,
}

pub static TALLY: Tally =
    Tally { calls: AtomicI64::new(0), first_call: OnceLock::new(), delays: Mutex::new(None) };

impl Tally {
    pub fn note(&self, made_micros: i64) {
        self.first_call.get_or_init(Instant::now);
        if let Some(delays) = &mut *self.delays.lock().unwrap_or_else(PoisonError::into_inner) {
            delays.push(now_micros() - made_micros);
        }
        self.calls.fetch_add(1, Ordering::Relaxed);
    }

    pub fn calls(&self) -> i64 {
        self.calls.load(Ordering::Relaxed)
    }

    pub fn first_call(&self) -> Result<Instant> {
        self.first_call.get().copied().context("no handler ran")
    }

    pub fn start_noting_delays(&self) {
        *self.delays.lock().unwrap_or_else(PoisonError::into_inner) = Some(Vec::new());
    }

    fn take_delays(&self, events: i64) -> Result<Vec<i64>> {
        let delays = self.delays.lock().unwrap_or_else(PoisonError::into_inner).take().unwrap_or_default();
        ensure!(delays.len() as i64 == events, "handlers ran {} times for {events} events", delays.len());
        Ok(delays)
    }

    pub fn delays(&self) -> Result<Figures> {
        let delays = self.take_delays(PACED)?;
        Ok(figures([("ms", percentile(&delays, 50)), ("ms at the 99th percentile", percentile(&delays, 99))]))
    }

    /// When the last of `calls` effects was found committed. `is_committed` is asked only at the end,
    /// so that asking does not slow the work.
    pub async fn finished<F>(&self, calls: i64, is_committed: impl Fn() -> F) -> Result<Instant>
    where
        F: Future<Output = Result<bool>>,
    {
        let deadline = Instant::now() + Duration::from_secs(900);
        loop {
            let asked = Instant::now();
            ensure!(asked < deadline, "only {:?} of {calls} handlers ran", self.calls);
            if self.calls.load(Ordering::Relaxed) >= calls && is_committed().await? {
                return Ok(asked);
            }
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }
}

pub fn check_count(what: &str, found: i64, expected: i64) -> Result<()> {
    ensure!(found == expected, "expected {expected} {what}, found {found}");
    Ok(())
}
