//! Step three of a batch: **run** the plan against the subscriber's target.

mod call;
pub(super) mod handlers;
mod progress;
pub(crate) mod sink;

use std::sync::Arc;

pub(super) use progress::Progress;

use super::failure::Failure;
use super::handler::Handlers;
use super::methods::Methods;
use super::read::Page;
use super::search::{Blame, Setback};

pub(crate) enum Target {
    /// The user's methods. A subscriber's run in the batch's transaction.
    Handlers(Arc<dyn Handlers>, Arc<Methods>),
    /// Something outside the database.
    #[cfg_attr(not(feature = "rabbitmq"), expect(dead_code))]
    Sink(Arc<dyn sink::Sink>),
}

impl Target {
    pub(super) fn method_for(&self, name: &str) -> Option<usize> {
        match self {
            Self::Handlers(_, methods) => methods.for_stored(name),
            Self::Sink(_) => Some(0),
        }
    }

    pub(super) fn needs_previous_ids(&self) -> bool {
        matches!(self, Self::Sink(_))
    }
}

/// Why a batch stores nothing.
pub(super) enum Halt {
    Failed(Setback),
    /// One of the library's own statements failed after handlers had run.
    Unexplained(Setback),
    /// No event is to blame. With how many were offered.
    SinkUnavailable(String, u32),
}

impl Progress<'_> {
    /// For a failure of the events up to the one with index `last`.
    pub(super) fn setback(&self, page: &Page, last: usize, blame: Blame, failure: Failure) -> Setback {
        let earlier = self.failures.iter().map(|(index, failure)| (page.position(*index), failure.clone()));
        Setback { failure, blame, span: last as u32 + 1, earlier: earlier.collect() }
    }

    /// For a failure that no call reported. `None` if there was no call.
    /// The failures so far are forgotten, since they may have had the same cause.
    pub(super) fn unexplained(&self, page: &Page, failure: Failure) -> Option<Setback> {
        let (count, last) = self.called?;
        let blame = if count == 1 { Blame::Certain(page.position(last)) } else { Blame::Unknown };
        Some(Setback { failure, blame, span: last as u32 + 1, earlier: Vec::new() })
    }
}
