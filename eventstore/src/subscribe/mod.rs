//! The subscriber engine: batches, lanes, retry, parking, start and end.

mod batch;
mod context;
pub(crate) mod dispatch;
mod error;
pub(crate) mod handler;
mod policy;
mod recovery;
mod register;
pub(crate) mod subscription;
mod worker;

pub use context::Context;
pub use error::{HandlerError, HandlerResult};
pub(crate) use policy::Backoff;
pub use policy::{Retry, SubscriberSettings};
