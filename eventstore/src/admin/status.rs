//! The state of the whole store, for a health check.

use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::Admin;
use super::backlog::{COUNTED, Progress};
use crate::Result;
use crate::db::subscribers::{self, LagSample, RELAY, SubscriberRow};
use crate::db::waiting::{self, State};
use crate::db::{Conn, Purpose, holes, log, mend, quarantine, timers};
use crate::runtime::clock::{
    between, from_micros, micros, serialize_optional_time, serialize_seconds, to_micros,
};
use crate::subscribe::upkeep::HEARTBEAT;

/// Holes younger than this are the ordinary work of catching up.
const HOLE_THRESHOLD: Duration = Duration::from_secs(60);

/// Lag that is older than this, and has not shrunk for as long, is trouble.
const LAG_THRESHOLD: Duration = Duration::from_secs(60);
/// So is lag that comes and goes, if its low has risen for this long.
const RISING_MINUTES: i64 = 3;
/// So is a stream that is still being retried after this long.
const RETRY_THRESHOLD: Duration = Duration::from_secs(300);

/// Whether a subscriber is being run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SubscriberState {
    /// A loop runs it, as far as is known. One that was killed counts for up to a minute.
    Running,
    /// An operator has paused it.
    Paused,
    /// Its loops have ended, or none has run it within the last minute.
    Stopped,
    /// A program has it, and no loop has run it yet.
    NeverRan,
}

impl SubscriberState {
    #[cfg(any(feature = "cli", feature = "web"))]
    pub(crate) fn words(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Paused => "paused",
            Self::Stopped => "stopped",
            Self::NeverRan => "never ran",
        }
    }
}

/// The state of one subscriber.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SubscriberStatus {
    /// Its name.
    pub name: String,
    /// Whether it is a reactor.
    pub is_reactor: bool,
    /// Whether it is being run.
    pub state: SubscriberState,
    /// Whether this program has its code. `None` where that cannot be known.
    pub linked: Option<bool>,
    /// Its number of lanes.
    pub lanes: u32,
    /// The position in the log that all its lanes have reached.
    pub position: i64,
    /// The events that it has yet to handle, also those of waiting streams.
    /// Exact up to 100,000 positions behind; beyond that, an estimate.
    pub lag: i64,
    /// The age of the oldest of them.
    #[serde(rename = "lag_seconds", serialize_with = "serialize_seconds")]
    pub lag_age: Duration,
    /// Streams whose event will be tried again.
    pub retrying: i64,
    /// Streams whose event is out of attempts.
    pub parked: i64,
    /// Streams whose event is newer than the program that met it.
    pub awaiting_upgrade: i64,
    /// When a loop last ran it, to within ten seconds.
    #[serde(serialize_with = "serialize_optional_time")]
    pub last_seen: Option<SystemTime>,
    /// While it lasts: the relay's trouble with the broker, or why nearly every call of a reactor fails.
    pub problem: Option<String>,
}

/// The state of a store.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The highest position in the log.
    pub head: i64,
    /// Committed events that have no position yet, counted up to 100,000. A running loop gives them one at once.
    pub unsequenced: i64,
    /// Every subscriber that the database knows, also those that are gone from the code.
    pub subscribers: Vec<SubscriberStatus>,
    /// The relay to the broker, if this service has one.
    pub relay: Option<SubscriberStatus>,
    /// Imported streams that lack events.
    pub holes: i64,
    /// The age of the oldest hole.
    #[serde(rename = "hole_seconds", serialize_with = "serialize_seconds")]
    pub hole_age: Duration,
    /// Messages that could not be imported.
    pub quarantined: i64,
    /// Timers that wait, counted up to 100,000.
    pub timers: i64,
    /// Positions that are still to be published again.
    pub republishing: i64,
    /// What needs a person, in words.
    pub problems: Vec<String>,
    /// What a person should know, though no promise is known to be broken.
    pub warnings: Vec<String>,
    /// The problems and the warnings again, each with a code for programs.
    pub findings: Vec<Finding>,
}

/// A problem or a warning.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// What kind it is, such as `parked`. Codes do not change, and later releases may add some.
    pub code: &'static str,
    /// Whether it needs a person. Otherwise it is a warning.
    pub is_problem: bool,
    /// The subscriber that it is about.
    pub subscriber: Option<String>,
    /// The words, which may change.
    pub message: String,
}

impl Finding {
    pub(crate) fn problem(code: &'static str, message: impl Into<String>) -> Self {
        Self { code, is_problem: true, subscriber: None, message: message.into() }
    }

    pub(crate) fn about(subscriber: &str, code: &'static str, message: String) -> Self {
        Self { subscriber: Some(subscriber.to_owned()), ..Self::problem(code, message) }
    }
}

impl Status {
    /// Whether nothing needs a person.
    pub fn is_healthy(&self) -> bool {
        self.problems.is_empty()
    }

    /// The subscriber of that name.
    pub fn subscriber(&self, name: &str) -> Option<&SubscriberStatus> {
        self.subscribers.iter().chain(&self.relay).find(|subscriber| subscriber.name == name)
    }
}

impl Admin {
    /// The state of every subscriber, the relay and the inbox. It only reads.
    pub async fn status(&self) -> Result<Status> {
        let mut lease = self.core.db.acquire().await?;
        let mut tx = lease.begin(Purpose::Status).await?;
        let (conn, now) = (&mut *tx, self.core.now());
        let head = log::head(conn).await?;
        let (mut all, mut problems) = (Vec::new(), Vec::new());
        let mut progress = Progress::read(conn, head, now).await?;
        for row in subscribers::all(conn).await? {
            let key = row.key.clone();
            let subscriber = self.describe(conn, row, &mut progress, now).await?;
            problems.extend(problems_of(&subscriber, now));
            problems.extend(pause_warning(&subscriber));
            problems.extend(lag_problems(conn, &key, &subscriber, head, now).await?);
            all.push(subscriber);
        }
        problems.extend(super::reactors::findings(conn, &all, now).await?);
        let (holes, oldest_hole) = holes::summary(conn).await?;
        let hole_age = oldest_hole.map_or(Duration::ZERO, |noticed| apart(noticed, now));
        let quarantined = quarantine::count(conn).await?;

        if hole_age > HOLE_THRESHOLD {
            problems.push(Finding::problem("holes", format!("{holes} imported stream(s) lack events")));
        }
        let (timers, first_due) = timers::summary(conn, COUNTED).await?;
        problems.extend(super::timers::finding(conn, first_due, now).await?);
        if quarantined > 0 {
            problems
                .push(Finding::problem("quarantine", format!("{quarantined} message(s) are in quarantine")));
        }
        if mend::is_needed(conn).await? {
            problems.push(Finding::problem(
                "needs_mending",
                "id counters were reset or tables emptied, so events may be stranded; \
                 opening the store, a running loop or `eventstore migrate` mends that",
            ));
        }
        problems.extend(super::server::findings(&self.core, conn).await?);
        problems.extend(super::incidents::summarize(conn).await?);
        problems.extend(self.privacy_findings(conn).await?);
        let messages = |is_problem: bool| {
            problems
                .iter()
                .filter(|one| one.is_problem == is_problem)
                .map(|one| one.message.clone())
                .collect()
        };
        let unsequenced = log::unsequenced(conn, COUNTED).await?;
        let relay = all.extract_if(.., |subscriber| subscriber.name == RELAY).last();
        let republishing = log::republishing(conn).await?;
        tx.commit().await?;
        Ok(Status {
            head,
            subscribers: all,
            relay,
            holes,
            hole_age,
            quarantined,
            timers,
            republishing,
            unsequenced,
            problems: messages(true),
            warnings: messages(false),
            findings: problems,
        })
    }

    async fn describe(
        &self,
        conn: &mut Conn,
        row: SubscriberRow,
        progress: &mut Progress,
        now: i64,
    ) -> Result<SubscriberStatus> {
        let SubscriberRow { key, name, interest, paused, seen_at, problem } = row;
        let (lanes, total) = (progress.lanes(&key), progress.backlog(conn, &key, &interest.0).await?);
        let count = |state: State| progress.streams_in(&key, state);
        Ok(SubscriberStatus {
            state: match seen_at {
                _ if paused => SubscriberState::Paused,
                None => SubscriberState::NeverRan,
                Some(seen) if apart(seen, now) > 6 * HEARTBEAT => SubscriberState::Stopped,
                Some(_) if progress.have_loops_ended(&key) => SubscriberState::Stopped,
                Some(_) => SubscriberState::Running,
            },
            linked: self.linked.as_ref().map(|linked| linked.contains(&name.as_str())),
            lanes: lanes.len() as u32,
            position: lanes.iter().map(|lane| lane.position).min().unwrap_or(0),
            lag: total.events,
            lag_age: total.oldest.map_or(Duration::ZERO, |oldest| between(oldest, now)),
            retrying: count(State::Retrying),
            parked: count(State::Parked),
            awaiting_upgrade: count(State::Upgrade),
            last_seen: seen_at.map(from_micros),
            problem: problem.filter(|_| key == RELAY || (interest.0.is_reactor && total.events > 0)),
            is_reactor: interest.0.is_reactor,
            name,
        })
    }
}

/// A time in the future comes from a clock that was wrong, and must not hide trouble until then.
fn apart(time: i64, now: i64) -> Duration {
    between(time, now).max(between(now, time))
}

/// The trouble of a subscriber whose loop runs, and whose lag does not shrink.
async fn lag_problems(
    conn: &mut Conn,
    key: &str,
    subscriber: &SubscriberStatus,
    head: i64,
    now: i64,
) -> Result<Vec<Finding>> {
    let SubscriberStatus { name, state, lag, lag_age, retrying, .. } = subscriber;
    let mut problems = Vec::new();
    let has_one_reason = subscriber.is_reactor && subscriber.problem.is_some();
    if *state == SubscriberState::Paused || is_unattended(subscriber, now) || *lag == 0 || has_one_reason {
        return Ok(problems);
    }
    if *lag_age > LAG_THRESHOLD
        && let Some(LagSample { positions, shrank_at, rises, previous_low }) =
            subscribers::lag_sample(conn, key).await?
    {
        let behind: i64 = subscribers::positions_behind(conn, key, head).await?;
        let trend: Option<String> = match behind {
            ..=0 => None,
            _ if behind >= positions && between(shrank_at, now) > LAG_THRESHOLD => {
                Some("that has not shrunk for over a minute although its loop runs".to_owned())
            }
            _ if rises >= RISING_MINUTES && behind >= previous_low => Some(format!(
                "it is not catching up: the backlog falls at times, but its low point has not fallen for {rises} minutes"
            )),
            _ => None,
        };
        let message = trend.map(|trend| format!("`{name}` has {lag} event(s) to handle, and {trend}"));
        problems.extend(message.map(|message| Finding::about(name, "lag_not_shrinking", message)));
    }
    if *retrying > 0 {
        let failing = waiting::count_failing_since(conn, key, now - micros(RETRY_THRESHOLD)).await?;
        problems.extend((failing > 0).then(|| {
            Finding::about(
                name,
                "failing",
                format!("`{name}` has {failing} stream(s) that have been failing for over five minutes"),
            )
        }));
    }
    Ok(problems)
}

/// A loop that has just ended may be restarting, so that is no trouble yet.
fn is_unattended(subscriber: &SubscriberStatus, now: i64) -> bool {
    subscriber.state != SubscriberState::Paused
        && subscriber.last_seen.is_none_or(|seen| apart(to_micros(seen), now) > 6 * HEARTBEAT)
}

fn pause_warning(SubscriberStatus { name, state, lag, lag_age, .. }: &SubscriberStatus) -> Option<Finding> {
    (*state == SubscriberState::Paused && *lag > 0).then(|| {
        let age = jiff::SignedDuration::from_secs(lag_age.as_secs().cast_signed());
        let message = format!(
            "`{name}` is paused while {lag} event(s) wait, the oldest for {age:#}; resume it when you can"
        );
        Finding { is_problem: false, ..Finding::about(name, "paused", message) }
    })
}

fn problems_of(subscriber: &SubscriberStatus, now: i64) -> Vec<Finding> {
    let SubscriberStatus { name, lag, parked, awaiting_upgrade, problem, is_reactor, .. } = subscriber;
    let problems = [
        ("parked", (*parked > 0).then(|| format!("`{name}` has {parked} parked stream(s)"))),
        (
            "awaiting_upgrade",
            (*awaiting_upgrade > 0)
                .then(|| format!("`{name}` has {awaiting_upgrade} stream(s) that need a newer program")),
        ),
        (
            "no_loop",
            (is_unattended(subscriber, now) && *lag > 0)
                .then(|| format!("`{name}` has {lag} event(s) to handle, and no loop runs it")),
        ),
        (
            if *is_reactor { "reactor_outage" } else { "broker" },
            problem.as_ref().map(|problem| format!("`{name}`: {problem}")),
        ),
    ];
    problems.into_iter().filter_map(|(code, message)| Some(Finding::about(name, code, message?))).collect()
}
