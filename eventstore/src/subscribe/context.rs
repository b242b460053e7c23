//! What a handler works with.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::commands::Execute;
use crate::db::follow_ups::Action;
use crate::db::{Backend, Conn};
use crate::erase;
use crate::personal::erased::ERASURES;
use crate::registry::EventSet;
use crate::runtime::Core;
use crate::streams::follow_ups::FollowUps;
use crate::streams::handling::{CallState, Handling};
use crate::streams::load::LoadNotes;
use crate::streams::{AnyEvent, Append, Appended, Load, Read, Recorded};
use crate::timers::{self, Schedule};
use crate::{Aggregate, Result, StreamKey};

/// A handler's transaction and the event that it is handling.
pub struct Context<'a, DB: Backend> {
    pub(super) core: &'a Core,
    pub(super) conn: &'a mut DB::Connection,
    pub(super) event: &'a Recorded,
    pub(super) is_replaying: bool,
    pub(super) attempt: u32,
    pub(super) handling: Handling<'a>,
    pub(super) notes: &'a CallNotes,
}

/// What a handler did, whatever it then returns.
pub(super) struct CallNotes {
    used_connection: AtomicBool,
    pub(super) loads: LoadNotes,
    pub(super) state: CallState,
}

impl CallNotes {
    pub(super) fn new(is_replaying: bool, is_bulk: bool) -> Self {
        let state = CallState::new(FollowUps::new(is_replaying, is_bulk));
        Self { used_connection: AtomicBool::new(false), loads: LoadNotes::default(), state }
    }

    pub(super) fn used_connection(&self) -> bool {
        self.used_connection.load(Ordering::Relaxed)
    }
}

impl<'a, DB: Backend> Context<'a, DB> {
    /// The transaction, as an sqlx executor. What is written through it happens exactly once.
    ///
    /// Savepoints are fine. Do not commit it or roll it back: it also carries the checkpoint.
    pub fn conn(&mut self) -> &mut DB::Connection {
        self.notes.used_connection.store(true, Ordering::Relaxed);
        self.conn
    }

    /// The event being handled. In the bulk form, the last of the batch.
    pub fn event(&self) -> &'a Recorded {
        self.event
    }

    /// Whether this subscriber had passed the event before a replay. Leave out e-mails and the like then.
    pub fn is_replaying(&self) -> bool {
        self.is_replaying
    }

    /// 1, plus the number of attempts that this event has used up.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// Appends a follow-up event in this transaction, with its causation and correlation ids filled in.
    ///
    /// A replay does not append it again, but gives the first result. The same holds for commands, timers and erasures.
    /// See [`Replay::repeat_effects`](crate::admin::Replay::repeat_effects).
    pub fn append<E: EventSet>(&mut self, stream_id: &str, event: &E) -> Append<'_, Appended> {
        let (core, handling) = (self.core, self.handling);
        Append::one(core, Some(DB::erase(self.conn()).into()), stream_id, event).for_handler(handling)
    }

    /// Appends several follow-up events to one stream.
    pub fn append_all(&mut self, stream_id: &str, events: &[&dyn AnyEvent]) -> Append<'_, Vec<Appended>> {
        let (core, handling) = (self.core, self.handling);
        Append::many(core, DB::erase(self.conn()), stream_id, events).for_handler(handling)
    }

    /// The same for events that have one Rust type, such as a `Vec` of a group.
    pub fn append_slice<E: EventSet>(&mut self, stream_id: &str, events: &[E]) -> Append<'_, Vec<Appended>> {
        let (core, handling) = (self.core, self.handling);
        Append::slice(core, DB::erase(self.conn()), stream_id, events).for_handler(handling)
    }

    /// Runs a command on one of this service's streams, in this transaction. See [`EventStore::execute`](crate::EventStore::execute).
    pub fn execute<'c, A: Aggregate + Send, G: EventSet, E>(
        &'c mut self,
        stream_id: &str,
        decide: impl FnMut(&A) -> Result<Vec<G>, E> + Send + 'c,
    ) -> Execute<'c, DB, A, E> {
        let execute =
            Execute::new(self.core, stream_id, decide).for_handler(self.handling, &self.notes.loads);
        execute.within(self.conn())
    }

    /// Sets a timer in this transaction, with its event's causation and correlation ids filled in.
    pub fn schedule<E: EventSet>(&mut self, stream_id: &str, event: &E) -> Schedule<'_> {
        let (core, handling) = (self.core, self.handling);
        Schedule::new(core, DB::erase(self.conn()), stream_id, event).for_handler(handling)
    }

    /// Cancels a timer in this transaction. Gives `false` if there is none.
    pub async fn cancel_scheduled(&mut self, stream_type: &str, stream_id: &str, key: &str) -> Result<bool> {
        let (core, handling, stream) = (self.core, self.handling, StreamKey::new(stream_type, stream_id));
        timers::cancel_for_handler(core, DB::erase(self.conn()), handling, stream, key).await
    }

    /// Erases a subject in this transaction. See [`EventStore::erase`](crate::EventStore::erase).
    pub async fn erase(&mut self, subject: &str) -> Result<bool> {
        let (core, handling) = (self.core, self.handling);
        let wish = erase::Wish { events: handling.events, is_replayed: self.is_replaying };
        let (conn, stream): (&mut Conn, StreamKey) =
            (DB::erase(self.conn()), StreamKey::new(ERASURES, subject));
        // The subject may have begun again since.
        if let Some(first) = handling.replay(core, conn).await?.and_then(|replay| replay.erasure(&stream)) {
            return Ok(first);
        }
        let is_new: bool = erase::erase(core, conn, core.found_in.get(), subject, Some(wish)).await?;
        handling.note(&stream, Action::Erased { is_new });
        Ok(is_new)
    }

    /// Loads an aggregate through this transaction, as it stands now and not as of this event.
    ///
    /// The type and id of an imported event mean the stream that it is in. Where it is unclear whether this
    /// service's stream or the producer's is meant, that is an error: say [`Load::local`] or [`Load::imported_from`].
    pub fn load<A: Aggregate + Send>(&mut self, stream_id: &str) -> Load<'_, DB, A> {
        let (read, notes) = (
            Read::new(self.core, StreamKey::new(A::STREAM, stream_id)).for_handler(self.handling),
            self.notes,
        );
        Load::new(read.within(self.conn())).noting(&notes.loads)
    }
}

impl<DB: Backend> fmt::Debug for Context<'_, DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context").field("event", self.event).finish_non_exhaustive()
    }
}
