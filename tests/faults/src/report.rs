//! What a run has found.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::checker::Violations;
use crate::faults::Fault;
use crate::scenario::Scenario;

#[derive(Debug)]
pub struct Report {
    pub scenario: Scenario,
    /// The events that the bank has at the end.
    pub committed: i64,
    pub faults: BTreeMap<Fault, usize>,
    pub damage: Damage,
    /// Of the subscriber that takes one event, the bulk form, the reactor and the timers.
    pub violations: [Violations; 4],
    /// What is wrong with the consumer's status.
    pub status_mistakes: Vec<String>,
    pub took: Duration,
}

/// Shows that the faults really happened.
#[derive(Clone, Debug, Default)]
pub struct Damage {
    /// Replies to a COMMIT that never arrived.
    pub lost_replies: usize,
    /// Events that the bank committed and no longer has.
    pub undone_events: usize,
    /// Those of them that have taken effect in the consumer.
    pub undone_events_with_effect: usize,
    /// Transactions that a writer saw commit, and that the bank no longer has.
    pub undone_acknowledged_commits: usize,
    /// Effects that the consumer's database lost.
    pub undone_effects: i64,
    /// How often another node took over a queue, and events went through while the old one was down.
    pub leader_changes: usize,
    /// The consumer's effects that a worker of format 1 wrote.
    pub effects_of_format_1: usize,
    /// The reactor's calls that were made again, as they may be after a kill.
    pub repeated_calls: usize,
    pub fired_timers: usize,
    pub erased_subjects: usize,
}

impl Report {
    pub fn is_clean(&self) -> bool {
        let Damage { undone_acknowledged_commits, undone_events_with_effect, .. } = self.damage;
        let is_durable: bool = undone_acknowledged_commits == 0 && undone_events_with_effect == 0;
        self.violations == [Violations::default(); 4]
            && self.status_mistakes.is_empty()
            && (is_durable || self.scenario.goes_back_in_time())
    }
}
