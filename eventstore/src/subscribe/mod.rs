//! The subscriber engine: batches, lanes, reactors, retry, parking, start and end.

mod batcher;
mod context;
mod deaths;
pub(crate) mod dispatch;
pub(crate) mod enroll;
mod error;
mod failure;
pub(crate) mod handler;
mod jobs;
mod lookahead;
mod methods;
mod permits;
mod plan;
mod policy;
mod reactor;
mod read;
mod record;
mod register;
pub(crate) mod run;
mod search;
pub(crate) mod subscription;
mod sweep;
pub(crate) mod upkeep;
mod worker;

pub use context::Context;
pub use error::{HandlerError, HandlerResult};
pub use policy::{Retry, SubscriberSettings};
pub use reactor::ReactorContext;
