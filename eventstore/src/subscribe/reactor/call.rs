//! One call of a reactor, and what to make of the way that it ended.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::FutureExt;
use tracing::Instrument;

use super::ReactorContext;
use super::hand::NextCall;
use crate::runtime::Core;
use crate::subscribe::failure::Failure;
use crate::subscribe::handler::{Call, Handlers, Scope, handler_span};
use crate::subscribe::methods::Methods;
use crate::subscribe::subscription::Subscription;

pub(super) struct Caller {
    pub(super) core: Arc<Core>,
    pub(super) subscription: Arc<Subscription>,
    pub(super) handlers: Arc<dyn Handlers>,
    pub(super) methods: Arc<Methods>,
}

impl Caller {
    pub(super) async fn call(&self, next: NextCall) -> Result<(), Failure> {
        let (span, timeout) =
            (handler_span(&self.subscription.name, &next.event, 1), self.subscription.policy.timeout);
        match tokio::time::timeout(
            timeout,
            AssertUnwindSafe(self.call_methods(next)).catch_unwind().instrument(span),
        )
        .await
        {
            Ok(Ok(outcome)) => outcome,
            Ok(Err(panic)) => Err(Failure::of_panic(&*panic)),
            Err(_) => Err(Failure::of_timeout(timeout)),
        }
    }

    /// One call of one method, unless the event is split.
    async fn call_methods(
        &self,
        NextCall { event: whole, method, was_open, is_repeat, attempt }: NextCall,
    ) -> Result<(), Failure> {
        let mut calls = Vec::with_capacity(1);
        let delivered =
            self.methods.deliver(&whole, (method, was_open), &self.subscription.interest, &mut calls);
        delivered.map_err(|error| Failure::of_error(&error.into(), whole.was_too_new()))?;
        for (handler, event) in calls {
            let (core, met_newer_data) = (Arc::clone(&self.core), AtomicBool::new(false));
            let context = ReactorContext { core, event, attempt, is_replaying: is_repeat, met_newer_data };
            let (event, scope) = (&context.event, Scope::Reactor(&context));
            let outcome =
                self.handlers.call(Call { handler, event, events: std::slice::from_ref(event), scope }).await;
            outcome.map_err(|error| {
                Failure::of_error(
                    &error,
                    context.met_newer_data.load(Ordering::Relaxed) || whole.was_too_new(),
                )
            })?;
        }
        Ok(())
    }
}
