//! Deleting events that nobody needs any more.

use std::fmt;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use serde::Serialize;

use super::Admin;
use crate::db::prune::{self, Candidate};
use crate::db::subscribers::RELAY;
use crate::db::{
    Conn, Purpose, StreamKey, faults, imports, incidents, lanes, log, pruned_records, subscribers,
};
use crate::runtime::clock;
use crate::streams::limits;
use crate::text::suggest;
use crate::{Error, Result};

const BATCH: u32 = 1000;
/// How many positions one transaction looks through.
const SCAN: i64 = 20_000;

/// What a pruning did.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Pruned {
    /// How many events were deleted; in a dry run, how many would be.
    pub deleted: u64,
    /// How many were old enough, and were kept because their stream waits for a subscriber, or has a timer with `unless`.
    pub kept_for_waiting_streams: u64,
    /// The subscriber whose progress stopped the pruning, if one did.
    pub held_back_by: Option<String>,
}

/// A pruning that has not happened yet. Await it.
#[must_use = "nothing is pruned until this is awaited"]
pub struct Prune<'a> {
    admin: &'a Admin,
    stream_type: &'a str,
    older_than: Duration,
    dry_run: bool,
    on_progress: Box<dyn FnMut(&Pruned) + Send + 'a>,
}

impl Admin {
    /// Deletes the events of one stream type that are older than `older_than` and that every
    /// subscriber and the relay are done with. For stores that serve as an outbox only: a pruned
    /// stream cannot be loaded, and a pruned range cannot be replayed or sent again.
    pub fn prune<'a>(&'a self, stream_type: &'a str, older_than: Duration) -> Prune<'a> {
        Prune { admin: self, stream_type, older_than, dry_run: false, on_progress: Box::new(|_| ()) }
    }
}

impl<'a> Prune<'a> {
    /// Only counts.
    pub fn dry_run(self) -> Self {
        Self { dry_run: true, ..self }
    }

    /// Calls `report` after each batch with the totals so far.
    pub fn on_progress(self, report: impl FnMut(&Pruned) + Send + 'a) -> Self {
        Self { on_progress: Box::new(report), ..self }
    }

    async fn run(mut self) -> Result<Pruned> {
        let core = &self.admin.core;
        limits::check_id("stream type", self.stream_type).map_err(Error::InvalidInput)?;
        if self.stream_type == crate::personal::erased::ERASURES {
            return Err(Error::InvalidInput(
                "erasures are never pruned, since a service that was down still needs them".to_owned(),
            ));
        }
        let mut conn = core.db.acquire().await?;
        let start = prune::progress(&mut *conn, self.stream_type).await?;
        if start == 0 && !core.normalizer.registry.streams().contains(&self.stream_type) {
            let known = prune::stream_types(&mut *conn).await?;
            if !known.iter().any(|known| known == self.stream_type) {
                let hint = suggest(self.stream_type, known.iter().map(String::as_str));
                return Err(Error::NotFound(format!(
                    "there are no streams of type {:?}. {hint}",
                    self.stream_type
                )));
            }
        }
        let head = log::sequence_all(&mut *conn).await?;
        drop(conn);

        let pass = Pass {
            admin: self.admin,
            stream_type: self.stream_type,
            before: core.now() - clock::micros(self.older_than),
            head,
            dry_run: self.dry_run,
        };
        let (mut total, mut after) = (Pruned::default(), Some(start));
        while let Some(position) = after {
            let started = Instant::now();
            let (part, next) = faults::retry_when_busy(|| pass.batch(position)).await?;
            total.deleted += part.deleted;
            total.kept_for_waiting_streams += part.kept_for_waiting_streams;
            (total.held_back_by, after) = (part.held_back_by, next);
            (self.on_progress)(&total);
            if core.db.profile.has_one_writer && next.is_some() {
                // Leaves the one write lock to the application for a while.
                tokio::time::sleep(started.elapsed() / 2).await;
            }
        }
        if !self.dry_run {
            while faults::retry_when_busy(|| pass.forget_ids()).await? == u64::from(BATCH) {}
            while faults::retry_when_busy(|| pass.forget_records()).await? {}
            let mut after = Some(StreamKey::new(self.stream_type, ""));
            while let Some(stream) = after {
                after = faults::retry_when_busy(|| pass.merge_branches(&stream)).await?;
            }
        }
        Ok(total)
    }
}

struct Pass<'a> {
    admin: &'a Admin,
    stream_type: &'a str,
    before: i64,
    head: i64,
    dry_run: bool,
}

impl Pass<'_> {
    /// Also gives the position to go on after, if there is more.
    async fn batch(&self, after: i64) -> Result<(Pruned, Option<i64>)> {
        let mut conn = self.admin.core.db.acquire().await?;
        let mut tx = conn.begin(Purpose::Maintenance).await?;
        // A replay must not move a subscriber back between the look at its progress and the deletion.
        subscribers::lock_all(&mut *tx).await?;
        prune::yield_to_appends(&mut *tx).await?;
        let slowest = self.slowest(&mut *tx).await?;

        let through = self.head.min(after + SCAN);
        let candidates = prune::candidates(&mut *tx, self.stream_type, after, through, BATCH).await?;
        // Stopping at the first event that must stay leaves every stream without a gap.
        let is_needed =
            |event: &Candidate| slowest.as_ref().is_some_and(|(position, _)| event.position > *position);
        // Another service's wrong clock must not stop it for ever. Such an event goes with the next of its stream.
        let now = self.admin.core.now();
        let is_young = |event: &Candidate| (self.before..=now).contains(&event.recorded_at);
        let stop = candidates.iter().position(|event| is_young(event) || is_needed(event));
        let is_old = |event: &&Candidate| event.recorded_at < self.before;
        let (kept, doomed): (Vec<&Candidate>, Vec<&Candidate>) = candidates
            [..stop.unwrap_or(candidates.len())]
            .iter()
            .filter(is_old)
            .partition(|event| event.is_owed);
        let deleted = if self.dry_run || doomed.is_empty() {
            doomed.len() as u64
        } else {
            prune::delete(&mut *tx, &doomed).await?
        };
        if !self.dry_run {
            let first_left = candidates
                .iter()
                .enumerate()
                .find(|(index, event)| Some(*index) == stop || event.is_owed || !is_old(event));
            let looked_through = candidates
                .last()
                .filter(|_| candidates.len() == BATCH as usize)
                .map_or(through, |last| last.position);
            let cleared = first_left.map_or(looked_through, |(_, event)| event.position - 1);
            prune::advance(&mut *tx, self.stream_type, after, cleared).await?;
        }
        tx.commit().await?;

        let is_held_back = stop.is_some_and(|index| !is_young(&candidates[index]));
        let next = match candidates.last() {
            _ if stop.is_some() => None,
            Some(last) if candidates.len() == BATCH as usize => Some(last.position),
            _ => Some(through).filter(|through| *through < self.head),
        };
        let held_back_by = slowest.filter(|_| is_held_back).map(|(_, name)| name);
        Ok((Pruned { deleted, kept_for_waiting_streams: kept.len() as u64, held_back_by }, next))
    }

    async fn forget_ids(&self) -> Result<u64> {
        let mut conn = self.admin.core.db.acquire().await?;
        let mut tx = conn.begin(Purpose::Maintenance).await?;
        let count = prune::forget_expired_ids(&mut *tx, self.admin.core.now(), BATCH).await?;
        tx.commit().await?;
        Ok(count)
    }

    /// Gives whether there may be more.
    async fn forget_records(&self) -> Result<bool> {
        let mut conn = self.admin.core.db.acquire().await?;
        let mut tx = imports::begin(&mut *conn, Purpose::Maintenance).await?;
        let has_more = pruned_records::forget(&mut *tx, self.stream_type, self.before, BATCH).await?;
        tx.commit().await?;
        Ok(has_more)
    }

    /// Gives the stream to go on after, if there may be more.
    async fn merge_branches(&self, after: &StreamKey) -> Result<Option<StreamKey>> {
        let mut conn = self.admin.core.db.acquire().await?;
        let mut tx = imports::begin(&mut *conn, Purpose::Maintenance).await?;
        let last = pruned_records::merge_branches(&mut *tx, after, BATCH / 10).await?;
        tx.commit().await?;
        Ok(last)
    }

    /// The lowest position among the subscribers that take this stream type, and whose it is.
    async fn slowest(&self, conn: &mut Conn) -> Result<Option<(i64, String)>> {
        let mut positions = Vec::new();
        for row in
            subscribers::all(conn).await?.into_iter().filter(|row| row.interest.0.covers(self.stream_type))
        {
            let position = lanes::of(conn, &row.key).await?.iter().map(|lane| lane.position).min();
            if row.key == RELAY {
                positions.extend(
                    incidents::republishable_after(conn).await?.map(|after| (after, row.name.clone())),
                );
            }
            positions.push((position.unwrap_or(0), row.name));
        }
        Ok(positions.into_iter().min())
    }
}

impl<'a> IntoFuture for Prune<'a> {
    type Output = Result<Pruned>;
    type IntoFuture = BoxFuture<'a, Result<Pruned>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.run())
    }
}

impl fmt::Debug for Prune<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Prune").field("stream_type", &self.stream_type).finish_non_exhaustive()
    }
}
