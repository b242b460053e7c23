//! Blanking what old events still store in the clear about subjects that have been erased.

use std::collections::{BTreeSet, HashSet};

use serde::Serialize;

use super::Admin;
use super::privacy::drop_old_pages;
use crate::Result;
use crate::db::keys::{self, Subject};
use crate::db::{Conn, StreamKey, remains};
use crate::normalize::wrapping::Wrapping;
use crate::streams::Recorded;
use crate::streams::clear_text::ClearText;
use crate::text::stable_hash;

/// The rest is only counted, which keeps memory flat.
const LISTED: usize = 1000;

/// What [`Admin::blank_erased`] has done.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Blanked {
    /// How many events changed, with timers and held events.
    pub events: u64,
    /// The first 1,000 fields that still have an erased subject's data, since their events do not read without it.
    pub remaining: Vec<String>,
}

/// Stands for the upcasters that a run has known. An erased subject that has this mark has no clear text left.
pub(super) fn mark() -> i64 {
    let versions = Wrapping::linked().plain_versions.iter();
    let names =
        Vec::from_iter(versions.map(|plain| format!("{} {}", plain.family.current.name, plain.version)));
    (stable_hash(names.iter().map(String::as_bytes)) >> 2) as i64 + 1
}

impl Admin {
    /// Empties the plain fields that upcasters wrap in a [`Personal`](crate::Personal) of an erased subject, for good.
    /// Those values read as erased already, but their text is stored until this has run.
    ///
    /// It reads the whole log, and changes one stream at a time, so it can be stopped and run again.
    pub async fn blank_erased(&self) -> Result<Blanked> {
        let (conn, names) = (&mut *self.core.db.acquire().await?, Wrapping::linked().names());
        keys::begin_marking(conn, mark()).await?;
        let (mut sweep, mut scan) = (Sweep::default(), remains::Scan::new(None, &names));
        while let Some((_, rows)) = scan.next(conn).await? {
            for event in Recorded::open_all(&self.core, conn, None, rows, false).await? {
                if !sweep.streams.contains(event.stream())
                    && !ClearText::of_erased(&event).fields().is_empty()
                {
                    sweep.blank(self, conn, event.stream()).await?;
                }
            }
        }
        keys::end_marking(conn, mark(), &Vec::from_iter(sweep.unfinished)).await?;
        self.core.key_counts.forget();
        drop_old_pages(conn).await.map(|()| sweep.outcome)
    }
}

#[derive(Default)]
struct Sweep {
    outcome: Blanked,
    streams: HashSet<StreamKey>,
    /// Those who have fields that cannot be blanked.
    unfinished: BTreeSet<Subject>,
    /// Tells the one incident of this run from those of others.
    incident: Option<String>,
}

impl Sweep {
    async fn blank(&mut self, admin: &Admin, conn: &mut Conn, stream: &StreamKey) -> Result<()> {
        let mut tx = super::blank::begin(conn, stream).await?;
        let changed = admin
            .rewrite(&mut *tx, stream, |event| {
                let found = ClearText::of_erased(event);
                if let Some(wrapped) = event.wrapped().filter(|_| !found.needed.is_empty()) {
                    self.unfinished.extend(wrapped.erased.iter().map(|id| Subject::new(&stream.source, id)));
                    let place = |field| format!("{field} in {}", super::blank::describe(event));
                    let room = LISTED - self.outcome.remaining.len();
                    self.outcome.remaining.extend(found.needed.iter().map(place).take(room));
                }
                found.blank(event.payload())
            })
            .await?;
        if changed.count > 0 {
            let id = self.incident.get_or_insert_with(|| uuid::Uuid::now_v7().to_string());
            admin
                .record_blanking(
                    &mut *tx,
                    id,
                    "the plain fields of erased subjects were blanked in stored events",
                )
                .await?;
        }
        tx.commit().await?;
        self.outcome.events += changed.count;
        self.streams.insert(stream.clone());
        Ok(())
    }
}
