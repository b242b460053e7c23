//! Append, read, follow, load.

pub(crate) mod append;
pub(crate) mod clear_text;
mod event_id;
mod follow;
pub(crate) mod follow_ups;
pub(crate) mod handling;
pub(crate) mod idempotency;
pub(crate) mod limits;
pub(crate) mod load;
pub(crate) mod metadata;
pub(crate) mod read;
mod read_all;
mod recorded;
pub(crate) mod snapshot;
pub(crate) mod trace_context;
pub(crate) mod trail;
pub(crate) mod wrapped;
pub(crate) mod write;

pub use append::{AnyEvent, Append, Appended};
pub use event_id::EventId;
pub(crate) use follow::Followers;
pub use load::{Load, Loaded};
pub(crate) use metadata::Metadata;
pub use read::Read;
#[cfg(feature = "cli")]
pub(crate) use read::read_stream;
pub use read_all::ReadAll;
#[cfg(feature = "cli")]
pub(crate) use read_all::{read_log, resume_log};
pub use recorded::Recorded;
