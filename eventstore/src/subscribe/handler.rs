//! The joint between the engine and the code that `#[subscriber]` and `#[reactor]` generate.

#![allow(missing_docs, reason = "public only for generated code")]

use std::any::Any;
use std::marker::PhantomData;
use std::sync::Arc;

pub use futures_util::future::BoxFuture;

use super::context::CallNotes;
use super::{Context, HandlerError, HandlerResult, ReactorContext};
use crate::Result;
use crate::db::{Backend, Conn};
use crate::normalize::services::Services;
use crate::registry::{EventSet, SubscriberEntry, TypeEntry};
use crate::runtime::Core;
use crate::streams::handling::Handling;
use crate::streams::{Recorded, trace_context};

/// One call of one of a subscriber's methods.
pub struct Call<'a> {
    /// The method's index in the subscriber's block.
    pub handler: usize,
    /// The last of `events`.
    pub(super) event: &'a Recorded,
    pub(super) events: &'a [Recorded],
    pub(super) scope: Scope<'a>,
}

/// What a call's context is made of.
pub(super) enum Scope<'a> {
    Batch {
        core: &'a Core,
        key: &'a str,
        conn: &'a mut Conn,
        is_replaying: bool,
        attempt: u32,
        notes: &'a CallNotes,
    },
    Reactor(&'a ReactorContext),
}

impl<'a> Call<'a> {
    pub fn one<T>(&self, read: fn(&Recorded) -> Result<T>) -> Result<T> {
        read(self.event)
    }

    pub fn all<T>(&self, read: fn(&Recorded) -> Result<T>) -> Result<Vec<T>> {
        self.events.iter().map(read).collect()
    }

    pub fn context<DB: Backend>(self) -> HandlerResult<Context<'a, DB>> {
        let Self {
            event, events, scope: Scope::Batch { core, key, conn, is_replaying, attempt, notes }, ..
        } = self
        else {
            return Err("a subscriber's handler was called without a transaction".into());
        };
        let conn = (conn as &mut dyn Any).downcast_mut().ok_or_else(|| {
            format!(
                "this handler is written for {}, and the subscriber's others for {}",
                DB::NAME,
                core.db.name
            )
        })?;
        let handling = Handling { subscriber: key, events, call: Some(&notes.state), named_cause: None };
        Ok(Context { core, conn, event, handling, is_replaying, attempt, notes })
    }

    pub fn reactor_context<C: ReactorContextOf>(self) -> HandlerResult<&'a C> {
        match self.scope {
            Scope::Reactor(context) => Ok(C::of(context)),
            Scope::Batch { .. } => Err("a reactor's handler was called in a transaction".into()),
        }
    }
}

#[diagnostic::on_unimplemented(
    message = "a reactor's handler must have `cx: &ReactorContext` for its last argument",
    label = "this is not `eventstore::ReactorContext`"
)]
pub trait ReactorContextOf {
    fn of(context: &ReactorContext) -> &Self;
}

impl ReactorContextOf for ReactorContext {
    fn of(context: &ReactorContext) -> &Self {
        context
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

/// What a handler's method can take.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an event",
    label = "annotate this type with `#[event(stream = \"..\", name = \"..\")]`, or a group with `#[event(one_of)]`"
)]
pub trait Input: Sized {
    /// Lists none if it stands for any event.
    fn members(members: &mut Vec<&'static TypeEntry>);
    fn read(event: &Recorded) -> Result<Self>;
}

#[diagnostic::do_not_recommend]
impl<E: EventSet> Input for E {
    fn members(members: &mut Vec<&'static TypeEntry>) {
        E::list_members(members);
    }

    fn read(event: &Recorded) -> Result<Self> {
        event.decode()
    }
}

#[diagnostic::do_not_recommend]
impl<E: EventSet> Input for (Recorded, E) {
    fn members(members: &mut Vec<&'static TypeEntry>) {
        E::list_members(members);
    }

    fn read(event: &Recorded) -> Result<Self> {
        Ok((event.clone(), event.decode()?))
    }
}

#[diagnostic::do_not_recommend]
impl Input for Recorded {
    fn members(_: &mut Vec<&'static TypeEntry>) {}

    fn read(event: &Recorded) -> Result<Self> {
        Ok(event.clone())
    }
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
