//! One call of a handler, and what to make of the way that it ended.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use tracing::Instrument;

use super::{Batch, Halt, Progress, halt};
use crate::db::Conn;
use crate::db::faults::{self, Fault};
use crate::store::{Recorded, trace_context};
use crate::subscribe::handler::{Call, Handlers};
use crate::subscribe::recovery::Kind;

impl Batch<'_> {
    pub(super) async fn call(
        &self,
        handlers: &dyn Handlers,
        handler: usize,
        conn: &mut Conn,
        events: &[Recorded],
        progress: &Progress,
        timer: &metrics::Histogram,
    ) -> Result<(), Halt> {
        let (Some(first), Some(event)) = (events.first(), events.last()) else { return Ok(()) };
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
        let attempt = self.stall_at(first).map_or(0, |stall| stall.attempts) + 1;
        let call = Call {
            handler,
            core: self.core,
            conn: &mut *conn,
            event,
            events,
            is_replaying: self.is_replaying(progress),
            attempt,
        };
        let (timeout, started) = (self.subscription.policy.timeout, Instant::now());
        let guarded = AssertUnwindSafe(handlers.call(call)).catch_unwind().instrument(span);
        let outcome = tokio::time::timeout(timeout, guarded).await;
        timer.record(started.elapsed());

        let is_own = events.len() == 1;
        Err(match outcome {
            Ok(Ok(Ok(()))) if conn.has_transaction() => return Ok(()),
            // sqlx rolls back twice for a cancelled savepoint. Later handlers would write outside the batch.
            Ok(Ok(Ok(()))) => {
                let reason = "the handler ended its transaction; do not cancel a savepoint's `begin`, by a time-out or `select!`";
                halt(progress, is_own, Kind::Handler, reason.to_owned())
            }
            Ok(Ok(Err(error))) => {
                let fault = faults::find(&*error.cause);
                let kind = match fault {
                    Some(Fault::Contention) => Kind::Database,
                    _ if events.iter().any(Recorded::was_too_new) => Kind::TooNew,
                    _ if error.is_permanent => Kind::Permanent,
                    _ => Kind::Handler,
                };
                halt(progress, is_own && fault != Some(Fault::AlreadyAborted), kind, error.to_string())
            }
            Ok(Err(panic)) => halt(
                progress,
                is_own,
                Kind::Handler,
                format!("the handler panicked: {}", panic_text(&*panic)),
            ),
            Err(_) => halt(progress, is_own, Kind::Handler, timed_out(timeout)),
        })
    }
}

fn timed_out(timeout: Duration) -> String {
    format!("the handler timed out after {timeout:?}; make it quicker, or raise `timeout` on the builder")
}

fn panic_text(panic: &(dyn Any + Send)) -> &str {
    let text = panic.downcast_ref::<&str>().copied();
    text.or_else(|| panic.downcast_ref::<String>().map(String::as_str)).unwrap_or("no message")
}
