//! One call of a handler, and what to make of the way that it ended.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tracing::Instrument;

use super::handlers::Batch;
use crate::db::faults::{self, Fault};
use crate::db::handover::Handover;
use crate::streams::{Recorded, trace_context};
use crate::subscribe::context::CallNotes;
use crate::subscribe::failure::{Failure, Kind};
use crate::subscribe::handler::Call;
use crate::subscribe::plan::Action;

pub(super) struct Called {
    pub(super) used_connection: bool,
    pub(super) outcome: Result<(), CallFailure>,
}

pub(super) struct CallFailure {
    pub(super) failure: Failure,
    pub(super) cause: Cause,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Cause {
    /// The handler's own error or panic.
    Own,
    /// A statement failed, which an earlier handler may have brought about.
    Statement,
    /// The transaction cannot go on: it has ended, must give up its locks, or may still be running a statement.
    Fatal,
}

impl Batch<'_> {
    pub(super) async fn call(
        &self,
        tx: &mut Handover<'_>,
        indexes: &[usize],
        timer: &metrics::Histogram,
    ) -> Called {
        let events: Vec<Recorded> = indexes.iter().map(|index| self.page.events[*index].0.clone()).collect();
        let first = indexes.first().map(|index| (*index, &self.steps[*index]));
        let (Some((index, step)), Some(event)) = (first, events.last()) else {
            return Called { used_connection: false, outcome: Ok(()) };
        };
        let span = tracing::info_span!(
            "eventstore.handle",
            subscriber = self.subscription.name,
            event = ?event.name(),
            event_id = ?event.row().event_id,
            stream_id = ?event.stream_id(),
            sequence = event.sequence(),
            count = events.len(),
        );
        trace_context::adopt(&span, event.metadata());
        let notes = CallNotes::default();
        let call = Call {
            handler: if let Action::Handle(method) = step.action { method } else { 0 },
            core: self.core,
            conn: tx.conn(),
            event,
            events: &events,
            is_replaying: step.is_repeat,
            attempt: self.page.waiting_at(index).map_or(0, |entry| entry.attempts) + 1,
            notes: &notes,
        };
        let (timeout, started) = (self.subscription.policy.timeout, Instant::now());
        let guarded = AssertUnwindSafe(self.handlers.call(call)).catch_unwind().instrument(span);
        let outcome = tokio::time::timeout(timeout, guarded).await;
        timer.record(started.elapsed());

        let used_connection = notes.used_connection();
        let (kind, reason, cause) = match outcome {
            Ok(Ok(Ok(()))) if !tx.has_ended() => return Called { used_connection, outcome: Ok(()) },
            // sqlx rolls back twice for a cancelled savepoint.
            Ok(Ok(Ok(()))) => (Kind::Handler, ENDED_ITS_TRANSACTION.to_owned(), Cause::Fatal),
            Ok(Ok(Err(error))) => {
                let fault = faults::find(&*error.cause);
                let kind = match fault {
                    Some(Fault::Contention) => Kind::Database,
                    _ if notes.met_newer_data() || events.iter().any(Recorded::was_too_new) => Kind::TooNew,
                    _ if error.is_permanent => Kind::Permanent,
                    _ => Kind::Handler,
                };
                let cause = if fault.is_some() { Cause::Statement } else { Cause::Own };
                (kind, error.to_string(), if kind == Kind::Database { Cause::Fatal } else { cause })
            }
            Ok(Err(panic)) => {
                (Kind::Handler, format!("the handler panicked: {}", panic_text(&*panic)), Cause::Own)
            }
            Err(_) => (Kind::Handler, timed_out(timeout), Cause::Fatal),
        };
        let cause = if tx.has_ended() { Cause::Fatal } else { cause };
        Called { used_connection, outcome: Err(CallFailure { failure: Failure { kind, reason }, cause }) }
    }
}

const ENDED_ITS_TRANSACTION: &str = "the handler ended its transaction; do not commit or roll back, nor cancel a savepoint's `begin` by a time-out or `select!`";

fn timed_out(timeout: Duration) -> String {
    format!("the handler timed out after {timeout:?}; make it quicker, or raise `timeout` on the builder")
}

fn panic_text(panic: &(dyn Any + Send)) -> &str {
    let text = panic.downcast_ref::<&str>().copied();
    text.or_else(|| panic.downcast_ref::<String>().map(String::as_str)).unwrap_or("no message")
}
