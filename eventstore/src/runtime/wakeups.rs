//! When to look for new events: soon after any sign of life, then ever more slowly.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;

use super::signals::NOTIFY_GAP;
use super::{Backoff, Core};
use crate::db::Db;

/// A busy loop pauses this long for each event that its last look has found, and no longer than the second in all.
const GATHERING: [Duration; 2] = [Duration::from_micros(500), Duration::from_millis(10)];

#[derive(Clone, Copy)]
pub(crate) struct Pacing {
    /// The longest time between two looks.
    pub(crate) poll: Duration,
    pub(crate) listen: bool,
}

impl Pacing {
    /// Turning `LISTEN` off is how a pooler is declared.
    pub(crate) fn is_behind_pooler(self) -> bool {
        !self.listen
    }
}

pub(crate) struct Wakeups {
    written: watch::Receiver<()>,
    notified: Arc<Notify>,
    /// Dropping the set ends the listening.
    listener: JoinSet<()>,
    pause: Duration,
    longest_pause: Duration,
    /// The log's highest position at the last look.
    head: Option<i64>,
}

impl Wakeups {
    /// With `may_listen`, it also hears of other processes' events, if the store's pacing allows that.
    pub(crate) fn new(core: &Core, may_listen: bool) -> Self {
        let mut wakeups = Self {
            written: core.signals.written.subscribe(),
            notified: Arc::default(),
            listener: JoinSet::new(),
            pause: NOTIFY_GAP,
            longest_pause: core.pacing.poll,
            head: None,
        };
        if may_listen && core.pacing.listen {
            wakeups.listener.spawn(listen(core.db.clone(), Arc::clone(&wakeups.notified)));
        }
        wakeups
    }

    /// Before a look, which covers what this process has written so far.
    pub(crate) fn looking(&mut self) {
        self.written.mark_unchanged();
    }

    /// After a sign of life.
    pub(crate) fn hurry(&mut self) {
        self.pause = NOTIFY_GAP;
    }

    /// Whether the next look will come within `time`, even if nothing is announced.
    pub(crate) fn looks_within(&self, time: Duration) -> bool {
        self.pause <= time
    }

    /// While events pour in, lets more of them gather, since each look and each batch takes time from the writers.
    /// Gives whether it has waited, and takes that time off `limit`.
    pub(crate) async fn gather(&mut self, head: i64, limit: &mut Duration) -> bool {
        let found = head - self.head.replace(head).unwrap_or(head);
        if found > 0 {
            self.hurry();
        }
        let [for_each, longest] = GATHERING;
        let pause = (for_each * found.clamp(0, 1000) as u32).min(longest).min(self.longest_pause).min(*limit);
        let is_busy = pause > NOTIFY_GAP / 2;
        if is_busy {
            *limit -= pause;
            tokio::time::sleep(pause).await;
        }
        is_busy
    }

    /// Waits for the next look, `limit` at most. Gives whether a commit was announced.
    pub(crate) async fn wait(&mut self, limit: Duration) -> bool {
        let pause = self.pause.min(self.longest_pause).min(limit);
        self.pause = (self.pause * 2).min(Duration::from_secs(3600));
        let soon = async {
            // The write is not committed yet, so looking at once would find nothing.
            if self.written.changed().await.is_ok() {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        let (is_announced, next_pause) = tokio::select! {
            () = self.notified.notified() => (true, NOTIFY_GAP),
            () = soon => (false, Duration::from_millis(1)),
            () = tokio::time::sleep(pause) => return false,
        };
        self.pause = next_pause;
        is_announced
    }
}

/// Notifications only save time, so losing them is no more than a warning.
async fn listen(db: Db, notified: Arc<Notify>) {
    let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(30));
    loop {
        let (wake, started) = (Arc::clone(&notified), Instant::now());
        if let Err(error) = db.listen(Arc::new(move || wake.notify_one())).await {
            tracing::warn!(%error, "not listening for new events; polling until the connection is back");
        }
        if started.elapsed() > Duration::from_secs(30) {
            backoff.reset();
        }
        tokio::time::sleep(backoff.next()).await;
    }
}
