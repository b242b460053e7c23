//! How far each subscriber is behind. Subscribers that are at the same position share their queries.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};

use crate::Result;
use crate::db::Conn;
use crate::db::lanes::Lane;
use crate::db::overview::{self, Tally};
use crate::db::subscribers::{Backlog, Interest};
use crate::db::waiting::{self, State};

/// Counting stops here, so that a health check stays quick however long the backlog is.
pub(super) const COUNTED: i64 = 100_000;

pub(super) struct Progress {
    head: i64,
    lanes: HashMap<String, Vec<Lane>>,
    waiting: HashMap<String, Vec<(State, i64)>>,
    with_ended_loops: HashSet<String>,
    /// With the number of those that are not counted in them.
    unsequenced: (Vec<Tally>, i64),
    /// By the position that they begin after.
    tallies: HashMap<i64, Vec<Tally>>,
}

impl Progress {
    pub(super) async fn read(conn: &mut Conn, head: i64, now: i64) -> Result<Self> {
        Ok(Self {
            head,
            unsequenced: overview::unsequenced_tallies(conn, COUNTED).await?,
            lanes: overview::lanes(conn).await?,
            waiting: overview::waiting(conn).await?,
            with_ended_loops: overview::with_ended_loops(conn, now).await?.into_iter().collect(),
            tallies: HashMap::new(),
        })
    }

    pub(super) fn lanes(&self, subscriber: &str) -> Vec<Lane> {
        self.lanes.get(subscriber).cloned().unwrap_or_else(|| vec![Lane::starting_at(0)])
    }

    pub(super) fn streams_in(&self, subscriber: &str, state: State) -> i64 {
        let counts = self.waiting.get(subscriber).into_iter().flatten();
        counts.filter(|(found, _)| *found == state).map(|(_, count)| count).sum()
    }

    pub(super) fn have_loops_ended(&self, subscriber: &str) -> bool {
        self.with_ended_loops.contains(subscriber)
    }

    /// The events that the subscriber has yet to handle. What lies too far ahead to be counted is estimated.
    pub(super) async fn backlog(
        &mut self,
        conn: &mut Conn,
        subscriber: &str,
        interest: &Interest,
    ) -> Result<Backlog> {
        let mut total = Backlog { events: self.unsequenced.1, oldest: None };
        let mut add = |events: i64, oldest: Option<i64>| {
            total.events += events;
            total.oldest = total.oldest.into_iter().chain(oldest).min();
        };
        let unsequenced = self.unsequenced.0.iter().filter(|tally| tally.is_for(interest));
        unsequenced.for_each(|tally| add(tally.events, Some(tally.oldest)));
        for lane in self.lanes(subscriber) {
            let through: i64 = self.head.min(lane.position + COUNTED);
            add((self.head - through).max(0) / i64::from(lane.lanes.max(1)), None);
            let tallies: &[Tally] = match self.tallies.entry(lane.position) {
                _ if lane.position >= self.head => &[],
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(overview::tallies(conn, lane.position, through).await?),
            };
            let own = tallies.iter().filter(|tally| lane.has(tally.slot) && tally.is_for(interest));
            own.for_each(|tally| add(tally.events, Some(tally.oldest)));
            if self.waiting.contains_key(subscriber) {
                let Backlog { events, oldest } =
                    waiting::backlog(conn, subscriber, interest, &lane, COUNTED).await?;
                add(events, oldest);
            }
        }
        Ok(total)
    }
}
