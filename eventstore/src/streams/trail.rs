//! The last events that a reader of the log has seen.
//!
//! After a failover to a lagging replica, or a restore, new events take the positions of the lost ones.
//! A reader that knew only its position would pass over them.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};

use super::Recorded;
use crate::db::Conn;
use crate::db::log::{self, LogState};
use crate::{Error, Result};

/// One would not do: an imported event keeps its id, and may come again at the position that it had.
const REMEMBERED: usize = 32;

/// Positions in rising order, each with a hash of its event's id.
#[derive(Clone, Default)]
pub(crate) struct Trail(VecDeque<(i64, u64)>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Verdict {
    Same,
    /// A replica that agrees as far as it reaches, and may yet get the rest.
    Behind,
    Diverged,
}

fn hash(event_id: &str) -> u64 {
    let mut hasher = DefaultHasher::new();
    event_id.hash(&mut hasher);
    hasher.finish()
}

pub(super) fn diverged(position: i64) -> Error {
    Error::LogDiverged(format!(
        "the log is another one than that which was read up to position {position}: it went back, as after \
         a failover or a restore; drop what was built from it, and read it again from its start"
    ))
}

impl Trail {
    /// That of a reader who has come as far as `head`.
    pub(super) async fn ending_at(conn: &mut Conn, head: i64) -> Result<Self> {
        let positions = Vec::from_iter(head + 1 - REMEMBERED as i64..=head);
        let (_, ids) = log::ids_at(conn, &positions).await?;
        let seen = positions.into_iter().zip(ids).filter_map(|(position, id)| Some((position, hash(&id?))));
        Ok(Self(seen.collect()))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn note_id(&mut self, position: i64, event_id: &str) {
        if self.0.len() == REMEMBERED {
            self.0.pop_front();
        }
        self.0.push_back((position, hash(event_id)));
    }

    pub(crate) fn note(&mut self, events: &[Recorded]) {
        for event in &events[events.len().saturating_sub(REMEMBERED)..] {
            if let Some(position) = event.position() {
                self.note_id(position, &event.row().event_id);
            }
        }
    }

    /// Whether the log has these events, and reaches the position `end`. Pruned events tell nothing.
    pub(super) async fn compare(&self, conn: &mut Conn, end: i64) -> Result<(Verdict, LogState)> {
        let positions = Vec::from_iter(self.0.iter().map(|(position, _)| *position).chain([end]));
        let (state, ids) = log::ids_at(conn, &positions).await?;
        let differs = self.0.iter().zip(ids).any(|((_, seen), id)| id.is_some_and(|id| hash(&id) != *seen));
        let verdict = match (differs, state.head < end) {
            (false, false) => Verdict::Same,
            (false, true) if state.is_replica => Verdict::Behind,
            _ => Verdict::Diverged,
        };
        Ok((verdict, state))
    }
}
