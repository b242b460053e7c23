//! The search for the event that failed, across transactions. No I/O.
//!
//! Handlers run without savepoints until one fails, so a first failure rolls its whole batch back.
//! The next batch makes that stream wait, and puts a savepoint before each later call. A failure that
//! no savepoint can undo, such as one at the commit, is found by halving the batches.

use std::collections::HashMap;
use std::time::Duration;

use super::failure::{Failure, Kind};

/// How often an event may meet trouble with the database before its stream is set aside.
const DATABASE_TRIES: u32 = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Source {
    Log,
    /// The default, so that the log comes first.
    #[default]
    Waiting,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Blame {
    /// The event at this position.
    Certain(i64),
    /// Running the calls from this position on under savepoints will tell.
    From(i64),
    Unknown,
}

/// A batch that was rolled back.
#[derive(Debug)]
pub(super) struct Setback {
    pub(super) failure: Failure,
    pub(super) blame: Blame,
    /// How many events of the batch lead up to and include the last suspect.
    pub(super) span: u32,
    /// By position, the failures that savepoints had undone before.
    pub(super) earlier: Vec<(i64, Failure)>,
}

/// For each source, so that failing streams do not slow the others down.
#[derive(Clone, Copy, Debug, Default)]
struct Pace {
    limit: Option<u32>,
    /// Whether the last batch had a failure, so that the next is likely to.
    expects_failures: bool,
}

#[derive(Debug, Default)]
pub(super) struct Search {
    /// The lane's revision that the positions here hold for.
    revision: i64,
    paces: [Pace; 2],
    source: Source,
    /// Whether the next page must come from the same source.
    is_repeating: bool,
    /// How much longer waiting streams have had the lane than the log has.
    owed_to_log: Duration,
    known_failures: HashMap<i64, Failure>,
    suspect: Option<i64>,
    /// A few more events of the log than a batch has had time for. The rest of a larger page would be read in vain.
    in_time: Option<u32>,
    /// The culprit is among the next so many events.
    events_until_growth: u32,
    /// Large batches are what makes transactions contend.
    batches_until_growth: u32,
    database_failures: u32,
}

impl Search {
    /// What was learnt about events is void once someone else has changed the lane.
    pub(super) fn resume(&mut self, revision: i64) {
        if std::mem::replace(&mut self.revision, revision) != revision {
            self.known_failures.clear();
            (self.suspect, self.events_until_growth, self.database_failures) = (None, 0, 0);
        }
    }

    /// With both kinds of work at hand they take turns, in which the log gets at least half of the time.
    /// A failure is traced to its end first.
    pub(super) fn choose(&mut self, has_log: bool, has_waiting: bool) -> Source {
        let is_tracing = std::mem::take(&mut self.is_repeating)
            || self.has_unrecorded_failure()
            || self.events_until_growth > 0
            || self.database_failures > 0;
        if !has_log {
            self.owed_to_log = Duration::ZERO;
        }
        self.source = match (has_log, has_waiting, self.source) {
            (true, true, last) if is_tracing => last,
            (true, ..) if !self.owed_to_log.is_zero() => Source::Log,
            (true, true, Source::Log) | (false, ..) => Source::Waiting,
            _ => Source::Log,
        };
        self.source
    }

    /// The one that was chosen last.
    pub(super) fn source(&self) -> Source {
        self.source
    }

    /// For a page that was read, and is to be read again before it runs.
    pub(super) fn repeat_source(&mut self) {
        self.is_repeating = true;
    }

    /// For a failure that is known without a call.
    pub(super) fn blame(&mut self, position: i64, failure: Failure) {
        self.known_failures.insert(position, failure);
    }

    /// Charges the time of a batch to its source.
    pub(super) fn spent(&mut self, time: Duration) {
        self.owed_to_log = match self.source {
            Source::Log => self.owed_to_log.saturating_sub(time),
            Source::Waiting => self.owed_to_log + time,
        };
    }

    fn pace(&mut self) -> &mut Pace {
        &mut self.paces[self.source as usize]
    }

    /// For the source that was chosen last.
    pub(super) fn limit(&self, batch: u32) -> u32 {
        let in_time: Option<u32> = self.in_time.filter(|_| self.source == Source::Log);
        self.paces[self.source as usize].limit.into_iter().chain(in_time).fold(batch, u32::min)
    }

    /// After a batch has got through `done` of the `read` events of its page.
    pub(super) fn got_through(&mut self, done: u32, read: u32) {
        if self.source == Source::Log {
            self.in_time = match done < read {
                true => Some(done + done / 4 + 1),
                false => self
                    .in_time
                    .and_then(|events| if read < events { Some(events) } else { events.checked_mul(2) }),
            };
        }
    }

    pub(super) fn known_failures(&self) -> &HashMap<i64, Failure> {
        &self.known_failures
    }

    pub(super) fn has_unrecorded_failure(&self) -> bool {
        !self.known_failures.is_empty() || self.suspect.is_some()
    }

    /// Whether savepoints are due from the call with this event on.
    pub(super) fn wants_savepoint(&self, position: i64) -> bool {
        self.paces[self.source as usize].expects_failures || self.suspect == Some(position)
    }

    pub(super) fn rolled_back(&mut self, Setback { failure, blame, span, earlier }: Setback) {
        self.known_failures.extend(earlier);
        if failure.kind == Kind::Database {
            self.database_failures += 1;
            self.batches_until_growth = 50;
            // Only an event that meets such trouble again and again is set aside. A waiting one has been.
            let has_tries_left = self.database_failures < DATABASE_TRIES && self.source == Source::Log;
            if has_tries_left || !matches!(blame, Blame::Certain(_)) {
                self.pace().limit = Some((span / 4).max(1));
                return;
            }
        }
        match blame {
            Blame::Certain(position) => drop(self.known_failures.insert(position, failure)),
            Blame::From(position) => self.suspect = Some(position),
            Blame::Unknown => (self.pace().limit, self.events_until_growth) = (Some((span / 2).max(1)), span),
        }
    }

    /// A sink that is slow or often cut off would never take a batch of this size, and only get more copies.
    pub(super) fn undelivered(&mut self, offered: u32) {
        (self.pace().limit, self.batches_until_growth) = (Some((offered / 4).max(1)), 10);
    }

    /// After a commit that dealt with `done` events, and left those at the positions for which `is_left` holds.
    pub(super) fn committed(&mut self, done: u32, had_failures: bool, is_left: impl Fn(i64) -> bool) {
        self.revision += 1;
        self.database_failures = 0;
        self.known_failures.retain(|position, _| is_left(*position));
        self.suspect.take_if(|position| !is_left(*position));
        self.events_until_growth =
            if had_failures { 0 } else { self.events_until_growth.saturating_sub(done.max(1)) };
        self.batches_until_growth = self.batches_until_growth.saturating_sub(1);
        let may_grow = self.events_until_growth == 0 && self.batches_until_growth == 0;
        let pace = self.pace();
        pace.expects_failures = had_failures;
        pace.limit = if may_grow { pace.limit.and_then(|limit| limit.checked_mul(2)) } else { pace.limit };
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn setback(kind: Kind, blame: Blame, span: u32) -> Setback {
        Setback { failure: Failure::new(kind, String::new()), blame, span, earlier: Vec::new() }
    }

    #[test]
    fn failures_that_only_a_commit_shows_are_all_found_in_few_batches() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let culprits: BTreeSet<i64> = (0..random.usize(1..4)).map(|_| random.i64(0..2000)).collect();
            let (mut search, mut next, mut found, mut batches) = (Search::default(), 0, BTreeSet::new(), 0);
            while next < 2000 {
                batches += 1;
                search.choose(true, false);
                let page = next..(next + i64::from(search.limit(500))).min(2000);
                let (known, called): (Vec<i64>, Vec<i64>) =
                    page.clone().partition(|at| search.known_failures().contains_key(at));
                if let Some(last) = called.last().filter(|_| called.iter().any(|at| culprits.contains(at))) {
                    let blame = if called.len() == 1 { Blame::Certain(*last) } else { Blame::Unknown };
                    search.rolled_back(setback(Kind::Handler, blame, (last - next + 1) as u32));
                    continue;
                }
                search.committed((page.end - next) as u32, !known.is_empty(), |_| false);
                found.extend(known);
                next = page.end;
            }
            assert_eq!(found, culprits, "seed {seed}");
            assert!(batches < 45 * culprits.len(), "seed {seed}: {batches} batches");
        }
    }

    #[test]
    fn contention_shrinks_the_batch_and_sets_an_event_aside_only_if_it_lasts() {
        let mut search = Search::default();
        search.choose(true, false);
        for _ in 1..DATABASE_TRIES {
            search.rolled_back(setback(Kind::Database, Blame::Certain(7), 8));
            assert_eq!((search.limit(500), search.has_unrecorded_failure()), (2, false));
        }
        search.rolled_back(setback(Kind::Database, Blame::Certain(7), 2));
        assert!(search.known_failures().contains_key(&7));
        search.resume(99);
        assert!(!search.has_unrecorded_failure());
    }

    #[test]
    fn the_log_comes_first_and_gets_back_the_time_that_retries_took() {
        let mut search = Search::default();
        let mut turn = |millis| {
            let source = search.choose(true, true);
            search.spent(Duration::from_millis(millis));
            source
        };
        assert_eq!(
            [1, 10, 6, 6, 1].map(&mut turn),
            [Source::Log, Source::Waiting, Source::Log, Source::Log, Source::Waiting]
        );
    }
}
