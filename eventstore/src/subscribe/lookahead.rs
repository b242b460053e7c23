//! Rows of the log that a lane has read before their batch, so that it need not wait for them.
//!
//! Small batches share one read. Large ones have the next read on a spare connection while their handlers run.
//! Either way the rows hold only while nothing but the lane's own checkpoint has changed, which its revision tells.
//! They stay encrypted until their batch.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::OwnedSemaphorePermit;
use tokio::task::JoinHandle;

use super::permits::ConnectionPermits;
use super::read::{Extent, Rows, holds_keys, log_rows};
use super::subscription::Subscription;
use crate::Result;
use crate::db::events::EventRow;
use crate::db::faults::within;
use crate::db::lanes::{self, Claim};
use crate::db::reader::Standing;
use crate::db::{Conn, DATABASE_TIMEOUT, Purpose};
use crate::normalize::wrapping::Wrapping;
use crate::personal::envelope;
use crate::runtime::Core;

/// The most rows that smaller batches share. From half of it on, a batch is worth a connection of its own.
const SHARED_READ: u32 = 500;
/// Blanking an event changes no revision, so rows are kept no longer than a batch may last.
const LIFETIME: Duration = Duration::from_millis(250);

type Read = (Rows, Option<i64>);

/// Which lane reads, and with what.
pub(super) struct Reading {
    pub(super) core: Arc<Core>,
    pub(super) subscription: Arc<Subscription>,
    /// The name that the subscriber is stored under.
    pub(super) key: String,
    pub(super) permits: Arc<ConnectionPermits>,
}

/// It lasts no longer than the connection that its batches run on.
#[derive(Default)]
pub(super) struct Lookahead {
    ahead: Option<Ahead>,
    /// How many rows it has given out.
    taken: u32,
    /// When it gave out the last page, and whether the batch before that outlasted rows that were read ahead.
    taken_at: Option<Instant>,
    is_slow: bool,
}

struct Ahead {
    /// What the lane will look like if the batch before these rows commits whole.
    expected: Claim,
    rows: VecDeque<(EventRow, Standing)>,
    through: Option<i64>,
    /// While `rows` are still being read. Dropping the handle lets the task end by itself, and keeps its connection.
    task: Option<JoinHandle<(Result<Option<Read>>, OwnedSemaphorePermit)>>,
    read_at: Instant,
}

impl Ahead {
    fn is_fresh(&self) -> bool {
        self.read_at.elapsed() < LIFETIME
    }

    fn holds_for(&self, claim: &Claim) -> bool {
        let Claim { lane, newest_names, .. } = &self.expected;
        (lane.revision, lane.position, &newest_names.0)
            == (claim.lane.revision, claim.lane.position, &claim.newest_names.0)
    }

    async fn finish_reading(mut self) -> Option<Self> {
        let Some(task) = self.task.take() else { return Some(self) };
        // The batch's own connection reads instead, and reports any trouble that lasts.
        let (read, _permit) =
            tokio::time::timeout(LIFETIME.saturating_sub(self.read_at.elapsed()), task).await.ok()?.ok()?;
        let (rows, through) =
            read.inspect_err(|error| tracing::debug!(%error, "a page was not read ahead")).ok()??;
        Some(Self { rows: rows.into(), through, ..self })
    }
}

impl Lookahead {
    /// After a batch that did more than move the checkpoint to the end of its page.
    pub(super) fn clear(&mut self) {
        *self = Self::default();
    }

    /// If the next page is at hand: the claim that it holds for, and how many rows it has.
    pub(super) fn ready(&self, limit: u32) -> Option<(&Claim, usize)> {
        let Ahead { expected, rows, .. } = self.ahead.as_ref().filter(|ahead| ahead.is_fresh())?;
        let next = || rows.iter().take(limit as usize);
        // Waiting for a key's lock needs more patience than handlers are given.
        let locks_keys = holds_keys(&expected.lane)
            && next().any(|(row, _)| {
                envelope::is_marked(&row.payload) || Wrapping::linked().may_wrap(&row.name, row.version)
            });
        (!rows.is_empty() && !locks_keys).then(|| (expected, next().len()))
    }

    /// The page that [`Self::ready`] has announced, unless the commit in between was slow.
    pub(super) fn take_ready(&mut self, limit: u32) -> Option<(Claim, (Rows, Extent))> {
        let ahead = self.ahead.take().filter(Ahead::is_fresh)?;
        let claim = ahead.expected.clone();
        Some((claim, self.split(ahead, limit)))
    }

    /// The lane's next page of the log.
    pub(super) async fn take(
        &mut self,
        conn: &mut Conn,
        reading: &Reading,
        claim: &Claim,
        limit: u32,
    ) -> Result<(Rows, Extent)> {
        let ahead = match self.ahead.take().filter(|ahead| ahead.holds_for(claim) && ahead.is_fresh()) {
            Some(ahead) => ahead.finish_reading().await,
            None => None,
        };
        let ahead = match ahead {
            Some(ahead) => Ahead { expected: claim.clone(), ..ahead },
            None => {
                // It grows with what has been used, so that slow handlers waste little.
                let (count, read_at) =
                    (limit.max(self.taken.saturating_mul(2).min(SHARED_READ)), Instant::now());
                let (rows, through) =
                    log_rows(conn, &reading.core, (&reading.subscription, &reading.key), claim, count)
                        .await?;
                Ahead { expected: claim.clone(), rows: rows.into(), through, task: None, read_at }
            }
        };
        Ok(self.split(ahead, limit))
    }

    fn split(&mut self, mut ahead: Ahead, limit: u32) -> (Rows, Extent) {
        let page: Rows = ahead.rows.drain(..ahead.rows.len().min(limit as usize)).collect();
        self.taken = self.taken.saturating_add(page.len() as u32);
        self.is_slow = self.taken_at.replace(Instant::now()).is_some_and(|at| at.elapsed() >= LIFETIME);
        let through = ahead.through.filter(|_| ahead.rows.is_empty());
        if let Some(end) = end_of(&page, through).filter(|_| !ahead.rows.is_empty()) {
            self.ahead = Some(Ahead { expected: moved_to(ahead.expected, end), ..ahead });
        }
        (page, Extent::Log(through))
    }

    /// Sets off the reading of the page after this one, if that is worth it and nothing else needs the connection.
    pub(super) fn read_beside(
        &mut self,
        reading: &Arc<Reading>,
        claim: &Claim,
        (page, extent): &(Rows, Extent),
        limit: u32,
    ) {
        let Extent::Log(through) = extent else { return };
        // A lane whose last page did not go through whole, or took long, would most likely read in vain.
        let is_worth_it = |end: &i64| {
            self.ahead.is_none()
                && self.taken as usize > page.len()
                && !self.is_slow
                && limit >= SHARED_READ / 2
                && *end < claim.head
        };
        let Some(end) = end_of(page, *through).filter(is_worth_it) else { return };
        let Some(permit) = reading.permits.try_to_read_ahead() else { return };
        let expected = moved_to(claim.clone(), end);
        let read = read_apart(Arc::clone(reading), claim.clone(), expected.clone(), limit);
        let task = tokio::spawn(async move { (read.await, permit) });
        self.ahead = Some(Ahead {
            expected,
            rows: VecDeque::new(),
            through: None,
            task: Some(task),
            read_at: Instant::now(),
        });
    }
}

fn end_of(page: &Rows, through: Option<i64>) -> Option<i64> {
    through.or_else(|| page.last()?.0.position)
}

fn moved_to(mut claim: Claim, position: i64) -> Claim {
    (claim.lane.position, claim.lane.revision) = (position, claim.lane.revision + 1);
    claim
}

async fn read_apart(reading: Arc<Reading>, present: Claim, next: Claim, limit: u32) -> Result<Option<Read>> {
    let Reading { core, subscription, key, permits } = &*reading;
    let Some(_permit) = permits.try_acquire_extra().filter(|_| core.db.has_spare_connection()) else {
        return Ok(None);
    };
    within(DATABASE_TIMEOUT, async {
        let (mut conn, _) = core.db.acquire_guarded().await?;
        let mut tx = conn.begin(Purpose::Brief).await?;
        let read = match lanes::sees(&mut *tx, key, &present).await? {
            true => Some(log_rows(&mut *tx, core, (subscription, key), &next, limit).await?),
            false => None,
        };
        drop(tx);
        conn.release();
        Ok(read)
    })
    .await
}
