//! Folding a stream into an aggregate.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;

use super::{Read, Recorded};
use crate::db::Backend;
use crate::text::LINK_HINT;
use crate::{Aggregate, Error, Result};

/// An aggregate and how far into its stream it reaches.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Loaded<A> {
    /// The folded state; the default one for a stream without events.
    pub state: A,
    /// The stream's last sequence, 0 for none. Give it to [`expect_sequence`](super::Append::expect_sequence).
    pub sequence: i64,
}

/// A load that has not happened yet. Await it.
#[derive(Debug)]
#[must_use = "nothing is loaded until this is awaited"]
pub struct Load<'a, DB, A> {
    read: Read<'a, DB>,
    /// Set if the stream has an event that needs a newer program.
    met_newer_data: Option<&'a AtomicBool>,
    aggregate: PhantomData<fn() -> A>,
}

impl<'a, DB: Backend, A> Load<'a, DB, A> {
    /// Reads through the caller's transaction, and so sees what that has appended.
    pub fn within(self, transaction: &'a mut DB::Connection) -> Self {
        Self { read: self.read.within(transaction), ..self }
    }
}

impl<'a, DB, A> Load<'a, DB, A> {
    pub(crate) fn new(read: Read<'a, DB>) -> Self {
        Self { read, met_newer_data: None, aggregate: PhantomData }
    }

    pub(crate) fn noting_newer_data(self, flag: &'a AtomicBool) -> Self {
        Self { met_newer_data: Some(flag), ..self }
    }

    /// Folds the stream that was imported from `service`.
    pub fn imported_from(self, service: impl Into<String>) -> Self {
        Self { read: self.read.imported_from(service), ..self }
    }

    /// Folds this service's own stream, also in the handler of an imported event.
    pub fn local(self) -> Self {
        self.imported_from("")
    }
}

impl<'a, DB, A: Aggregate + Send + 'a> IntoFuture for Load<'a, DB, A> {
    type Output = Result<Loaded<A>>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let (mut events, met_newer_data) = (self.read.stream(), self.met_newer_data);
        Box::pin(async move {
            let mut loaded = Loaded { state: A::default(), sequence: 0 };
            while let Some(event) = events.try_next().await? {
                if event.sequence() != loaded.sequence + 1 {
                    return Err(Error::Pruned(format!(
                        "stream {} lacks sequence {}, a hole that was accepted, so its state cannot be folded",
                        event.stream(),
                        loaded.sequence + 1
                    )));
                }
                apply(&mut loaded.state, &event).inspect_err(|_| {
                    if let Some(flag) =
                        met_newer_data.filter(|_| event.was_too_new() || event.family().is_none())
                    {
                        flag.store(true, Ordering::Relaxed);
                    }
                })?;
                loaded.sequence = event.sequence();
            }
            Ok(loaded)
        })
    }
}

/// A known event without a method leaves the state alone. An unknown one might not have, so it is an error.
pub(crate) fn apply<A: Aggregate>(state: &mut A, event: &Recorded) -> Result<()> {
    if let Some(parts) = event.split()? {
        return parts.iter().try_for_each(|part| state.apply_stored(&part.named()));
    }
    let named = event.named();
    if named.family.is_none() {
        return Err(Error::NotFound(format!(
            "stream {} holds {:?} at sequence {}, and no linked event has that name. \
             If it was renamed, add the old name to `aliases`; if nobody needs it, declare it `retired`. {LINK_HINT}",
            event.stream(),
            event.name(),
            event.sequence()
        )));
    }
    state.apply_stored(&named)
}
