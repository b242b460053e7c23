//! What every part of one store shares: its pool, its normalizer, its clock and its signals.

pub(crate) mod clock;
pub(crate) mod signals;

use std::sync::{Arc, OnceLock};

pub use clock::Clock;

use crate::Normalizer;
use crate::db::{Db, Schema};

pub(crate) const DEFAULT_PAYLOAD_BYTES: usize = 1 << 20;

pub(crate) struct Core {
    pub(crate) db: Db,
    pub(crate) normalizer: Normalizer,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) max_payload_bytes: usize,
    /// The PostgreSQL schema in which the user wants the store.
    pub(crate) schema: Option<String>,
    /// Where `open` found the store.
    pub(crate) found_in: OnceLock<Schema>,
    pub(crate) signals: signals::Signals,
}

impl Core {
    pub(crate) fn new(db: Db, normalizer: Normalizer) -> Self {
        Self {
            db,
            normalizer,
            clock: Arc::new(std::time::SystemTime::now),
            max_payload_bytes: DEFAULT_PAYLOAD_BYTES,
            schema: None,
            found_in: OnceLock::new(),
            signals: signals::Signals::default(),
        }
    }

    /// The clock's time, as it is stored.
    pub(crate) fn now(&self) -> i64 {
        clock::to_micros(self.clock.now())
    }
}
