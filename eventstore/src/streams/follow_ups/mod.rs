//! Lists what a subscriber's handler appends, executes, schedules and erases, and recalls that in a replay.

mod earlier;
mod replay;

use std::collections::{BTreeMap, HashSet};
use std::sync::{Mutex, MutexGuard, PoisonError};

pub(crate) use replay::{RecalledCommand, Replay};
use tokio::sync::OnceCell;

use super::handling::Handling;
use super::{Appended, Recorded};
use crate::Result;
use crate::db::follow_ups::{Action, FollowUp, Listing};
use crate::db::{Conn, StreamKey};
use crate::runtime::Core;

/// Those of one call.
pub(crate) struct FollowUps {
    is_replaying: bool,
    is_bulk: bool,
    /// Read at the first follow-up of a replay. It holds `None` if the replay repeats effects.
    history: OnceCell<Option<replay::History>>,
    made: Mutex<Made>,
}

#[derive(Default)]
struct Made {
    /// By the position of their cause.
    follow_ups: BTreeMap<i64, Vec<FollowUp>>,
    /// If some are for the whole batch, its positions.
    batch: Vec<i64>,
    timer_keys: HashSet<(StreamKey, String)>,
}

impl FollowUps {
    pub(crate) fn new(is_replaying: bool, is_bulk: bool) -> Self {
        Self { is_replaying, is_bulk, history: OnceCell::new(), made: Mutex::default() }
    }

    fn made(&self) -> MutexGuard<'_, Made> {
        self.made.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// What the batch must store if the call has succeeded.
    pub(crate) fn take_listings(&self) -> Vec<Listing> {
        let Made { follow_ups, mut batch, .. } = std::mem::take(&mut *self.made());
        let last: i64 = batch.pop().unwrap_or_default();
        let pointers =
            batch.into_iter().map(|position| Listing { position, listed_at: last, follow_ups: Vec::new() });
        let lists = follow_ups.into_iter().map(|(position, follow_ups)| Listing {
            position,
            listed_at: position,
            follow_ups,
        });
        lists.chain(pointers).collect()
    }
}

impl<'a> Handling<'a> {
    /// `None` unless the call is part of a replay that must not repeat its effects.
    pub(crate) async fn replay(self, core: &'a Core, conn: &mut Conn) -> Result<Option<Replay<'a>>> {
        let Some(follow_ups) = self.call.map(|call| &call.follow_ups).filter(|ours| ours.is_replaying) else {
            return Ok(None);
        };
        let history = follow_ups.history.get_or_try_init(|| replay::History::read(core, conn, self)).await?;
        Ok(history.as_ref().map(|history| Replay { core, handling: self, follow_ups, history }))
    }

    /// Gives the position at which it is listed.
    fn listed_at(&self, made: &mut Made) -> Option<i64> {
        if self.cause().is_none() && made.batch.is_empty() {
            made.batch = self.events.iter().filter_map(Recorded::position).collect();
            made.batch.sort_unstable();
            // The parts of a split event share a position.
            made.batch.dedup();
        }
        self.cause().or(made.batch.last().copied())
    }

    /// The position of the last event that a follow-up may be for. `None` in a reactor.
    pub(crate) fn latest_cause(&self) -> Option<i64> {
        self.listed_at(&mut self.call?.follow_ups.made())
    }

    pub(crate) fn note(&self, stream: &StreamKey, action: Action) {
        let Some(mut made) = self.call.map(|call| call.follow_ups.made()) else { return };
        let Some(position) = self.listed_at(&mut made) else { return };
        let StreamKey { stream_type, stream_id, .. } = stream.clone();
        let follow_up = FollowUp { stream_type, stream_id, is_for_batch: self.cause().is_none(), action };
        made.follow_ups.entry(position).or_default().push(follow_up);
    }

    /// `kinds` has the name and the version of each event.
    pub(crate) fn note_appended(&self, kinds: &[(&str, u32)], appended: &[Appended]) {
        for (&(name, version), Appended { id, sequence, stream, .. }) in kinds.iter().zip(appended) {
            self.note(
                stream,
                Action::Appended { name: name.to_owned(), version, id: id.0.clone(), sequence: *sequence },
            );
        }
    }

    /// See [`Replay::timers_set_before`].
    pub(crate) fn note_timer_key(&self, stream: &StreamKey, key: &str) {
        if let Some(call) = self.call.filter(|call| call.follow_ups.is_replaying) {
            call.follow_ups.made().timer_keys.insert((stream.clone(), key.to_owned()));
        }
    }
}
