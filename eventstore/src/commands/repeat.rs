//! Telling whether a command has run before: in a replay, or under an idempotency key.

use super::CommandError;
use super::run::{Command, Outcome};
use crate::db::Conn;
use crate::db::follow_ups::Action;
use crate::db::idempotency::FirstUse;
use crate::streams::append::Encoded;
use crate::streams::follow_ups::RecalledCommand;
use crate::streams::idempotency::Keyed;
use crate::streams::load::{apply, load};
use crate::streams::read::Place;
use crate::{Aggregate, Error, Result};

impl<A: Aggregate, E> Command<'_, A, E> {
    /// In a replay, the outcome that the handler got the first time.
    pub(super) async fn recall(&mut self, conn: &mut Conn) -> Result<Option<Outcome<E>>> {
        let Some(handling) = self.options.handling else { return Ok(None) };
        match handling.replay(self.core, conn).await?.and_then(|replay| replay.command(&self.stream)) {
            None => Ok(None),
            Some(RecalledCommand::Executed(appended)) => Ok(Some(Ok(appended))),
            // A refusal is the caller's own type and cannot be stored, so the command gives it again.
            Some(RecalledCommand::Refused(sequence)) => {
                // The refusal may quote personal values, and this notes whose.
                load::<A>(self.place(), conn, self.notes).await?;
                let refusal: Option<E> = self.decide_at(conn, sequence).await?.err();
                Ok(refusal.map(|refusal| Err(CommandError::Refused(refusal))))
            }
        }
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
        let events: Vec<Encoded> =
            match self.decide_at(conn, first.last_sequence - first.ids.0.len() as i64).await {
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
