//! Append, read, load.

pub(crate) mod append;
mod event_id;
pub(crate) mod limits;
pub(crate) mod load;
mod read;
mod recorded;
pub(crate) mod trace_context;

pub use append::{AnyEvent, Append, Appended};
pub use event_id::EventId;
pub use load::{Load, Loaded};
pub(crate) use read::Namesake;
#[cfg(feature = "cli")]
pub(crate) use read::read_stream;
pub use read::{Read, ReadAll};
pub use recorded::Recorded;
