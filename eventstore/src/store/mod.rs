//! Append, read, load.

pub(crate) mod append;
pub(crate) mod clock;
mod event_id;
pub(crate) mod limits;
pub(crate) mod load;
pub(crate) mod prepare;
mod read;
mod recorded;
pub(crate) mod signals;
pub(crate) mod trace_context;

use std::sync::Arc;

pub use append::{AnyEvent, Append, Appended};
pub use clock::Clock;
pub use event_id::EventId;
pub use load::{Load, Loaded};
#[cfg(feature = "cli")]
pub(crate) use read::read_stream;
pub use read::{Read, ReadAll};
pub use recorded::Recorded;

use crate::Normalizer;
use crate::db::Db;

/// What every part of one store shares.
pub(crate) struct Core {
    pub(crate) db: Db,
    pub(crate) normalizer: Normalizer,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) max_payload_bytes: usize,
    pub(crate) signals: signals::Signals,
}

impl Core {
    pub(crate) fn new(db: Db, normalizer: Normalizer) -> Self {
        Self {
            db,
            normalizer,
            clock: Arc::new(std::time::SystemTime::now),
            max_payload_bytes: limits::DEFAULT_PAYLOAD_BYTES,
            signals: signals::Signals::default(),
        }
    }

    /// The clock's time, as it is stored.
    pub(crate) fn now(&self) -> i64 {
        clock::to_micros(self.clock.now())
    }
}
