//! The trait that `#[aggregate]` implements.

use crate::registry::{Erased, HandlerEntry};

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

    /// Calls the method at `handler` in `HANDLERS`.
    #[doc(hidden)]
    fn apply_erased(&mut self, handler: usize, event: Erased) -> serde_json::Result<()>;
}
