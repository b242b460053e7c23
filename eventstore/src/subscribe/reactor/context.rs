//! What a reactor's handler works with.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use tracing::Instrument;

use super::hand::NextCall;
use crate::registry::Event;
use crate::runtime::Core;
use crate::streams::{Append, Appended, Load, Read, Recorded};
use crate::subscribe::failure::Failure;
use crate::subscribe::handler::{Call, Handlers, Scope, handler_span};
use crate::{Aggregate, StreamKey};

/// The event that a reactor is handling. It has no transaction and no connection.
pub struct ReactorContext {
    core: Arc<Core>,
    next: NextCall,
    met_newer_data: AtomicBool,
}

impl ReactorContext {
    pub(super) fn new(core: Arc<Core>, next: NextCall) -> Self {
        Self { core, next, met_newer_data: AtomicBool::new(false) }
    }

    /// The event being handled. Its id is the idempotency key to send along.
    pub fn event(&self) -> &Recorded {
        &self.next.event
    }

    /// 1, plus the number of attempts that this event has used up.
    pub fn attempt(&self) -> u32 {
        self.next.attempt
    }

    /// Whether this reactor had passed the event before a replay.
    pub fn is_replaying(&self) -> bool {
        self.next.is_repeat
    }

    /// Appends a follow-up event, with its causation and correlation ids filled in.
    /// It commits by itself, so a call that is repeated appends it again.
    pub fn append<E: Event>(&self, stream_id: &str, event: &E) -> Append<'_, Appended> {
        Append::one(&self.core, None, stream_id, event).caused_by(self.event())
    }

    /// Loads an aggregate as it stands now. See [`Context::load`](crate::Context::load) for imported streams.
    pub fn load<A: Aggregate>(&self, stream_id: &str) -> Load<'_, (), A> {
        let read = Read::new(&self.core, StreamKey::new(A::STREAM, stream_id));
        Load::new(read.for_handler(std::slice::from_ref(self.event())))
            .noting_newer_data(&self.met_newer_data)
    }

    pub(super) async fn call(
        &self,
        reactor: &str,
        handlers: &dyn Handlers,
        timeout: Duration,
    ) -> Result<(), Failure> {
        let (event, scope) = (self.event(), Scope::Reactor(self));
        let call = Call { handler: self.next.method, event, events: std::slice::from_ref(event), scope };
        let guarded =
            AssertUnwindSafe(handlers.call(call)).catch_unwind().instrument(handler_span(reactor, event, 1));
        match tokio::time::timeout(timeout, guarded).await {
            Ok(Ok(Ok(()))) => Ok(()),
            Ok(Ok(Err(error))) => Err(Failure::of_error(
                &error,
                self.met_newer_data.load(Ordering::Relaxed) || event.was_too_new(),
            )),
            Ok(Err(panic)) => Err(Failure::of_panic(&*panic)),
            Err(_) => Err(Failure::of_timeout(timeout)),
        }
    }
}

impl fmt::Debug for ReactorContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ReactorContext").field("event", self.event()).finish_non_exhaustive()
    }
}
