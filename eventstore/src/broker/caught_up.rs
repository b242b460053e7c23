//! Tells the timers when the inbox has stored all that the broker had for it.

use std::time::{Duration, Instant};

use super::error::Interruption;
use super::queries::{as_importer, query};
use super::transport::Link;
use crate::db::marks::Mark;
use crate::runtime::Core;

/// Long enough for a message that the broker has handed out to arrive.
pub(super) const QUIET: Duration = Duration::from_millis(100);
/// Another process may have been handed two batches. Each round waits for the one that it is storing.
const ROUNDS: u32 = 2;

pub(super) struct CaughtUp<'a> {
    core: &'a Core,
    state: State,
    next_step: Instant,
}

#[derive(Clone, Copy)]
enum State {
    NotAsked,
    /// Messages from before this time may be in the queue.
    Queued {
        time: i64,
    },
    /// They have all been handed out, and may not be stored yet.
    HandedOut {
        time: i64,
        round: u32,
    },
}

impl<'a> CaughtUp<'a> {
    pub(super) fn new(core: &'a Core) -> Self {
        Self { core, state: State::NotAsked, next_step: Instant::now() }
    }

    /// After each batch, and at least every [`QUIET`].
    pub(super) async fn step(&mut self, link: &dyn Link) -> Result<(), Interruption> {
        if matches!(self.state, State::NotAsked) && self.core.inbox_wait.take_question() {
            self.state = State::Queued { time: self.core.now() };
        }
        self.state = match self.state {
            _ if Instant::now() < self.next_step => return Ok(()),
            State::Queued { time } if link.refresh().await? == 0 => State::HandedOut { time, round: 1 },
            State::Queued { .. } => self.state,
            State::HandedOut { time, round: ROUNDS } if link.has_given_all() => {
                self.record(time).await?;
                State::NotAsked
            }
            State::HandedOut { time, round } if link.has_given_all() => {
                as_importer!(self, |_conn| Ok(())).await?;
                State::HandedOut { time, round: round + 1 }
            }
            State::HandedOut { .. } | State::NotAsked => return Ok(()),
        };
        self.next_step = Instant::now() + QUIET;
        Ok(())
    }

    pub(super) async fn record(&self, time: i64) -> Result<(), Interruption> {
        as_importer!(self, |conn| Mark::InboxCaughtUp.set(conn, time).await).await?;
        self.core.signals.poke();
        Ok(())
    }
}
