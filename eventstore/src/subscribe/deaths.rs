//! Finding the event whose handler kills the process, as running out of memory does.
//!
//! A batch that dies leaves no trace. So a worker commits a note before its first batch, and deletes the note in
//! that batch. A process that dies at every start then finds the note of the last. Later batches cost nothing.
//! Reactors need no note, since their lease is one.

use super::failure::{Failure, Kind};
use super::read::Page;
use super::search::Source;
use crate::Result;
use crate::db::Conn;
use crate::db::suspects::{self, TrialKey};

/// After this many deaths, events run one at a time, with no other handler beside them.
pub(super) const DEATHS_UNTIL_ALONE: u32 = 2;
/// Two more, so that one kill from outside parks nothing.
pub(super) const DEATHS_UNTIL_PARKED: u32 = 4;

pub(super) fn fatal_event(deaths: u32) -> Failure {
    let reason = format!(
        "the process died or froze {deaths} times at this event, also when it ran alone; its handler may abort \
         the process, run out of memory or block its thread"
    );
    Failure::new(Kind::Permanent, reason)
}

/// What to do with a page.
pub(super) enum Verdict {
    Run,
    /// Commit the note, and read the page again.
    Noted,
    /// Read it again, one event at a time and alone.
    Isolate,
    /// Another worker has just noted it.
    Taken,
    /// Its one event has failed in this way.
    Fatal(Failure),
}

#[derive(Clone, Copy, Debug, Default)]
struct Trial {
    /// Whether a batch that was noted has committed.
    is_passed: bool,
    /// The first position of the batch that this worker has noted.
    noted: Option<i64>,
    /// How many of the next events run alone.
    suspects: usize,
}

/// One worker's trials, for each source.
#[derive(Debug, Default)]
pub(super) struct Trials([Trial; 2]);

impl Trials {
    pub(super) fn has_suspects(&self) -> bool {
        self.0.iter().any(|trial| trial.suspects > 0)
    }

    pub(super) fn has_suspects_in(&self, source: Source) -> bool {
        self.0[source as usize].suspects > 0
    }

    /// For a source that has no work.
    pub(super) fn drop_suspects(&mut self, source: Source) {
        self.0[source as usize].suspects = 0;
    }

    /// In the transaction that holds the page's lane.
    pub(super) async fn judge(
        &mut self,
        conn: &mut Conn,
        subscriber: &str,
        (source, page): (Source, &Page),
        is_alone: bool,
    ) -> Result<Verdict> {
        let trial = &mut self.0[source as usize];
        if page.events.is_empty() || (trial.is_passed && trial.suspects == 0) {
            return Ok(Verdict::Run);
        } else if trial.suspects > 0 && !is_alone {
            return Ok(Verdict::Isolate);
        }
        let key = TrialKey { subscriber, lane: page.lane.lane, is_retry: source == Source::Waiting };
        let position = page.position(0);
        if trial.noted == Some(position) {
            suspects::end_trial(conn, key).await?;
            return Ok(Verdict::Run);
        }
        let deaths = match suspects::trial(conn, key).await?.filter(|last| last.position == position) {
            Some(last) if last.is_starting => return Ok(Verdict::Taken),
            Some(last) => last.deaths + 1,
            None if trial.suspects > 0 => DEATHS_UNTIL_ALONE,
            None => 0,
        };
        if deaths >= DEATHS_UNTIL_ALONE && trial.suspects == 0 {
            tracing::warn!(
                subscriber,
                position,
                "processes keep dying in this batch, so its events now run alone"
            );
            trial.suspects = page.events.len();
            return Ok(Verdict::Isolate);
        } else if deaths >= DEATHS_UNTIL_PARKED {
            suspects::end_trial(conn, key).await?;
            // The culprit is found, so the rest of its page need not keep the process's other handlers waiting.
            trial.suspects = 1;
            return Ok(Verdict::Fatal(fatal_event(deaths)));
        }
        suspects::begin_trial(conn, key, position, deaths).await?;
        trial.noted = Some(position);
        Ok(Verdict::Noted)
    }

    pub(super) fn committed(&mut self, source: Source) {
        let trial = &mut self.0[source as usize];
        trial.is_passed |= trial.noted.take().is_some();
        trial.suspects = trial.suspects.saturating_sub(1);
    }
}
