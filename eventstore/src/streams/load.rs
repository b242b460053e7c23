//! Folding a stream into an aggregate.

use std::marker::PhantomData;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};

use futures_util::future::BoxFuture;

use super::metadata::is_repeat;
use super::read::{Cursor, Place};
use super::snapshot::{self, Origin, Restored, Saving};
use super::{Read, Recorded};
use crate::aggregate::snapshots::Snapshots;
use crate::db::keys::Subject;
use crate::db::{Backend, Conn};
use crate::registry::Family;
use crate::vault::reasons::Seen;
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

/// What a handler's loads have met, whatever it then returns.
#[derive(Debug, Default)]
pub(crate) struct LoadNotes {
    met_newer_data: AtomicBool,
    personal_data: Mutex<Option<Seen>>,
}

impl LoadNotes {
    /// An event that needs a newer program.
    pub(crate) fn met_newer_data(&self) -> bool {
        self.met_newer_data.load(Ordering::Relaxed)
    }

    pub(crate) fn personal_data(&self) -> Option<Seen> {
        self.personal_data.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn note_personal_data(&self, subjects: impl IntoIterator<Item = Subject>, generation: Option<i64>) {
        let mut seen = self.personal_data.lock().unwrap_or_else(PoisonError::into_inner);
        let seen = seen.get_or_insert_default();
        seen.subjects.extend(subjects);
        seen.generation = seen.generation.or(generation);
    }
}

/// A load that has not happened yet. Await it.
#[derive(Debug)]
#[must_use = "nothing is loaded until this is awaited"]
pub struct Load<'a, DB, A> {
    read: Read<'a, DB>,
    notes: Option<&'a LoadNotes>,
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
        Self { read, notes: None, aggregate: PhantomData }
    }

    pub(crate) fn noting(self, notes: &'a LoadNotes) -> Self {
        Self { notes: Some(notes), ..self }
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
        let (Cursor { conn, place }, notes) = (self.read.cursor, self.notes);
        Box::pin(async move {
            let Some(conn) = conn else {
                let mut lease = place.core.db.acquire().await?;
                let (loaded, saving) = load(place, &mut *lease, notes).await?;
                drop(lease);
                saving.wait_briefly().await;
                return Ok(loaded);
            };
            Ok(load(place, conn, notes).await?.0)
        })
    }
}

/// Folds the stream from its snapshot on, and sets off the saving of the next if that is due.
pub(crate) async fn load<A: Aggregate>(
    mut place: Place<'_>,
    conn: &mut Conn,
    notes: Option<&LoadNotes>,
) -> Result<(Loaded<A>, Saving)> {
    place.resolve(conn).await?;
    let restored = match A::snapshots() {
        Some(snapshots) => snapshot::restore(&place, conn, snapshots).await?,
        None => Restored::default(),
    };
    let Restored { loaded, mut folded, to_renew, may_save } = restored;
    match (notes, &folded.origin) {
        (Some(notes), Origin::Known(subjects)) if !subjects.is_empty() => {
            notes.note_personal_data(subjects.iter().cloned(), None)
        }
        (Some(notes), origin) if origin.has_unnamed_subjects() => {
            notes.note_personal_data([], Some(folded.generation))
        }
        _ => {}
    }
    let mut loaded = loaded.unwrap_or_else(|| Loaded { state: A::default(), sequence: 0 });
    let (start, mut last, mut more) = (loaded.sequence, None, true);
    (place.after, place.is_for_fold) = (start, true);
    while more {
        let mut events;
        (events, more) = place.next_page(conn).await?;
        if events.iter().any(Recorded::has_personal_data) {
            let subjects = Vec::from_iter(events.iter().flat_map(Recorded::subjects));
            if let Some(notes) = notes {
                notes.note_personal_data(subjects.iter().cloned(), None);
            }
            if A::snapshots().is_some() {
                folded.subjects.extend(subjects);
            }
        }
        for event in &events {
            loaded.advance(event).inspect_err(|_| {
                if let Some(notes) = notes.filter(|_| event.was_too_new() || event.family().is_none()) {
                    notes.met_newer_data.store(true, Ordering::Relaxed);
                }
            })?;
        }
        last = events.pop().or(last);
    }
    let is_due = |snapshots: &Snapshots<A>| {
        may_save && (to_renew.is_some() || loaded.sequence - start >= i64::from(snapshots.every))
    };
    let saving = A::snapshots().filter(is_due).and_then(|snapshots| {
        let event_id = last.map(|last| last.row().event_id.clone()).or(to_renew)?;
        Some(snapshot::save(&place, &snapshots, &loaded, event_id, folded))
    });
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
        if !is_repeat(event.row()) {
            apply(&mut self.state, event)?;
        }
        self.sequence = event.sequence();
        Ok(())
    }
}

/// A known event without a method leaves the state alone. An unknown one might not have, so it is an error.
pub(crate) fn apply<A: Aggregate>(state: &mut A, event: &Recorded) -> Result<()> {
    match event.split() {
        Ok(Some(parts)) => return parts.iter().try_for_each(|part| state.apply_stored(&part.named())),
        Err(error) if takes_some_of::<A>(event) => return Err(error),
        _ => {}
    }
    let named = event.named();
    if named.family.is_none() {
        return Err(event.unknown());
    }
    state.apply_stored(&named)
}

/// Whether the aggregate has a method for the event, or for a part that it could be split into.
fn takes_some_of<A: Aggregate>(event: &Recorded) -> bool {
    let is_taken = |family: &Family| {
        A::HANDLERS
            .iter()
            .flat_map(|handler| handler.events.list())
            .any(|taken| taken.name == family.current.name)
    };
    event.family().is_none_or(|family| {
        is_taken(family) || event.registry().split_into(is_taken).any(|whole| std::ptr::eq(whole, family))
    })
}
