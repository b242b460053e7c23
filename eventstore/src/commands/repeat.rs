//! Telling whether a command has run before: in a replay, or under an idempotency key.

use super::CommandError;
use super::run::{Command, Outcome};
use crate::db::follow_ups::Action;
use crate::db::idempotency::FirstUse;
use crate::db::{Conn, events};
use crate::registry::Kind;
use crate::streams::Appended;
use crate::streams::append::Encoded;
use crate::streams::follow_ups::RecalledCommand;
use crate::streams::idempotency::Keyed;
use crate::streams::load::{apply, load};
use crate::streams::read::Place;
use crate::{Aggregate, Error, Result};

/// No snapshot helps with a past state. So further into a stream, a replay pairs commands by their turn alone.
const LONGEST_FOLD: i64 = 1000;

impl<A: Aggregate, E> Command<'_, A, E> {
    /// In a replay, the outcome that the handler got the first time.
    pub(super) async fn recall(&mut self, conn: &mut Conn) -> Result<Option<Outcome<E>>> {
        let Some(handling) = self.options.handling else { return Ok(None) };
        let Some(replay) = handling.replay(self.core, conn).await? else { return Ok(None) };
        for (index, earlier) in replay.commands(&self.stream).into_iter().enumerate() {
            let outcome: Option<Outcome<E>> = match earlier {
                RecalledCommand::Executed(appended) => {
                    (!self.is_another(conn, &appended).await?).then_some(Ok(appended))
                }
                // A refusal is the caller's own type and cannot be stored, so the command gives it again.
                RecalledCommand::Refused(sequence) => {
                    // The refusal may quote personal values, and this notes whose.
                    load::<A>(self.place(), conn, self.notes).await?;
                    self.decide_at(conn, sequence)
                        .await?
                        .err()
                        .map(|refusal| Err(CommandError::Refused(refusal)))
                }
            };
            if outcome.is_some() {
                replay.pair_command(&self.stream, index);
                return Ok(outcome);
            }
        }
        Ok(None)
    }

    /// Whether the command would have given only other kinds of events in the place of these. Then the handler has gained it since.
    async fn is_another(&mut self, conn: &mut Conn, appended: &[Appended]) -> Result<bool> {
        let (Some(first), Some(last)) = (appended.first(), appended.last()) else { return Ok(false) };
        if first.sequence > LONGEST_FOLD {
            return Ok(false);
        }
        let ours: Vec<Encoded> = match self.decide_at(conn, first.sequence - 1).await {
            Ok(Ok(events)) if !events.is_empty() => events,
            Ok(_) | Err(Error::Pruned(_)) => return Ok(false),
            Err(error) => return Err(error),
        };
        let earlier: Vec<String> =
            events::names(conn, self.options.schema, &self.stream, (first.sequence - 1, last.sequence))
                .await?;
        let may_be_ours = |name: &String| {
            let family = self.core.normalizer.registry.family(Kind::Event, name);
            family.is_none_or(|family| ours.iter().any(|event| family.names.contains(event.name)))
        };
        Ok(!earlier.is_empty() && !earlier.iter().any(may_be_ours))
    }

    /// Lists a handler's command for later replays.
    pub(super) fn note(&self, outcome: &Outcome<E>) {
        let Some(handling) = self.options.handling else { return };
        match outcome {
            Ok(appended) if appended.iter().all(|event| event.stream == self.stream) => {
                let ids: Vec<String> = appended.iter().map(|event| event.id.to_string()).collect();
                let last_sequence: i64 = appended.last().map_or(0, |last| last.sequence);
                handling.note(&self.stream, Action::Executed { ids, last_sequence });
            }
            Err(CommandError::Refused(_)) => {
                handling.note(&self.stream, Action::Refused { sequence: self.decided_at })
            }
            _ => {}
        }
    }

    /// See [`Keyed::is_repeat`]. If the key's first use was an append, or may have been another handler's, the
    /// command repeats it only if it would have given the same kinds of events then.
    pub(super) async fn repeats(
        &mut self,
        conn: &mut Conn,
        keyed: &mut Keyed<'_>,
        first: &FirstUse,
    ) -> Result<bool> {
        if keyed.is_commands_repeat(first) {
            return Ok(true);
        }
        let events: Vec<Encoded> = match self.decide_at(conn, first.sequences().0).await {
            Ok(decision) => decision.unwrap_or_default(),
            Err(Error::Pruned(_)) => return Ok(true),
            Err(error) => return Err(error),
        };
        keyed.is_repeat(conn, first, &events).await
    }

    /// What the command decides on the state that its stream had at `sequence`.
    async fn decide_at(&mut self, conn: &mut Conn, sequence: i64) -> Result<Result<Vec<Encoded>, E>> {
        let (mut place, mut state, mut more): (Place<'_>, A, bool) = (self.place(), A::default(), true);
        while more && place.after < sequence {
            let events;
            (events, more) = place.next_page(conn).await?;
            events
                .iter()
                .filter(|event| event.sequence() <= sequence)
                .try_for_each(|event| apply(&mut state, event))?;
        }
        (self.decide)(&state).map_or_else(|refusal| Ok(Err(refusal)), |encoded| encoded.map(Ok))
    }
}

impl<'a, A, E> Command<'a, A, E> {
    pub(super) fn place(&self) -> Place<'a> {
        Place::new(self.core, self.options.schema, self.stream.clone())
    }
}
