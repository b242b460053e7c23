//! Works one lane, a transaction at a time, for as long as it has work.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::{Semaphore, watch};

use super::batch::{Batch, Halt, Progress};
use super::recovery::{Failure, Kind, Recovery};
use super::subscription::{Subscription, Target};
use crate::db::faults::{self, Fault, within};
use crate::db::stalls::State;
use crate::db::{Dialect, Fence, Purpose, Tx, lanes};
use crate::store::Core;
use crate::{Error, Result};

/// How long the loop waits for the database to answer one of its own statements.
pub(crate) const DATABASE_PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct Worker {
    pub(super) core: Arc<Core>,
    pub(super) subscription: Arc<Subscription>,
    pub(super) lane: u32,
    /// Limits the transactions of all workers, so that the application keeps part of its pool.
    pub(super) turns: Arc<Semaphore>,
    pub(super) stop: watch::Receiver<bool>,
    pub(super) recovery: Recovery,
    /// How long the write lock is still to be left free, on SQLite.
    pub(super) owed_pause: Duration,
}

/// Why a worker gave its lane back.
#[derive(Debug, PartialEq)]
pub(super) enum Rest {
    Done,
    /// Another worker has it.
    Taken,
}

enum Step {
    Again,
    Rest(Rest),
}

impl Worker {
    pub(super) async fn work(&mut self) -> Result<Rest> {
        while !*self.stop.borrow() {
            if let Target::Sink(sink) = &self.subscription.target
                && let Some(reason) = sink.outage()
            {
                return Err(Error::Broker(reason));
            }
            let step = match (&self.subscription.target, self.core.db.dialect) {
                (Target::Sink(_), Dialect::Sqlite) => self.batch_without_lock().await?,
                (Target::Sink(_), Dialect::Postgres) => self.batch().await?,
                (_, dialect) => {
                    let turns = Arc::clone(&self.turns);
                    let _turn = turns.acquire().await;
                    let started = Instant::now();
                    let mut step = if *self.stop.borrow() { Step::Again } else { self.batch().await? };
                    // Before making way: a process that got in between would void the verdict.
                    if self.recovery.has_verdict() && matches!(step, Step::Again) && !*self.stop.borrow() {
                        step = self.batch().await?;
                    }
                    self.recovery.spent(started.elapsed());
                    if dialect == Dialect::Sqlite {
                        self.make_way(started.elapsed()).await;
                    }
                    step
                }
            };
            if let Step::Rest(rest) = step {
                return Ok(rest);
            }
        }
        Ok(Rest::Done)
    }

    /// SQLite's waiting writers poll for the lock, so they only get it if it is left free for a while.
    async fn make_way(&mut self, held: Duration) {
        self.owed_pause += (held / 6).min(Duration::from_millis(100));
        // Timers are too coarse for the share of one short batch, so the shares add up.
        if self.owed_pause >= Duration::from_millis(4) {
            tokio::time::sleep(std::mem::take(&mut self.owed_pause).mul_f64(0.5 + fastrand::f64())).await;
        }
        let deadline = Instant::now() + Duration::from_millis(25);
        while self.core.signals.has_waiting_writer() && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    fn purpose(&self) -> Purpose {
        Purpose::Batch { patience: self.subscription.policy.timeout + Duration::from_secs(2) }
    }

    async fn batch(&mut self) -> Result<Step> {
        let (core, subscription) = (Arc::clone(&self.core), Arc::clone(&self.subscription));
        let (mut lease, fence) = core.db.acquire_guarded().await?;
        let mut tx = within(DATABASE_PATIENCE, async { Ok(lease.begin(self.purpose()).await?) }).await?;
        let loaded = within(DATABASE_PATIENCE, async {
            let Some(claim) = lanes::claim(&mut *tx, &subscription.name, self.lane).await? else {
                return Ok(Err(Rest::Taken));
            };
            Ok(Batch::load(&mut *tx, &core, &subscription, claim, &mut self.recovery)
                .await?
                .ok_or(Rest::Done))
        });
        let batch = match loaded.await? {
            Ok(batch) => batch,
            Err(rest) => {
                within(DATABASE_PATIENCE, async { Ok(tx.rollback().await?) }).await?;
                lease.release();
                return Ok(Step::Rest(rest));
            }
        };
        if !batch.is_empty() {
            within(DATABASE_PATIENCE, async { Ok(tx.hand_over(fence.clone()).await?) }).await?;
        }

        let budget = Duration::from_millis(if core.db.dialect == Dialect::Sqlite { 50 } else { 250 });
        let (started, stop) = (Instant::now(), &self.stop);
        let should_end = || {
            let elapsed = started.elapsed();
            elapsed > budget || (elapsed > budget / 10 && core.signals.has_waiting_writer()) || *stop.borrow()
        };
        let (step, is_clean) = match batch.handle(Some(&mut *tx), &self.recovery, should_end).await {
            Ok(progress) => self.commit(tx, &fence, &batch, &progress).await?,
            Err(halt) => {
                fence.abandon();
                let rolled_back = self.roll_back(tx).await;
                (self.halted(halt, rolled_back.as_ref().err())?, rolled_back.is_ok_and(|is_clean| is_clean))
            }
        };
        if is_clean {
            lease.release();
        }
        Ok(step)
    }

    /// For a sink on SQLite. Appends must not wait for it, so the lock is taken only to store the result.
    async fn batch_without_lock(&mut self) -> Result<Step> {
        let (core, subscription) = (Arc::clone(&self.core), Arc::clone(&self.subscription));
        let mut lease = core.db.acquire().await?;
        let Some(claim) = lanes::claim(&mut *lease, &subscription.name, self.lane).await? else {
            return Ok(Step::Rest(Rest::Taken));
        };
        let Some(batch) = Batch::load(&mut *lease, &core, &subscription, claim, &mut self.recovery).await?
        else {
            return Ok(Step::Rest(Rest::Done));
        };
        drop(lease);
        let progress = match batch.handle(None, &self.recovery, || false).await {
            Ok(progress) => progress,
            Err(halt) => return self.halted(halt, None),
        };
        let turns = Arc::clone(&self.turns);
        let _turn = turns.acquire().await;
        let mut lease = core.db.acquire().await?;
        let mut tx = lease.begin(self.purpose()).await?;
        let now = lanes::claim(&mut *tx, &subscription.name, self.lane).await?;
        if now.is_none_or(|claim| claim.lane.revision != batch.revision()) {
            return Ok(Step::Rest(Rest::Taken));
        }
        Ok(self.commit(tx, &Fence::default(), &batch, &progress).await?.0)
    }

    /// Also gives whether the connection is fit for reuse.
    async fn commit(
        &mut self,
        mut tx: Tx<'_>,
        fence: &Fence,
        batch: &Batch<'_>,
        progress: &Progress,
    ) -> Result<(Step, bool)> {
        // A deferred trigger runs at commit, and gets the time of a handler.
        let committed = within(DATABASE_PATIENCE + self.subscription.policy.timeout, async {
            if !batch.save(&mut *tx, progress).await? {
                return Ok(false);
            }
            fence.lift();
            tx.commit().await?;
            Ok(true)
        });
        let (kind, reason) = match committed.await {
            Ok(true) => {
                self.report(progress);
                self.recovery.committed(batch.reached(progress), progress.stall.is_some());
                return Ok((if batch.leaves_work(progress) { Step::Again } else { Step::Rest(Rest::Done) }, true));
            }
            Ok(false) => (Kind::Handler, "the handler committed or rolled back its transaction; leave that to the loop".to_owned()),
            Err(Error::Database(error)) if progress.handled > 0 => match faults::classify(&error) {
                // A handler that blocks its thread loses its session every time, and must be found.
                Fault::Outage => (Kind::Database, format!("the batch could not be committed ({error}); if this repeats, a handler may block its thread for longer than its time-out")),
                Fault::Contention => (Kind::Database, error.to_string()),
                Fault::AlreadyAborted => {
                    (Kind::Handler, "the handler ignored a database error, which ended its transaction; return it, or use a savepoint".to_owned())
                }
                Fault::Cancelled | Fault::Lasting => (Kind::Handler, format!("the handler's writes could not be committed: {error}")),
            },
            Err(error) => return Err(error),
        };
        let suspects = progress
            .suspects()
            .ok_or_else(|| Error::Storage(format!("a checkpoint could not be stored: {reason}")))?;
        Ok((self.halted(Halt::Failed(suspects, Failure { kind, reason }), None)?, false))
    }

    /// Whether the connection is clean again; an error if it is lost, which no handler is to blame for.
    async fn roll_back(&self, tx: Tx<'_>) -> Result<bool> {
        // It waits for a statement that the handler left running, which the server's own time-out ends.
        let patience = self.subscription.policy.timeout + Duration::from_secs(7);
        match within(patience, async { Ok(tx.rollback().await?) }).await {
            Ok(()) => Ok(true),
            Err(Error::Database(error)) if faults::classify(&error) != Fault::Outage => Ok(false),
            Err(error) => Err(error),
        }
    }

    fn halted(&mut self, halt: Halt, outage: Option<&Error>) -> Result<Step> {
        let (suspects, mut failure) = match halt {
            Halt::SinkUnavailable(reason) => return Err(Error::Broker(reason)),
            Halt::Failed(suspects, failure) => (suspects, failure),
        };
        if let Some(outage) = outage {
            failure = Failure {
                kind: Kind::Database,
                reason: format!("the connection was lost ({outage}): {}", failure.reason),
            };
        }
        let (subscriber, reason) = (&self.subscription.name, &failure.reason);
        if failure.kind == Kind::Database {
            tracing::warn!(subscriber, ?reason, "a batch met trouble with the database, and will run again");
        } else {
            tracing::debug!(subscriber, ?reason, "a batch failed and was rolled back");
        }
        self.recovery.failed(suspects, failure);
        Ok(Step::Again)
    }

    fn report(&self, progress: &Progress) {
        let subscriber = &self.subscription.name;
        metrics::counter!("eventstore_handled_total", "subscriber" => subscriber.clone())
            .increment(progress.handled as u64);
        let Some(stall) = &progress.stall else { return };
        metrics::counter!("eventstore_failures_total", "subscriber" => subscriber.clone(), "state" => stall.state.as_str()).increment(1);
        let (stream, sequence, attempts, reason) =
            (&stall.stream, stall.sequence, stall.attempts, &stall.reason);
        if stall.state == State::Parked {
            tracing::error!(subscriber, %stream, sequence, attempts, ?reason, "the stream is parked");
        } else {
            tracing::warn!(subscriber, %stream, sequence, attempts, ?reason, "the stream waits and will be tried again");
        }
    }
}
