//! One call of a reactor, and what to make of the way that it ended.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use tracing::Instrument;

use super::ReactorContext;
use super::hand::NextCall;
use crate::HandlerResult;
use crate::runtime::Core;
use crate::streams::load::LoadNotes;
use crate::subscribe::failure::Failure;
use crate::subscribe::handler::{Call, Handlers, Scope, handler_span};
use crate::subscribe::methods::Methods;
use crate::subscribe::subscription::Subscription;
use crate::vault::reasons::Exposure;

pub(super) struct Caller {
    pub(super) core: Arc<Core>,
    pub(super) subscription: Arc<Subscription>,
    pub(super) key: Arc<str>,
    pub(super) handlers: Arc<dyn Handlers>,
    pub(super) methods: Arc<Methods>,
}

impl Caller {
    pub(super) async fn call(&self, next: NextCall) -> Result<(), Failure> {
        let (whole, loads, timeout) =
            (next.event.clone(), Arc::<LoadNotes>::default(), self.subscription.policy.timeout);
        let guarded = AssertUnwindSafe(self.call_methods(next, &loads)).catch_unwind();
        let failure = match tokio::time::timeout(
            timeout,
            guarded.instrument(handler_span(&self.subscription.name, &whole, 1)),
        )
        .await
        {
            Ok(Ok(Ok(()))) => return Ok(()),
            Ok(Ok(Err(error))) => Failure::of_error(&error, loads.met_newer_data() || whole.was_too_new()),
            Ok(Err(panic)) => Failure::of_panic(&*panic),
            Err(_) => return Err(Failure::of_timeout(timeout)),
        };
        Err(Failure {
            exposure: Exposure { subjects: whole.subjects(), more: loads.personal_data() },
            ..failure
        })
    }

    /// One call of one method, unless the event is split.
    async fn call_methods(&self, next: NextCall, loads: &Arc<LoadNotes>) -> HandlerResult {
        let (NextCall { event, method, was_open, is_repeat, attempt }, mut calls) =
            (next, Vec::with_capacity(1));
        self.methods.deliver(&event, (method, was_open), &self.subscription.interest, &mut calls)?;
        for (handler, event) in calls {
            let (core, loads) = (Arc::clone(&self.core), Arc::clone(loads));
            let context = ReactorContext {
                core,
                key: Arc::clone(&self.key),
                event,
                attempt,
                is_replaying: is_repeat,
                loads,
            };
            let (event, scope) = (&context.event, Scope::Reactor(&context));
            self.handlers.call(Call { handler, event, events: std::slice::from_ref(event), scope }).await?;
        }
        Ok(())
    }
}
