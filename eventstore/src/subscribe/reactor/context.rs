//! What a reactor's handler works with.

use std::fmt;
use std::sync::Arc;

use crate::commands::Execute;
use crate::registry::EventSet;
use crate::runtime::Core;
use crate::streams::handling::Handling;
use crate::streams::load::LoadNotes;
use crate::streams::{Append, Appended, Load, Read, Recorded};
use crate::{Aggregate, Result, StreamKey};

/// The event that a reactor is handling. It has no transaction and no connection.
pub struct ReactorContext {
    pub(super) core: Arc<Core>,
    /// The name that the reactor is stored under.
    pub(super) key: Arc<str>,
    pub(super) event: Recorded,
    pub(super) attempt: u32,
    pub(super) is_replaying: bool,
    pub(super) loads: Arc<LoadNotes>,
}

impl ReactorContext {
    fn handling(&self) -> Handling<'_> {
        Handling {
            subscriber: &self.key,
            events: std::slice::from_ref(&self.event),
            call: None,
            named_cause: None,
        }
    }

    /// The event being handled. Its id is the idempotency key to send along.
    pub fn event(&self) -> &Recorded {
        &self.event
    }

    /// 1, plus the number of attempts that this event has used up.
    pub fn attempt(&self) -> u32 {
        self.attempt
    }

    /// Whether this reactor had passed the event before a replay.
    pub fn is_replaying(&self) -> bool {
        self.is_replaying
    }

    /// Appends a follow-up event, with its causation and correlation ids filled in.
    /// It commits by itself, so a call that is repeated appends it again, unless you give it the event's id for an
    /// [idempotency key](Append::idempotency_key). That key is this reactor's own, so others may use it too.
    pub fn append<E: EventSet>(&self, stream_id: &str, event: &E) -> Append<'_, Appended> {
        Append::one(&self.core, None, stream_id, event).for_handler(self.handling())
    }

    /// Runs a command on one of this service's streams. It commits by itself, as [`append`](Self::append) does.
    pub fn execute<'a, A: Aggregate + Send, G: EventSet, E>(
        &'a self,
        stream_id: &str,
        decide: impl FnMut(&A) -> Result<Vec<G>, E> + Send + 'a,
    ) -> Execute<'a, (), A, E> {
        Execute::new(&self.core, stream_id, decide).for_handler(self.handling(), &self.loads)
    }

    /// Loads an aggregate as it stands now. See [`Context::load`](crate::Context::load) for imported streams.
    pub fn load<A: Aggregate + Send>(&self, stream_id: &str) -> Load<'_, (), A> {
        let read = Read::new(&self.core, StreamKey::new(A::STREAM, stream_id));
        Load::new(read.for_handler(self.handling())).noting(&self.loads)
    }
}

impl fmt::Debug for ReactorContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReactorContext").field("event", self.event()).finish_non_exhaustive()
    }
}
