//! The state of the whole store, for a health check.

use std::time::{Duration, SystemTime};

use serde::Serialize;

use super::Admin;
use crate::Result;
use crate::db::stalls::{self, State};
use crate::db::subscribers::{self, Backlog, RELAY, SubscriberRow};
use crate::db::{Conn, Purpose, holes, lanes, log, quarantine};
use crate::store::clock::{between, from_micros, serialize_optional_time, serialize_seconds};
use crate::subscribe::dispatch::HEARTBEAT;

/// Counting stops here, so that a health check stays quick however long the backlog is.
const COUNTED: i64 = 100_000;
/// Holes younger than this are the ordinary work of catching up.
const HOLE_PATIENCE: Duration = Duration::from_secs(60);

/// Whether a subscriber is being run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum SubscriberState {
    /// A loop has run it within the last minute.
    Running,
    /// An operator has paused it.
    Paused,
    /// No loop has run it within the last minute.
    Stopped,
    /// A program has it, and no loop has run it yet.
    NeverRan,
}

/// The state of one subscriber.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SubscriberStatus {
    /// Its name.
    pub name: String,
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
    /// For the relay: the trouble with the broker, while it lasts.
    pub problem: Option<String>,
}

/// The state of a store.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Status {
    /// The highest position in the log.
    pub head: i64,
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
    /// Positions that are still to be published again.
    pub republishing: i64,
    /// What needs a person, in words. Streams that are merely retrying do not.
    pub problems: Vec<String>,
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
        let mut tx = lease.begin(Purpose::Scan).await?;
        let (conn, now) = (&mut *tx, self.core.now());
        let head = log::head(conn).await?;
        let mut all = Vec::new();
        for row in subscribers::all(conn).await? {
            all.push(self.describe(conn, row, head, now).await?);
        }
        let (holes, oldest_hole) = holes::summary(conn).await?;
        let hole_age = oldest_hole.map_or(Duration::ZERO, |noticed| between(noticed, now));
        let quarantined = quarantine::count(conn).await?;

        let mut problems: Vec<String> = all.iter().flat_map(problems_of).collect();
        if hole_age > HOLE_PATIENCE {
            problems.push(format!("{holes} imported stream(s) lack events"));
        }
        if quarantined > 0 {
            problems.push(format!("{quarantined} message(s) are in quarantine"));
        }
        let relay = all.extract_if(.., |subscriber| subscriber.name == RELAY).last();
        let republishing = log::republishing(conn).await?;
        tx.commit().await?;
        Ok(Status { head, subscribers: all, relay, holes, hole_age, quarantined, republishing, problems })
    }

    async fn describe(
        &self,
        conn: &mut Conn,
        row: SubscriberRow,
        head: i64,
        now: i64,
    ) -> Result<SubscriberStatus> {
        let SubscriberRow { name, interest, paused, seen_at, problem } = row;
        let stored_lanes = lanes::of(conn, &name).await?;
        let from_the_start = [lanes::Lane::starting_at(0)];
        let lanes = if stored_lanes.is_empty() { &from_the_start[..] } else { &stored_lanes };

        let (mut total, mut uncounted) = subscribers::unsequenced_backlog(conn, &interest.0, COUNTED).await?;
        let mut add = |part: Backlog| {
            total.events += part.events;
            total.oldest = total.oldest.into_iter().chain(part.oldest).min();
        };
        for lane in lanes {
            let through = head.min(lane.position + COUNTED);
            uncounted += (head - through).max(0) / i64::from(lane.lanes.max(1));
            add(subscribers::backlog(conn, &interest.0, (lane.lane, lane.lanes), lane.position, through)
                .await?);
            add(stalls::backlog(conn, &name, &interest.0, lane, COUNTED).await?);
        }
        let counts = stalls::count_by_state(conn, &name).await?;
        let count =
            |wanted: State| counts.iter().find(|(state, _)| *state == wanted).map_or(0, |(_, count)| *count);
        Ok(SubscriberStatus {
            state: match seen_at {
                _ if paused => SubscriberState::Paused,
                None => SubscriberState::NeverRan,
                Some(seen) if between(seen, now) > 6 * HEARTBEAT => SubscriberState::Stopped,
                Some(_) => SubscriberState::Running,
            },
            linked: self.linked.as_ref().map(|linked| linked.contains(&name.as_str())),
            lanes: lanes.len() as u32,
            position: lanes.iter().map(|lane| lane.position).min().unwrap_or(0),
            lag: total.events + uncounted,
            lag_age: total.oldest.map_or(Duration::ZERO, |oldest| between(oldest, now)),
            retrying: count(State::Retrying),
            parked: count(State::Parked),
            awaiting_upgrade: count(State::Upgrade),
            last_seen: seen_at.map(from_micros),
            problem,
            name,
        })
    }
}

fn problems_of(subscriber: &SubscriberStatus) -> Vec<String> {
    let SubscriberStatus { name, state, lag, parked, awaiting_upgrade, problem, .. } = subscriber;
    let is_unattended = matches!(state, SubscriberState::Stopped | SubscriberState::NeverRan);
    let problems = [
        (*parked > 0).then(|| format!("`{name}` has {parked} parked stream(s)")),
        (*awaiting_upgrade > 0)
            .then(|| format!("`{name}` has {awaiting_upgrade} stream(s) that need a newer program")),
        (is_unattended && *lag > 0)
            .then(|| format!("`{name}` has {lag} event(s) to handle, and no loop runs it")),
        problem.as_ref().map(|problem| format!("`{name}`: {problem}")),
    ];
    problems.into_iter().flatten().collect()
}
