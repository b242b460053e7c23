//! One call of a reactor, and what to make of the way that it ended.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::FutureExt;
use tracing::Instrument;

use super::ReactorContext;
use super::hand::{MoreParts, NextCall, PartsDone};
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
    pub(super) async fn call(&self, next: NextCall) -> Result<Option<MoreParts>, Failure> {
        let (whole, loads, timeout) =
            (next.event.clone(), Arc::<LoadNotes>::default(), self.subscription.policy.timeout);
        let guarded = AssertUnwindSafe(self.call_method(next, &loads)).catch_unwind();
        let failure = match tokio::time::timeout(
            timeout,
            guarded.instrument(handler_span(&self.subscription.name, &whole, 1)),
        )
        .await
        {
            Ok(Ok(Ok(more))) => return Ok(more),
            Ok(Ok(Err(error))) => Failure::of_error(&error, loads.met_newer_data() || whole.was_too_new()),
            Ok(Err(panic)) => Failure::of_panic(&*panic),
            Err(_) => return Err(Failure::of_timeout(timeout)),
        };
        Err(Failure {
            exposure: Exposure { subjects: whole.subjects(), more: loads.personal_data() },
            ..failure
        })
    }

    /// Calls one method, with the event or with its next part.
    async fn call_method(&self, next: NextCall, loads: &Arc<LoadNotes>) -> HandlerResult<Option<MoreParts>> {
        let NextCall { event, method, was_open, is_repeat, attempt, parts_done, parts_left: mut left } = next;
        if left.is_empty() {
            let mut calls = Vec::with_capacity(1);
            self.methods.deliver(&event, (method, was_open), &self.subscription.interest, &mut calls)?;
            // If a new release no longer gives that part, all are called: a repeat is better than a loss.
            if let PartsDone::Through(done_id) = &parts_done
                && let Some(last) = calls.iter().position(|(_, part)| part.id().as_str() == done_id)
            {
                calls.drain(..=last);
            }
            left = calls.into();
        }
        let Some((handler, event)) = left.pop_front() else { return Ok(None) };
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
        Ok((!left.is_empty()).then(|| MoreParts { done_id: event.id().to_string(), left }))
    }
}
