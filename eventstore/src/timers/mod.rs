//! Events that are appended when their time comes.

mod cancel;
pub(crate) mod fire;
mod schedule;

pub(crate) use cancel::{cancel, cancel_for_handler};
pub use schedule::{Schedule, Scheduled};
