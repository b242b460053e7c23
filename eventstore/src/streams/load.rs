//! Folding a stream into an aggregate.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering};

use futures_util::future::BoxFuture;

use super::read::{Cursor, Place};
use super::snapshot::{self, Saving};
use super::{Read, Recorded};
use crate::aggregate::snapshots::Snapshots;
use crate::db::{Backend, Conn};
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
        let (Cursor { conn, place }, met_newer_data) = (self.read.cursor, self.met_newer_data);
        Box::pin(async move {
            let Some(conn) = conn else {
                let mut lease = place.core.db.acquire().await?;
                let (loaded, saving) = load(place, &mut *lease, met_newer_data).await?;
                drop(lease);
                saving.wait_briefly().await;
                return Ok(loaded);
            };
            Ok(load(place, conn, met_newer_data).await?.0)
        })
    }
}

/// Folds the stream from its snapshot on, and sets off the saving of the next if that is due.
pub(crate) async fn load<A: Aggregate>(
    mut place: Place<'_>,
    conn: &mut Conn,
    met_newer_data: Option<&AtomicBool>,
) -> Result<(Loaded<A>, Saving)> {
    place.resolve(conn).await?;
    let restored = match A::snapshots() {
        Some(snapshots) => snapshot::restore(&place, conn, snapshots).await?,
        None => None,
    };
    let mut loaded = restored.unwrap_or_else(|| Loaded { state: A::default(), sequence: 0 });
    let (start, mut last, mut more) = (loaded.sequence, None, true);
    place.after = start;
    while more {
        let mut events;
        (events, more) = place.next_page(conn).await?;
        for event in &events {
            loaded.advance(event).inspect_err(|_| {
                if let Some(flag) = met_newer_data.filter(|_| event.was_too_new() || event.family().is_none())
                {
                    flag.store(true, Ordering::Relaxed);
                }
            })?;
        }
        last = events.pop().or(last);
    }
    let is_due = |snapshots: &Snapshots<A>| loaded.sequence - start >= i64::from(snapshots.every);
    let saving = A::snapshots()
        .filter(is_due)
        .zip(last)
        .map(|(snapshots, last)| snapshot::save(place.core, &snapshots, &loaded.state, &last));
    Ok((loaded, saving.unwrap_or_default()))
}

impl<A: Aggregate> Loaded<A> {
    pub(super) fn advance(&mut self, event: &Recorded) -> Result<()> {
        if event.sequence() != self.sequence + 1 {
            return Err(Error::Pruned(format!(
                "stream {} lacks sequence {}, a hole that was accepted, so its state cannot be folded",
                event.stream(),
                self.sequence + 1
            )));
        }
        apply(&mut self.state, event)?;
        self.sequence = event.sequence();
        Ok(())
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
