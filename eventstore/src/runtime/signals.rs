//! What the appenders and the loop of one store tell each other.

use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::watch;

/// A `NOTIFY` takes a lock on all commits, so a process sends at most one in this time.
/// The loop looks again shortly after each, for the appends that sent none.
pub(crate) const NOTIFY_GAP: Duration = Duration::from_millis(4);

pub(crate) struct Signals {
    /// Changes when this process has written something that the loop should look at soon.
    pub(crate) written: watch::Sender<()>,
    started: Instant,
    /// Microseconds after `started`.
    next_notify: AtomicU64,
    waiting_writers: AtomicUsize,
    head: AtomicI64,
}

impl Default for Signals {
    fn default() -> Self {
        Self {
            written: watch::Sender::new(()),
            started: Instant::now(),
            next_notify: AtomicU64::new(0),
            waiting_writers: AtomicUsize::new(0),
            head: AtomicI64::new(0),
        }
    }
}

impl Signals {
    pub(crate) fn poke(&self) {
        // It fails only when no loop runs.
        self.written.send(()).unwrap_or_default();
    }

    pub(crate) fn may_notify(&self) -> bool {
        let now = self.started.elapsed().as_micros() as u64;
        let advance = |next: u64| (next <= now).then_some(now + NOTIFY_GAP.as_micros() as u64);
        self.next_notify.fetch_update(Ordering::Relaxed, Ordering::Relaxed, advance).is_ok()
    }

    pub(crate) fn note_head(&self, head: i64) {
        self.head.store(head, Ordering::Relaxed);
    }

    /// The log's highest position at the loop's last look. It is only a hint that there may be work.
    pub(crate) fn head(&self) -> i64 {
        self.head.load(Ordering::Relaxed)
    }

    /// While the guard lives, the loop makes way for a writer that wants SQLite's one write lock.
    pub(crate) fn wait_to_write(&self) -> WaitingWriter<'_> {
        self.waiting_writers.fetch_add(1, Ordering::Relaxed);
        WaitingWriter(self)
    }

    pub(crate) fn has_waiting_writer(&self) -> bool {
        self.waiting_writers.load(Ordering::Relaxed) > 0
    }
}

pub(crate) struct WaitingWriter<'a>(&'a Signals);

impl Drop for WaitingWriter<'_> {
    fn drop(&mut self) {
        self.0.waiting_writers.fetch_sub(1, Ordering::Relaxed);
    }
}
