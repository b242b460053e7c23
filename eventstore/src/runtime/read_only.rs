//! Stores that were opened on a replica, and may only read.

use super::Core;
use crate::{Error, Result};

/// Why `open` could not do all that a store needs before it writes.
#[derive(Clone, Copy, Debug)]
pub(crate) enum ReadOnly {
    /// The server refused to record this release. Older programs would pass over the events that it adds.
    Unrecorded,
    /// Logical replication was filling the tables.
    Subscribed,
}

impl ReadOnly {
    pub(crate) fn explain(self) -> &'static str {
        match self {
            Self::Unrecorded => {
                "this store only reads, since it was opened on a replica that had no record of this release; \
                 to write or to run the loop, open it again on the primary"
            }
            Self::Subscribed => {
                "this store only reads, since logical replication was filling its tables when it was opened; \
                 to write or to run the loop, run `drop subscription` and open it again"
            }
        }
    }
}

impl Core {
    pub(crate) fn require_writable(&self) -> Result<()> {
        self.read_only.get().map_or(Ok(()), |reason| Err(Error::Configuration(reason.explain().to_owned())))
    }
}
