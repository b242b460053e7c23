//! Events that are appended when their time comes.

pub(crate) mod fire;
mod schedule;

pub(crate) use schedule::cancel;
pub use schedule::{Schedule, Scheduled};
