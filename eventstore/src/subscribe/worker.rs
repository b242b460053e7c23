//! Works one lane for as long as it has work: gets it a permit, a connection and a transaction for each batch.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::batcher::{Batcher, Ended, Next, Release, Turn};
use super::deaths::{Trials, Verdict};
use super::lookahead::Reading;
use super::run::{Halt, Target};
use super::search::Search;
use crate::db::faults::{Fault, within};
use crate::db::{DATABASE_TIMEOUT, Fence, Lease, Tx, handover};
use crate::{Error, Result};

/// How long a batch that was begun ahead of its events waits for the sequencer.
const SEQUENCER_WAIT: Duration = Duration::from_millis(50);

pub(super) struct Worker {
    batcher: Batcher,
    /// Closes when the events that it was started for have their positions.
    pub(super) sequencer: Option<watch::Receiver<()>>,
}

/// How batches have left their connection.
enum Left {
    Committed,
    RolledBack,
    InAnyState,
}

impl Worker {
    pub(super) fn new(
        reading: Reading,
        lane: u32,
        can_guard_sessions: bool,
        stop: watch::Receiver<bool>,
    ) -> Self {
        let batcher = Batcher {
            reading: Arc::new(reading),
            lane,
            can_guard_sessions,
            stop,
            search: Search::default(),
            trials: Trials::default(),
            is_alone: false,
        };
        Self { batcher, sequencer: None }
    }

    pub(super) async fn work(&mut self) -> Result<Release> {
        let reading = Arc::clone(&self.batcher.reading);
        let Reading { core, subscription, permits, .. } = &*reading;
        while !*self.batcher.stop.borrow() {
            if let Target::Sink(sink) = &subscription.target
                && let Some(reason) = sink.outage()
            {
                return Err(Error::Broker(reason));
            }
            let next = match &subscription.target {
                Target::Sink(sink) if core.db.profile.has_one_writer => {
                    self.batcher.batch_without_lock(&**sink).await?
                }
                target => {
                    self.batcher.is_alone = self.batcher.trials.has_suspects();
                    let _company = match target {
                        Target::Sink(_) => (None, None),
                        Target::Handlers(..) if self.batcher.is_alone => {
                            (Some(core.isolation.alone().await), None)
                        }
                        Target::Handlers(..) => (None, Some(core.isolation.together().await)),
                    };
                    let _permit = permits.acquire().await;
                    let (write_lock, started) = (permits.queue_to_write().await, Instant::now());
                    let next = self.take_turn().await?;
                    if let Some(mut write_lock) = write_lock {
                        write_lock.make_way(core, started.elapsed()).await;
                    }
                    next
                }
            };
            if let Next::Release(release) = next {
                return Ok(release);
            }
        }
        Ok(Release::Done)
    }

    async fn take_turn(&mut self) -> Result<Next> {
        // With one writer, it goes on only to record a failure: a process that got in between would void what was learnt.
        let (mut turn, mut may_record) = (Turn::new(), self.batcher.reading.core.db.profile.has_one_writer);
        let mut kept: Option<(Lease, Fence)> = None;
        loop {
            let before = Instant::now();
            let next = self.use_connection(&mut turn, &mut kept).await?;
            self.batcher.search.spent(before.elapsed());
            let must_record = std::mem::take(&mut may_record) && self.batcher.search.has_unrecorded_failure();
            if !(must_record || self.batcher.has_time_left(&turn)) || matches!(next, Next::Release(_)) {
                kept.into_iter().for_each(|(lease, _)| lease.release());
                return Ok(next);
            }
        }
    }

    /// One transaction of the turn, or a chain of them.
    /// `kept` is the last one's connection. Taking it from the pool again would cost two round trips.
    async fn use_connection(&mut self, turn: &mut Turn, kept: &mut Option<(Lease, Fence)>) -> Result<Next> {
        if *self.batcher.stop.borrow() {
            return Ok(Next::Batch);
        }
        let (mut lease, fence) = match kept.take() {
            Some((lease, fence)) if !lease.has_transaction() => (lease, fence),
            _ => {
                turn.lookahead.clear();
                self.batcher.reading.core.db.acquire_guarded().await?
            }
        };
        let (next, left) = self.batches(&mut lease, &fence, turn).await?;
        match left {
            // SQLite's hooks need a fresh fence for each batch.
            Left::Committed if self.batcher.reading.core.db.profile.has_one_writer => lease.release(),
            Left::Committed => *kept = Some((lease, fence)),
            Left::RolledBack => {
                let restored = handover::restore_session(&mut *lease, self.batcher.guards_session());
                within(DATABASE_TIMEOUT, async { Ok(restored.await?) }).await?;
                lease.release();
            }
            Left::InAnyState => {}
        }
        Ok(next)
    }

    /// A batch, and those that are chained to it.
    async fn batches(&mut self, lease: &mut Lease, fence: &Fence, turn: &mut Turn) -> Result<(Next, Left)> {
        let (mut tx, mut read) = loop {
            let mut tx =
                within(DATABASE_TIMEOUT, async { Ok(lease.begin(self.batcher.purpose()).await?) }).await?;
            if let Some(mut sequencer) = self.sequencer.take() {
                // If it takes longer, the loop starts this worker again.
                drop(tokio::time::timeout(SEQUENCER_WAIT, sequencer.changed()).await);
            }
            let work = match within(DATABASE_TIMEOUT, self.batcher.read(&mut *tx, turn)).await? {
                Ok(work) => work,
                Err(release) => break (tx, Err(Next::Release(release))),
            };
            match within(DATABASE_TIMEOUT, self.batcher.judge(&mut *tx, &work)).await? {
                Verdict::Run | Verdict::Fatal(_) => break (tx, Ok(work)),
                Verdict::Isolate => break (tx, Err(Next::Batch)),
                Verdict::Taken => break (tx, Err(Next::Release(Release::Taken))),
                Verdict::Noted => within(DATABASE_TIMEOUT, async { Ok(tx.commit().await?) }).await?,
            }
            let restored = handover::restore_session(&mut **lease, self.batcher.guards_session());
            within(DATABASE_TIMEOUT, async { Ok(restored.await?) }).await?;
            turn.lookahead.clear();
        };
        let mut settings = None;
        let (tx, next) = loop {
            let (work, limit) = match read {
                Ok(work) => (work, self.batcher.limit()),
                Err(next) => break (tx, next),
            };
            (tx, settings) = match self.batcher.batch(tx, fence, &work, settings, turn).await? {
                Ended::Chained(tx, settings) => (tx, Some(settings)),
                Ended::Unchained(tx) => break (tx, Next::Batch),
                Ended::Committed(next) => return Ok((next, Left::Committed)),
                Ended::Halted(tx, halt) => return self.roll_back(tx, fence, halt).await,
                Ended::Lost(halt) => return Ok((self.batcher.halted(halt, None)?, Left::InAnyState)),
            };
            read = within(DATABASE_TIMEOUT, self.batcher.read_chained(&mut *tx, turn, limit))
                .await?
                .ok_or(Next::Batch);
        };
        within(DATABASE_TIMEOUT, async { Ok(tx.rollback().await?) }).await?;
        Ok((next, Left::RolledBack))
    }

    async fn roll_back(&mut self, tx: Tx<'_>, fence: &Fence, halt: Halt) -> Result<(Next, Left)> {
        fence.abandon();
        // It waits for a statement that the handler left running, which the server's own time-out ends.
        let rolled_back =
            within(self.batcher.time_limit() + Duration::from_secs(5), async { Ok(tx.rollback().await?) })
                .await;
        // A failure that no event owned up to may have left the session in any state.
        let is_reusable = rolled_back.is_ok() && !matches!(halt, Halt::Unexplained(_));
        let outage = rolled_back.err().filter(|error| error.fault() == Some(Fault::Outage));
        Ok((
            self.batcher.halted(halt, outage)?,
            if is_reusable { Left::RolledBack } else { Left::InAnyState },
        ))
    }
}
