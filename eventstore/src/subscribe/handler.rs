//! The joint between the engine and the code that `#[subscriber]` generates.

#![allow(missing_docs, reason = "public only for generated code")]

use std::any::Any;
use std::marker::PhantomData;
use std::sync::Arc;

pub use futures_util::future::BoxFuture;

use super::context::CallNotes;
use super::{Context, HandlerError, HandlerResult};
use crate::db::{Backend, Conn};
use crate::normalize::services::Services;
use crate::normalize::stored::unerase;
use crate::registry::SubscriberEntry;
use crate::runtime::Core;
use crate::streams::{Recorded, trace_context};

/// One call of one of a subscriber's methods.
pub struct Call<'a> {
    /// The method's index in the subscriber's block.
    pub handler: usize,
    pub(super) core: &'a Core,
    pub(super) conn: &'a mut Conn,
    /// The last of `events`.
    pub(super) event: &'a Recorded,
    pub(super) events: &'a [Recorded],
    pub(super) is_replaying: bool,
    pub(super) attempt: u32,
    pub(super) notes: &'a CallNotes,
}

impl<'a> Call<'a> {
    pub fn events(&self) -> Vec<Recorded> {
        self.events.to_vec()
    }

    pub fn context<DB: Backend>(self) -> HandlerResult<Context<'a, DB>> {
        let Self { core, conn, event, events, is_replaying, attempt, notes, .. } = self;
        let conn = (conn as &mut dyn Any).downcast_mut().ok_or_else(|| {
            format!(
                "this handler is written for {}, and the subscriber's others for {}",
                DB::NAME,
                core.db.name
            )
        })?;
        Ok(Context { core, conn, event, events, is_replaying, attempt, notes })
    }
}

pub(super) fn handler_span(subscriber: &str, event: &Recorded, count: usize) -> tracing::Span {
    let span = tracing::info_span!(
        "eventstore.handle",
        subscriber,
        event = ?event.name(),
        event_id = ?event.row().event_id,
        stream_id = ?event.stream_id(),
        sequence = event.sequence(),
        count,
    );
    trace_context::adopt(&span, event.metadata());
    span
}

/// Without an `Event` bound, which the entry has already checked: a second would repeat the message.
pub fn decode<E: 'static>(call: &Call<'_>, subscriber: &SubscriberEntry) -> HandlerResult<E> {
    let handler = subscriber.handlers.get(call.handler).ok_or("the subscriber has no such handler")?;
    Ok(unerase(call.event.decode_as((handler.event)())?)?)
}

#[diagnostic::on_unimplemented(message = "a handler must return `HandlerResult`", label = "this is `{Self}`")]
pub trait Handled {
    fn into_handler_result(self) -> HandlerResult;
}

#[diagnostic::do_not_recommend]
impl<E: Into<HandlerError>> Handled for Result<(), E> {
    fn into_handler_result(self) -> HandlerResult {
        self.map_err(Into::into)
    }
}

#[diagnostic::on_unimplemented(
    message = "a handler's last argument must be `cx: &mut Context<'_, DB>`",
    label = "this is not `eventstore::Context`"
)]
pub trait ContextOf {
    type Database: Backend;
    const DATABASE: &'static str;
}

impl<DB: Backend> ContextOf for Context<'_, DB> {
    type Database = DB;
    const DATABASE: &'static str = DB::NAME;
}

/// A subscriber's instance together with its methods.
pub trait Handlers: Send + Sync {
    fn call<'a>(&'a self, call: Call<'a>) -> BoxFuture<'a, HandlerResult>;
}

type Dispatch<S> = for<'a> fn(&'a S, Call<'a>) -> BoxFuture<'a, HandlerResult>;

impl<S: Send + Sync> Handlers for (Arc<S>, Dispatch<S>) {
    fn call<'a>(&'a self, call: Call<'a>) -> BoxFuture<'a, HandlerResult> {
        self.1(&self.0, call)
    }
}

pub struct SubscriberCode {
    pub entry: &'static SubscriberEntry,
    /// `None` if there is no instance.
    pub bind: fn(&Services) -> Option<Arc<dyn Handlers>>,
}

inventory::collect!(SubscriberCode);

pub fn bind<S: Send + Sync + 'static>(
    services: &Services,
    fallback: Option<fn() -> S>,
    dispatch: Dispatch<S>,
) -> Option<Arc<dyn Handlers>> {
    let instance = services.get::<S>().or_else(|| fallback.map(|default| Arc::new(default())))?;
    Some(Arc::new((instance, dispatch)))
}

/// `(&&Instance::<S>::NEW).fallback()` finds `S::default` if there is one.
pub struct Instance<S>(PhantomData<S>);

impl<S> Instance<S> {
    pub const NEW: Self = Self(PhantomData);
}

pub trait ByDefault<S> {
    fn fallback(&self) -> Option<fn() -> S>;
}

impl<S: Default> ByDefault<S> for &Instance<S> {
    fn fallback(&self) -> Option<fn() -> S> {
        Some(S::default)
    }
}

pub trait ByProvision<S> {
    fn fallback(&self) -> Option<fn() -> S> {
        None
    }
}

impl<S> ByProvision<S> for Instance<S> {}
