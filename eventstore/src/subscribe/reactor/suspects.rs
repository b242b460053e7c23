//! The streams that a process had in hand when it died.
//!
//! After one death, each of their calls is recorded before the next, so that another death shows which were running.
//! After two, such a call runs alone. If the process still dies, the event is parked.

use std::collections::HashMap;
use std::time::Instant;

use super::hand::{Claimed, Hand};
use crate::Result;
use crate::db::suspects::{self, Suspect};
use crate::db::{Conn, StreamKey};
use crate::runtime::isolation::{Alone, Isolation, PATIENCE, Together};
use crate::subscribe::Retry;
use crate::subscribe::deaths::{DEATHS_UNTIL_ALONE, DEATHS_UNTIL_PARKED, fatal_event};
use crate::subscribe::plan::Action;

/// Which suspects a turn may claim.
#[derive(Clone, Copy)]
pub(super) struct Admission {
    /// No more than can be called at once, since a death counts against all that are in hand.
    pub(super) room: usize,
    pub(super) is_alone: bool,
}

/// Leaves each suspect one call, and takes out those that must wait. Gives whether one waits to run alone.
pub(super) async fn screen(
    conn: &mut Conn,
    key: &str,
    claimed: &mut Vec<Claimed>,
    Admission { mut room, is_alone }: Admission,
    retry: Retry,
) -> Result<bool> {
    let known =
        suspects::among(conn, key, &Vec::from_iter(claimed.iter().map(|one| &one.entry.stream))).await?;
    let known: HashMap<&StreamKey, &Suspect> =
        known.iter().map(|suspect| (&suspect.stream, suspect)).collect();
    let mut needs_isolation = false;
    claimed.retain_mut(|Claimed { entry, events, suspected_through, .. }| {
        let Some(suspect) = known.get(&entry.stream) else { return true };
        *suspected_through = Some(suspect.through_sequence);
        events.truncate(1);
        let Some(next) = events.front_mut().filter(|next| matches!(next.action, Action::Handle(_))) else {
            return true;
        };
        let deaths = if suspect.sequence == entry.sequence { suspect.deaths } else { 0 };
        let is_out_of_attempts = entry.attempts > retry.all_but_the_last();
        if deaths >= DEATHS_UNTIL_PARKED || (deaths > DEATHS_UNTIL_ALONE && is_out_of_attempts) {
            next.action = Action::Wait(fatal_event(deaths));
            return true;
        }
        let must_wait = deaths >= DEATHS_UNTIL_ALONE && !is_alone;
        needs_isolation |= must_wait;
        let is_admitted = !must_wait && room > 0;
        room -= usize::from(is_admitted);
        is_admitted
    });
    Ok(needs_isolation)
}

/// A reactor's part in the isolation of suspects, its own and those of the process's other handlers.
#[derive(Default)]
pub(super) struct Company {
    /// Held while it has ordinary streams in hand.
    together: Option<Together>,
    /// Since when it lets its calls end, in order to run a suspect.
    draining_since: Option<Instant>,
    alone: Option<Alone>,
    /// The stream that runs alone.
    suspect: Option<StreamKey>,
}

impl Company {
    /// For a reactor that has streams in hand.
    pub(super) fn may_claim_more(&self, isolation: &Isolation) -> bool {
        !isolation.is_wanted() && self.draining_since.is_none_or(|since| since.elapsed() > PATIENCE)
    }

    pub(super) fn runs_a_suspect(&self) -> bool {
        self.suspect.is_some()
    }

    /// Before a turn that claims streams. Gives whether it is to claim one, which runs alone.
    pub(super) async fn enter(&mut self, isolation: &Isolation) -> bool {
        let is_alone = self.draining_since.take().is_some();
        if is_alone {
            self.together = None;
            self.alone = Some(isolation.alone().await);
        } else if self.together.is_none() {
            self.together = Some(isolation.together().await);
        }
        is_alone
    }

    /// After a turn. `suspect` is what it claimed to run alone.
    pub(super) fn update(&mut self, hand: &Hand, suspect: Option<StreamKey>, needs_isolation: bool) {
        self.suspect = suspect.or(self.suspect.take()).filter(|stream| hand.has(stream));
        self.alone.take_if(|_| self.suspect.is_none());
        self.together.take_if(|_| hand.streams().next().is_none());
        if needs_isolation && self.suspect.is_none() {
            self.draining_since.get_or_insert_with(Instant::now);
        }
    }
}
