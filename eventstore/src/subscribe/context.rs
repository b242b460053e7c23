//! What a handler works with.

use std::fmt;

use crate::db::Backend;
use crate::registry::Event;
use crate::store::{AnyEvent, Append, Appended, Core, Load, Read, Recorded};
use crate::{Aggregate, StreamKey};

/// A handler's transaction and the event that it is handling.
pub struct Context<'a, DB: Backend> {
    pub(super) core: &'a Core,
    pub(super) conn: &'a mut DB::Connection,
    pub(super) event: &'a Recorded,
    pub(super) is_replaying: bool,
    pub(super) attempt: u32,
}

impl<'a, DB: Backend> Context<'a, DB> {
    /// The transaction, as an sqlx executor. What is written through it happens exactly once.
    ///
    /// Savepoints are fine. Do not commit it or roll it back: it also carries the checkpoint.
    pub fn conn(&mut self) -> &mut DB::Connection {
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
    pub fn append<E: Event>(&mut self, stream_id: &str, event: &E) -> Append<'_, Appended> {
        Append::one(self.core, DB::erase(self.conn), stream_id, event).caused_by(self.event)
    }

    /// Appends several follow-up events to one stream.
    pub fn append_all(&mut self, stream_id: &str, events: &[&dyn AnyEvent]) -> Append<'_, Vec<Appended>> {
        Append::many(self.core, DB::erase(self.conn), stream_id, events).caused_by(self.event)
    }

    /// Loads an aggregate through this transaction, as it stands now and not as of this event.
    pub fn load<A: Aggregate>(&mut self, stream_id: &str) -> Load<'_, DB, A> {
        Load::new(Read::new(self.core, StreamKey::new(A::STREAM, stream_id)).within(self.conn))
    }
}

impl<DB: Backend> fmt::Debug for Context<'_, DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context").field("event", self.event).finish_non_exhaustive()
    }
}
