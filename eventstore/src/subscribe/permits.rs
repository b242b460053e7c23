//! Shares the pool's connections out among the subscribers of one loop, and SQLite's write lock with the application.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, MutexGuard, OwnedSemaphorePermit, Semaphore, SemaphorePermit};

use crate::db::{Db, Lease};
use crate::runtime::Core;

/// The longest that the loop keeps a connection from the pool, which checks and replaces only those that it has.
const LONGEST_KEPT: Duration = Duration::from_secs(1);

/// Whether a connection that was taken at `since` may stay out of the pool, which saves two round trips.
/// Behind a pooler, others may be waiting unseen.
pub(super) fn may_keep_connection(core: &Core, since: Instant) -> bool {
    !core.pacing.is_behind_pooler()
        && !core.db.profile.has_one_writer
        && since.elapsed() < LONGEST_KEPT
        && core.db.has_spare_connection()
}

/// The connection that the loop polls on, while its polls follow each other closely.
pub(super) struct KeptConnection {
    lease: Option<Lease>,
    since: Instant,
}

impl KeptConnection {
    pub(super) fn new() -> Self {
        Self { lease: None, since: Instant::now() }
    }

    pub(super) async fn take(&mut self, core: &Core) -> sqlx::Result<Lease> {
        if let Some(lease) = self.lease.take() {
            return Ok(lease);
        }
        self.since = Instant::now();
        Ok(core.db.acquire_guarded().await?.0)
    }

    pub(super) fn keep(&mut self, core: &Core, lease: Lease) {
        if may_keep_connection(core, self.since) { self.lease = Some(lease) } else { lease.release() }
    }

    pub(super) fn release(&mut self) {
        self.lease.take().into_iter().for_each(Lease::release);
    }
}

struct Shared {
    /// All batches together leave the application part of its pool.
    total: Semaphore,
    /// For a subscriber's second and further batches. They leave room for the others' first.
    extra: Semaphore,
    /// One lane at a time holds a second page, which bounds the memory.
    read_ahead: Arc<Semaphore>,
    batches: AtomicU32,
    /// Where there is one writer, the loop's transactions queue here. In the database they would sleep and poll.
    write_lock: Option<Mutex<WriteLockPauses>>,
    /// Each reactor that is in that queue has a clone.
    queued_reactors: Arc<()>,
}

/// One subscriber's share.
pub(super) struct ConnectionPermits {
    first: Semaphore,
    shared: Arc<Shared>,
}

impl ConnectionPermits {
    pub(super) fn share_out(db: &Db, subscribers: usize) -> Vec<Arc<Self>> {
        let pool = db.max_connections as usize;
        let total = if db.profile.has_one_writer {
            1
        } else {
            pool.saturating_sub((pool / 4).max(1)).clamp(1, Semaphore::MAX_PERMITS)
        };
        let extra = total - 1 - subscribers.saturating_sub(1).min(total / 2);
        let shared = Arc::new(Shared {
            total: Semaphore::new(total),
            extra: Semaphore::new(extra),
            read_ahead: Arc::new(Semaphore::new(1)),
            batches: AtomicU32::new(0),
            write_lock: db.profile.has_one_writer.then(Mutex::default),
            queued_reactors: Arc::default(),
        });
        (0..subscribers)
            .map(|_| Arc::new(Self { first: Semaphore::new(1), shared: Arc::clone(&shared) }))
            .collect()
    }

    /// Waits its turn. The semaphores are never closed, so both permits are always there.
    pub(super) async fn acquire(&self) -> [Option<SemaphorePermit<'_>>; 2] {
        let own = tokio::select! {
            biased;
            first = self.first.acquire() => first,
            extra = self.shared.extra.acquire() => extra,
        };
        [own.ok(), self.shared.total.acquire().await.ok()]
    }

    /// `None` where writers do not wait for each other.
    pub(super) async fn queue_to_write(&self) -> Option<MutexGuard<'_, WriteLockPauses>> {
        Some(self.shared.write_lock.as_ref()?.lock().await)
    }

    /// The same, and a batch under way ends early for it.
    pub(super) async fn queue_reactor_to_write(&self) -> Option<MutexGuard<'_, WriteLockPauses>> {
        let _queued: Arc<()> = Arc::clone(&self.shared.queued_reactors);
        self.queue_to_write().await
    }

    pub(super) fn has_queued_reactor(&self) -> bool {
        Arc::strong_count(&self.shared.queued_reactors) > 1
    }

    pub(super) fn try_acquire_extra(&self) -> Option<[SemaphorePermit<'_>; 2]> {
        Some([self.shared.extra.try_acquire().ok()?, self.shared.total.try_acquire().ok()?])
    }

    /// Whether no lane of the loop can be waiting for a permit.
    pub(super) fn has_spare(&self) -> bool {
        self.shared.extra.available_permits() > 0 && self.shared.total.available_permits() > 0
    }

    pub(super) fn try_to_read_ahead(&self) -> Option<OwnedSemaphorePermit> {
        Arc::clone(&self.shared.read_ahead).try_acquire_owned().ok().filter(|_| self.has_spare())
    }

    /// How long the next batch's handlers may wait for a lock, in thousandths of the server's deadlock time-out.
    /// It varies, so that of two batches that wait for each other only one gives way. An event that is alone
    /// in its batch holds little, and may wait longer.
    pub(super) fn lock_wait(&self, is_alone: bool) -> u32 {
        let step = self.shared.batches.fetch_add(1, Ordering::Relaxed) % 3;
        if is_alone { 250 + 150 * step } else { 50 + 75 * step }
    }
}

/// SQLite's waiting writers poll for the lock, so they only get it if it is left free for a while.
#[derive(Default)]
pub(super) struct WriteLockPauses {
    owed: Duration,
}

impl WriteLockPauses {
    /// After a transaction that took `held`.
    pub(super) async fn make_way(&mut self, core: &Core, held: Duration) {
        self.owed += (held / 6).min(Duration::from_millis(100));
        // Timers are too coarse for the share of one short batch, so the shares add up.
        if self.owed >= Duration::from_millis(4) {
            tokio::time::sleep(std::mem::take(&mut self.owed).mul_f64(0.5 + fastrand::f64())).await;
        }
        let deadline = Instant::now() + Duration::from_millis(25);
        while core.signals.has_waiting_writer() && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}
