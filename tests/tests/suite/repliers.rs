//! Two reactors that answer `Noted` as a test tells them to. They serve both databases.

use eventstore::{HandlerResult, ReactorContext, reactor};
use futures_util::future::BoxFuture;

use crate::events::Noted;

pub type Reply = for<'a> fn(Noted, &'a ReactorContext) -> BoxFuture<'a, HandlerResult>;

pub struct FirstReplier(pub Reply);

#[reactor(name = "first_replier")]
impl FirstReplier {
    async fn on_noted(&self, event: Noted, cx: &ReactorContext) -> HandlerResult {
        self.0(event, cx).await
    }
}

pub struct SecondReplier(pub Reply);

#[reactor(name = "second_replier")]
impl SecondReplier {
    async fn on_noted(&self, event: Noted, cx: &ReactorContext) -> HandlerResult {
        self.0(event, cx).await
    }
}

/// Makes a handler's body into a plain function.
#[macro_export]
macro_rules! handler {
    (|$event:pat_param, $cx:ident| $body:expr) => {
        |$event, $cx| {
            Box::pin(async move {
                $body;
                Ok(())
            })
        }
    };
}
