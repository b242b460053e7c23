//! Keeping a snapshot that was folded from personal values, until one of their subjects is erased.
//!
//! Its state is encrypted twice. A load opens the copy under the shared key, which takes no further query however many
//! subjects there are. Every erasure destroys that key, and the next load then opens the spare copy, which is under
//! the keys of the snapshot's own subjects, and saves both anew.

use std::collections::BTreeSet;

use crate::db::keys::Subject;
use crate::db::row::json_text;
use crate::db::snapshots::{self, Provenance};
use crate::db::{Conn, StreamKey};
use crate::normalize::wrapping::Wrapping;
use crate::registry::{Family, Registry};
use crate::runtime::Core;
use crate::streams::read::Place;
use crate::text::stable_hash;
use crate::vault::joint::JointlySealed;
use crate::vault::shared;
use crate::{Aggregate, Result};

pub(super) const PURPOSE: &str = "snapshot";

/// Whose values the snapshot holds that a fold began with.
#[derive(Clone, Debug)]
pub(in crate::streams) enum Origin {
    /// These subjects'. There are none if it began with the stream's first event.
    Known(BTreeSet<Subject>),
    /// Those that the spare copy of the state with this hash lists.
    Listed(i64),
    /// A program of format 2 saved it, and did not say.
    Unknown { is_sealed: bool },
}

impl Origin {
    /// Whether it has personal values of subjects that are not at hand.
    pub(in crate::streams) fn has_unnamed_subjects(&self) -> bool {
        matches!(self, Self::Listed(_) | Self::Unknown { is_sealed: true })
    }
}

/// Ties a row's other columns to its state, since format 2 replaces the state and leaves them.
pub(super) fn hash_of(stored_state: &str) -> i64 {
    stable_hash([stored_state.as_bytes()]) as i64
}

/// Whether the aggregate takes an event that an upcaster may give a `Personal`, which format 2 never read as erased.
pub(super) fn folds_wrapped_values<A: Aggregate>(registry: &Registry) -> bool {
    let taken =
        Vec::from_iter(A::HANDLERS.iter().flat_map(|handler| handler.events.list()).map(|event| event.name));
    let is_taken = |family: &Family| taken.contains(&family.current.name);
    let events = registry.families().iter().filter(|family| is_taken(family));
    events.chain(registry.split_into(is_taken)).any(|event| Wrapping::linked().has_plain_version(event))
}

pub(super) struct Spare {
    pub(super) state: String,
    pub(super) subjects: BTreeSet<Subject>,
    pub(super) event_id: String,
}

/// `None` if there is none, or one of its subjects is erased.
pub(super) async fn open_spare(
    place: &Place<'_>,
    conn: &mut Conn,
    fingerprint: i64,
    hash: i64,
) -> Result<Option<Spare>> {
    let Place { core, schema, stream, .. } = place;
    let Some((event_id, spare)) = snapshots::spare(conn, *schema, stream, fingerprint, hash).await? else {
        return Ok(None);
    };
    let Ok(spare) = serde_json::from_str::<JointlySealed>(&spare) else { return Ok(None) };
    let state = spare.open(core, conn, (*schema, &stream.source), &[PURPOSE, &hash.to_string()]).await?;
    Ok(state.map(|state| Spare { state, subjects: spare.subjects(&stream.source), event_id }))
}

/// What a fold has gone through.
pub(in crate::streams) struct Folded {
    pub(in crate::streams) origin: Origin,
    /// Those of the events after the snapshot.
    pub(in crate::streams) subjects: BTreeSet<Subject>,
    /// Of the shared key, before any event was read.
    pub(in crate::streams) generation: i64,
}

/// The state as it is stored. `None` if an erasure or another snapshot has come in between.
pub(super) async fn protect(
    core: &Core,
    (stream, fingerprint): (&StreamKey, i64),
    state: &str,
    folded: &Folded,
) -> Result<Option<(String, Provenance)>> {
    let mut subjects = folded.subjects.clone();
    match &folded.origin {
        Origin::Known(earlier) if earlier.is_empty() && subjects.is_empty() => {
            return Ok(Some((
                state.to_owned(),
                Provenance { state_hash: Some(hash_of(state)), spare: None },
            )));
        }
        Origin::Unknown { is_sealed: false } if subjects.is_empty() => {
            return Ok(Some((state.to_owned(), Provenance::default())));
        }
        _ => {}
    }
    let conn = &mut *core.db.acquire().await?;
    let Some(stored) = shared::seal(core, conn, Some(folded.generation), PURPOSE, state).await? else {
        return Ok(None);
    };
    match &folded.origin {
        Origin::Known(earlier) => subjects.extend(earlier.iter().cloned()),
        Origin::Listed(hash) => {
            let Some((_, spare)) = snapshots::spare(conn, None, stream, fingerprint, *hash).await? else {
                return Ok(None);
            };
            let Ok(spare) = serde_json::from_str::<JointlySealed>(&spare) else {
                // The next load folds the whole stream, and so learns the subjects.
                return Ok(snapshots::delete(conn, &[stream]).await.map(|()| None)?);
            };
            subjects.extend(spare.subjects(&stream.source));
        }
        Origin::Unknown { .. } => return Ok(Some((stored, Provenance::default()))),
    }
    let hash = hash_of(&stored);
    let spare = JointlySealed::seal(core, conn, &subjects, &[PURPOSE, &hash.to_string()], state).await?;
    let spare = spare.as_ref().map(json_text).transpose()?;
    Ok(spare.map(|spare| (stored, Provenance { state_hash: Some(hash), spare: Some(spare) })))
}
