//! One call of a handler, and what to make of the way that it ended.

use std::panic::AssertUnwindSafe;
use std::time::Instant;

use futures_util::FutureExt;
use tracing::Instrument;

use super::handlers::Batch;
use crate::HandlerResult;
use crate::db::faults::{self, Fault};
use crate::db::follow_ups::Listing;
use crate::db::handover::Handover;
use crate::streams::Recorded;
use crate::subscribe::context::CallNotes;
use crate::subscribe::failure::{Failure, Kind};
use crate::subscribe::handler::{Call, Scope, handler_span};
use crate::subscribe::plan::Action;

pub(super) struct Called {
    pub(super) used_connection: bool,
    /// What a successful call has made.
    pub(super) outcome: Result<Vec<Listing>, CallFailure>,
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
        let Some(last) = indexes.last() else {
            return Called { used_connection: false, outcome: Ok(Vec::new()) };
        };
        let span = handler_span(&self.subscription.name, &self.page.events[*last].0, indexes.len());
        for index in indexes.iter().filter(|_| indexes.len() > 1) {
            crate::streams::trace_context::link(&span, self.page.events[*index].0.metadata());
        }
        let notes = CallNotes::new(self.steps[*last].is_repeat, self.methods.is_bulk);
        let (timeout, started) = (self.subscription.policy.timeout, Instant::now());
        let guarded =
            AssertUnwindSafe(self.call_methods(tx, indexes, &notes)).catch_unwind().instrument(span);
        let outcome = tokio::time::timeout(timeout, guarded).await;
        timer.record(started.elapsed());

        let used_connection = notes.used_connection();
        let (failure, cause) = match outcome {
            Ok(Ok(Ok(()))) if !tx.has_ended() => {
                return Called { used_connection, outcome: Ok(notes.state.follow_ups.take_listings()) };
            }
            // sqlx rolls back twice for a cancelled savepoint.
            Ok(Ok(Ok(()))) => (Failure::new(Kind::Handler, ENDED_ITS_TRANSACTION.to_owned()), Cause::Fatal),
            Ok(Ok(Err(error))) => {
                let failure = Failure::of_error(
                    &error,
                    notes.loads.met_newer_data()
                        || indexes.iter().any(|index| self.page.events[*index].0.was_too_new()),
                );
                match faults::find(&*error.cause) {
                    Some(Fault::Contention) => (Failure { kind: Kind::Database, ..failure }, Cause::Fatal),
                    Some(_) => (failure, Cause::Statement),
                    None => (failure, Cause::Own),
                }
            }
            Ok(Err(panic)) => (Failure::of_panic(&*panic), Cause::Own),
            Err(_) => (Failure::of_timeout(timeout), Cause::Fatal),
        };
        let mut exposure = self.page.exposure(indexes);
        if let Some(loaded) = notes.loads.personal_data() {
            let more = exposure.more.get_or_insert_default();
            more.subjects.extend(loaded.subjects);
            more.generation = loaded.generation;
        }
        let failure = Failure { exposure, ..failure };
        let cause = if tx.has_ended() { Cause::Fatal } else { cause };
        Called { used_connection, outcome: Err(CallFailure { failure, cause }) }
    }

    /// One call of one method, unless an event is split. Then its parts succeed or fail together.
    async fn call_methods(
        &self,
        tx: &mut Handover<'_>,
        indexes: &[usize],
        notes: &CallNotes,
    ) -> HandlerResult {
        let mut calls: Vec<(usize, Recorded)> = Vec::with_capacity(indexes.len());
        for (index, step) in indexes.iter().map(|index| (*index, &self.steps[*index])) {
            let Action::Handle(method) = step.action else { continue };
            self.methods.deliver(
                &self.page.events[index].0,
                (method, step.was_open),
                &self.subscription.interest,
                &mut calls,
            )?;
        }
        let (methods, events): (Vec<usize>, Vec<Recorded>) = calls.into_iter().unzip();
        let size = if self.methods.is_bulk { events.len().max(1) } else { 1 };
        for (handler, events) in methods.into_iter().zip(events.chunks(size)) {
            // Past the end of its transaction, a part would write outside the batch.
            let (Some(event), false) = (events.last(), tx.has_ended()) else { break };
            let scope = Scope::Batch {
                core: self.core,
                key: self.key,
                conn: tx.conn(),
                is_replaying: self.steps[indexes[0]].is_repeat,
                attempt: self.page.waiting_at(indexes[0]).map_or(0, |entry| entry.attempts) + 1,
                notes,
            };
            self.handlers.call(Call { handler, event, events, scope }).await?;
        }
        Ok(())
    }
}

const ENDED_ITS_TRANSACTION: &str = "the handler ended its transaction; do not commit or roll back, nor cancel a savepoint's `begin` by a time-out or `select!`";
