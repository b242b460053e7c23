//! Events that are appended when their time comes.

mod cancel;
pub(crate) mod fire;
mod imports;
pub(crate) mod names;
mod schedule;
mod unless;

pub(crate) use cancel::{cancel, cancel_for_handler};
pub use schedule::{Schedule, Scheduled};
