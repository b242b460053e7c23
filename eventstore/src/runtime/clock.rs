//! Time, as the store tells and keeps it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Serialize, Serializer};

/// The source of event times and retry times. A closure will do; tests have
/// [`TestClock`](crate::testing::TestClock).
pub trait Clock: Send + Sync + 'static {
    /// The present time.
    fn now(&self) -> SystemTime;
}

impl<F: Fn() -> SystemTime + Send + Sync + 'static> Clock for F {
    fn now(&self) -> SystemTime {
        self()
    }
}

/// Years 1 to 9998, all of which RFC 3339 can write.
const RANGE: (i64, i64) = (-62_135_596_800_000_000, 253_370_764_799_000_000);

pub(crate) fn micros(duration: Duration) -> i64 {
    duration.as_micros().min(RANGE.1 as u128) as i64
}

pub(crate) fn to_micros(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).map_or_else(|before| (-micros(before.duration())).max(RANGE.0), micros)
}

pub(crate) fn from_micros(micros: i64) -> SystemTime {
    let distance = Duration::from_micros(micros.unsigned_abs());
    if micros < 0 { UNIX_EPOCH.checked_sub(distance) } else { UNIX_EPOCH.checked_add(distance) }
        .unwrap_or(UNIX_EPOCH)
}

/// The time from `earlier` to `later`, or none if it is the other way round.
pub(crate) fn between(earlier: i64, later: i64) -> Duration {
    Duration::from_micros(later.saturating_sub(earlier).max(0).unsigned_abs())
}

pub(crate) fn rfc3339(time: SystemTime) -> jiff::Timestamp {
    jiff::Timestamp::from_microsecond(to_micros(time)).unwrap_or_default()
}

pub(crate) fn serialize_time<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&rfc3339(*time))
}

pub(crate) fn serialize_optional_time<S: Serializer>(
    time: &Option<SystemTime>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    time.map(|time| rfc3339(time).to_string()).serialize(serializer)
}

pub(crate) fn serialize_seconds<S: Serializer>(
    duration: &Duration,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(duration.as_secs_f64())
}

#[cfg(any(feature = "cli", feature = "web"))]
pub(crate) fn span(duration: Duration) -> String {
    match duration.as_secs() {
        seconds @ 0..120 => format!("{seconds}s"),
        seconds @ 120..7200 => format!("{}m", seconds / 60),
        seconds @ 7200..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    }
}

#[cfg(any(feature = "cli", feature = "web"))]
pub(crate) fn ago(time: SystemTime) -> String {
    format!("{} ago", span(time.elapsed().unwrap_or_default()))
}
