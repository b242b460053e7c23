//! What every part of one store shares: its pool, its normalizer, its clock and its signals.

pub(crate) mod backoff;
pub(crate) mod clock;
pub(crate) mod files;
mod inbox_wait;
pub(crate) mod isolation;
mod key_counts;
mod queues;
pub(crate) mod read_only;
pub(crate) mod saves;
pub(crate) mod signals;
pub(crate) mod wakeups;

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

pub(crate) use backoff::Backoff;
pub use clock::Clock;

use crate::Normalizer;
use crate::db::{Db, Schema};

pub(crate) const DEFAULT_PAYLOAD_BYTES: usize = 1 << 20;

pub(crate) struct Core {
    /// For work that outlasts the call which starts it.
    pub(crate) itself: Weak<Core>,
    pub(crate) db: Db,
    pub(crate) normalizer: Normalizer,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) max_payload_bytes: usize,
    /// The PostgreSQL schema in which the user wants the store.
    pub(crate) schema: Option<String>,
    /// Where `open` found the store.
    pub(crate) found_in: OnceLock<Schema>,
    /// Set if `open` met a replica, and could not prepare for writing.
    pub(crate) read_only: OnceLock<read_only::ReadOnly>,
    pub(crate) signals: signals::Signals,
    pub(crate) isolation: isolation::Isolation,
    /// The first wraps new keys, and any unwraps.
    pub(crate) master_keys: Vec<[u8; 32]>,
    pub(crate) key_counts: key_counts::LastKeyCounts,
    pub(crate) idempotency_window: Duration,
    pub(crate) inbox_wait: inbox_wait::InboxWait,
    pub(crate) saves: saves::Saves,
    pub(crate) command_queues: queues::Queues,
    pub(crate) pacing: wakeups::Pacing,
}

impl Core {
    pub(crate) fn new(db: Db, normalizer: Normalizer) -> Self {
        Self {
            pacing: wakeups::Pacing { poll: db.profile.poll_interval, listen: true },
            itself: Weak::new(),
            master_keys: Vec::new(),
            key_counts: key_counts::LastKeyCounts::default(),
            idempotency_window: Duration::from_secs(24 * 3600),
            inbox_wait: inbox_wait::InboxWait::default(),
            saves: saves::Saves::default(),
            command_queues: queues::Queues::default(),
            db,
            normalizer,
            clock: Arc::new(std::time::SystemTime::now),
            max_payload_bytes: DEFAULT_PAYLOAD_BYTES,
            schema: None,
            found_in: OnceLock::new(),
            read_only: OnceLock::new(),
            signals: signals::Signals::default(),
            isolation: isolation::Isolation::default(),
        }
    }

    pub(crate) fn into_shared(self) -> Arc<Self> {
        Arc::new_cyclic(|itself| Self { itself: Weak::clone(itself), ..self })
    }

    /// The clock's time, as it is stored.
    pub(crate) fn now(&self) -> i64 {
        clock::to_micros(self.clock.now())
    }
}
