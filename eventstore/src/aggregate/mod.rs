//! The trait that `#[aggregate]` implements.

pub(crate) mod compare;
#[cfg(feature = "_store")]
mod fingerprint;
pub(crate) mod snapshots;

use snapshots::Snapshots;

use crate::Result;
use crate::registry::{HandlerEntry, StoredEvent};

/// State that is folded from one stream. Implemented by [`#[aggregate]`](macro@crate::aggregate) only.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an aggregate",
    label = "put `#[aggregate(stream = \"..\")]` on an impl block of this type"
)]
pub trait Aggregate: Default {
    /// The stream type that it is folded from.
    const STREAM: &'static str;

    #[doc(hidden)]
    const HANDLERS: &'static [HandlerEntry];

    /// Calls the method that takes the event, if there is one.
    #[doc(hidden)]
    fn apply_stored(&mut self, event: &impl StoredEvent) -> Result<()>;

    /// `None` without `snapshot_every`.
    #[doc(hidden)]
    fn snapshots() -> Option<Snapshots<Self>> {
        None
    }
}
