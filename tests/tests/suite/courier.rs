//! A reactor whose calls are a closure of the test's.

use std::sync::Arc;

use eventstore::{HandlerResult, ReactorContext, reactor};
use futures_util::future::BoxFuture;

use crate::events::Noted;
use crate::hotel::CheckedIn;

pub const COURIER: &str = "courier";

/// The closure gets the number of a `Noted`, or of a guest, and the attempt.
#[derive(Clone)]
pub struct Courier(Arc<dyn Fn(i64, u32) -> BoxFuture<'static, HandlerResult> + Send + Sync>);

impl Courier {
    pub fn new<F: Future<Output = HandlerResult> + Send + 'static>(
        call: impl Fn(i64, u32) -> F + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(move |n, attempt| Box::pin(call(n, attempt))))
    }
}

#[reactor(name = "courier")]
impl Courier {
    async fn on_noted(&self, event: Noted, cx: &ReactorContext) -> HandlerResult {
        self.0(event.n, cx.attempt()).await
    }

    async fn on_guest(&self, guest: CheckedIn, cx: &ReactorContext) -> HandlerResult {
        self.0(guest.0.parse()?, cx.attempt()).await
    }
}
