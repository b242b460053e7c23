//! Running a batch's handlers in its transaction.

use super::call::{CallFailure, Cause};
use super::{Halt, Progress};
use crate::db::DATABASE_TIMEOUT;
use crate::db::faults::{Fault, within};
use crate::db::handover::{Handover, Return};
use crate::runtime::Core;
use crate::subscribe::failure::{Failure, Kind};
use crate::subscribe::handler::Handlers;
use crate::subscribe::methods::Methods;
use crate::subscribe::plan::Step;
use crate::subscribe::read::Page;
use crate::subscribe::search::{Blame, Search};
use crate::subscribe::subscription::Subscription;
use crate::{Error, Result};

/// Past 64 subtransactions in one transaction, PostgreSQL slows every other session down.
const MOST_SAVEPOINTS: u32 = 60;

pub(in crate::subscribe) struct Batch<'a> {
    pub(in crate::subscribe) core: &'a Core,
    pub(in crate::subscribe) subscription: &'a Subscription,
    /// The name that it is stored under.
    pub(in crate::subscribe) key: &'a str,
    pub(in crate::subscribe) handlers: &'a dyn Handlers,
    pub(in crate::subscribe) methods: &'a Methods,
    pub(in crate::subscribe) page: &'a Page,
    pub(in crate::subscribe) steps: &'a [Step<'a>],
}

impl<'a> Batch<'a> {
    /// Calls the handlers, until `should_end` says that the batch has gone on long enough.
    /// The outer error is one of the library's own statements, for which no event is to blame.
    pub(in crate::subscribe) async fn run(
        &self,
        mut tx: Handover<'_>,
        search: &Search,
        should_end: impl Fn() -> bool,
    ) -> Result<Result<(Progress<'a>, Return), Halt>> {
        let timer =
            metrics::histogram!("eventstore_handler_seconds", "subscriber" => self.subscription.name.clone());
        let mut progress = Progress::new(self.steps, if self.methods.is_bulk { usize::MAX } else { 1 });
        // `has_writes` is about the calls since the last savepoint or check.
        let (mut savepoints, mut has_writes, mut follows_writes) = (0, false, false);
        while let call @ [first, ..] = &progress.next_call(true)[..] {
            let has_got_somewhere = progress.handled > 0 || !progress.failures.is_empty();
            if has_got_somewhere && (should_end() || savepoints >= MOST_SAVEPOINTS) {
                break;
            }
            let is_protected = savepoints > 0
                || !progress.failures.is_empty()
                || search.wants_savepoint(self.page.position(*first));
            let readied = if is_protected && (savepoints == 0 || has_writes) {
                savepoints += 1;
                within(DATABASE_TIMEOUT, async { Ok(tx.savepoint().await?) }).await
            } else if has_writes {
                within(DATABASE_TIMEOUT, async { Ok(tx.check().await?) }).await
            } else {
                Ok(())
            };
            if let Err(error) = readied {
                return blame_handlers(&progress, self.page, error).map(Err);
            }

            let called = self.call(&mut tx, call, &timer).await;
            has_writes = called.used_connection && called.outcome.is_ok();
            let CallFailure { failure, cause } = match called.outcome {
                Ok(follow_ups) => {
                    follows_writes |= has_writes;
                    progress.succeeded(call);
                    progress.follow_ups.extend(follow_ups);
                    continue;
                }
                Err(failure) => failure,
            };
            let is_single = call.len() == 1;
            let is_undone = match cause {
                Cause::Fatal => false,
                _ if is_single && !called.used_connection => true,
                // If this fails the transaction is lost, and the rollback of the batch finds out why.
                _ => {
                    is_protected
                        && within(DATABASE_TIMEOUT, async { Ok(tx.roll_back_to_savepoint().await?) })
                            .await
                            .is_ok()
                }
            };
            if is_undone {
                progress.failed(call, failure);
                continue;
            }
            // The handler may have turned a statement's error into text, or panicked on it.
            let is_suspect = cause == Cause::Own && follows_writes && !is_protected;
            let is_broken =
                is_suspect && within(DATABASE_TIMEOUT, async { Ok(tx.probe().await?) }).await.is_err();
            let blame = match if is_broken { Cause::Statement } else { cause } {
                Cause::Statement if follows_writes && !is_protected => {
                    Blame::From(self.page.position(*first))
                }
                _ if is_single => Blame::Certain(self.page.position(*first)),
                Cause::Own | Cause::Statement if !is_protected => Blame::From(self.page.position(*first)),
                _ => Blame::Unknown,
            };
            return Ok(Err(Halt::Failed(progress.setback(self.page, call[call.len() - 1], blame, failure))));
        }
        Ok(Ok((progress, tx.end())))
    }
}

/// Puts the failure of one of the library's statements down to the handlers that ran before it, if any did.
pub(in crate::subscribe) fn blame_handlers(
    progress: &Progress<'_>,
    page: &Page,
    error: Error,
) -> Result<Halt> {
    let (kind, reason) = match error.fault() {
        None => return Err(error),
        // A handler that blocks its thread loses its session every time, and must be found.
        Some(Fault::Outage) => (
            Kind::Database,
            format!("the batch could not be committed ({error}); if this repeats, a handler may block its thread for longer than its time-out"),
        ),
        Some(Fault::Contention) => (Kind::Database, error.to_string()),
        Some(Fault::AlreadyAborted) => {
            (Kind::Handler, "the handler ignored a database error, which ended its transaction; return it, or use a savepoint".to_owned())
        }
        Some(Fault::TransactionEnded) => {
            (Kind::Handler, "the handler committed or rolled back its transaction; leave that to the loop".to_owned())
        }
        Some(Fault::Cancelled | Fault::ReadOnly | Fault::Denied | Fault::BadData | Fault::Lasting) => {
            (Kind::Handler, format!("the handler's writes could not be committed: {error}"))
        }
    };
    progress.unexplained(page, Failure::new(kind, reason)).map(Halt::Unexplained).ok_or(error)
}
