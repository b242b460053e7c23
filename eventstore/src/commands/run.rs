//! Running a command. It first tries without a lock, which is quickest. Once it has met another, it locks
//! the stream before it loads, so no command conflicts more than twice however many there are.

use super::{CommandError, Decide};
use crate::db::idempotency::forget_expired;
use crate::db::{Conn, Purpose, StreamKey, events};
use crate::runtime::Core;
use crate::streams::idempotency::{Idempotency, Keyed, names_of};
use crate::streams::load::{LoadNotes, load};
use crate::streams::snapshot::Saving;
use crate::streams::write::{Options, check, write_keyed};
use crate::streams::{Appended, limits};
use crate::{Aggregate, Error};

/// A stream that does not exist cannot be locked, so the first try under a lock may still conflict.
const LOCKED_TRIES: u32 = 3;

pub(super) type Outcome<E> = Result<Vec<Appended>, CommandError<E>>;

pub(super) struct Command<'a, A, E> {
    pub(super) core: &'a Core,
    pub(super) stream: StreamKey,
    pub(super) decide: Decide<'a, A, E>,
    pub(super) options: Options<'a>,
    pub(super) idempotency: Idempotency,
    /// The stream's last sequence at the latest decision.
    pub(super) decided_at: i64,
    pub(super) notes: Option<&'a LoadNotes>,
}

fn is_conflict<E>(outcome: &Outcome<E>) -> bool {
    matches!(outcome, Err(CommandError::Store(Error::Conflict { .. })))
}

/// Under an isolation level above the usual one, a conflict is the database's error.
fn has_met_another<E>(outcome: &Outcome<E>) -> bool {
    is_conflict(outcome) || matches!(outcome, Err(CommandError::Store(error)) if error.is_retryable())
}

impl<A: Aggregate, E> Command<'_, A, E> {
    pub(super) async fn run(mut self, conn: Option<&mut Conn>) -> Outcome<E> {
        limits::check_id("stream id", self.stream.stream_id()).map_err(Error::InvalidInput)?;
        let (core, stream, mut saving) = (self.core, self.stream.clone(), Saving::default());
        match conn {
            Some(conn) if conn.has_transaction() => match self.recall(conn).await? {
                Some(first) => first,
                None => {
                    let outcome = self.once(conn, &mut saving).await;
                    self.note(&outcome);
                    outcome
                }
            },
            Some(conn) => self.by_itself(conn, &mut saving).await,
            None => {
                let work = async { self.by_itself(&mut *core.db.acquire().await?, &mut saving).await };
                let outcome = core.command_queues.in_turn(&stream, work).await;
                saving.wait_briefly().await;
                outcome
            }
        }
    }

    async fn by_itself(&mut self, conn: &mut Conn, saving: &mut Saving) -> Outcome<E> {
        if self.idempotency.key.is_none() {
            let outcome = self.attempt(conn, None, saving).await;
            if !has_met_another(&outcome) {
                return outcome;
            }
        }
        let waiting = self.core.signals.wait_to_write();
        let mut tx = conn.begin(Purpose::Request).await?;
        drop(waiting);
        let outcome = self.once(&mut *tx, saving).await;
        if outcome.is_err() {
            tx.rollback().await?;
            return outcome;
        }
        // So the keys stay bounded in a program that runs no loop.
        if self.idempotency.key.is_some() && fastrand::u8(..16) == 0 {
            forget_expired(&mut *tx, self.core.now(), 64).await?;
        }
        tx.commit().await?;
        outcome
    }

    /// In a transaction, and unless its key says that it has run.
    async fn once(&mut self, conn: &mut Conn, saving: &mut Saving) -> Outcome<E> {
        let (stream, idempotency): (StreamKey, Idempotency) = (self.stream.clone(), self.idempotency.clone());
        let Some(mut keyed) = Keyed::of(self.core, &stream, &idempotency, &self.options)? else {
            return self.locked(conn, None, saving).await;
        };
        keyed.request.is_command = true;
        while let Some(first) = keyed.claim(conn).await? {
            if self.repeats(conn, &mut keyed, &first).await? {
                return Ok(keyed.first_result(first));
            }
        }
        let outcome = self.locked(conn, Some(&mut keyed), saving).await;
        if !matches!(outcome, Err(CommandError::Store(Error::Database(_)))) {
            let result = outcome.as_deref().ok();
            keyed.settle(conn, result).await?;
        }
        outcome
    }

    async fn locked(
        &mut self,
        conn: &mut Conn,
        mut keyed: Option<&mut Keyed<'_>>,
        saving: &mut Saving,
    ) -> Outcome<E> {
        let mut tries = 0;
        loop {
            // Claiming a key has locked it.
            if tries > 0 || keyed.is_none() {
                events::lock(conn, self.options.schema, &self.stream).await?;
            }
            let outcome = self.attempt(conn, keyed.as_deref_mut(), saving).await;
            tries += 1;
            if !is_conflict(&outcome) || tries == LOCKED_TRIES {
                return outcome;
            }
        }
    }

    async fn attempt(
        &mut self,
        conn: &mut Conn,
        mut keyed: Option<&mut Keyed<'_>>,
        saving: &mut Saving,
    ) -> Outcome<E> {
        let (core, place) = (self.core, self.place());
        let loaded;
        (loaded, *saving) = load::<A>(place, conn, self.notes).await?;
        self.decided_at = loaded.sequence;
        let events = (self.decide)(&loaded.state).map_err(CommandError::Refused)??;
        let mut options = self.options.clone();
        options.expected = Some(loaded.sequence);
        if let Some(keyed) = &mut keyed {
            keyed.request.names = names_of(&events);
        }
        check(core, self.stream.stream_id(), &events, &options).map_err(Error::InvalidInput)?;
        match events.first() {
            None => Ok(Vec::new()),
            Some(first) if first.stream_type == A::STREAM => {
                Ok(write_keyed(core, conn, (&self.stream, keyed.as_deref()), events, options).await?)
            }
            Some(first) => Err(Error::InvalidInput(format!(
                "the command gave `{}`, which is not an event of its aggregate's stream type, `{}`; append that from a subscriber",
                first.name,
                A::STREAM
            )))?,
        }
    }
}
