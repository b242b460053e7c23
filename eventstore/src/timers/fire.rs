//! Firing the timers that are due. One transaction deletes a timer and appends its event.
//!
//! The stream's lock is taken before `unless` is looked at, so an append that races the timer is either
//! seen or comes after the timer's event. A stream that is locked is left for the next pass.

use std::collections::{BTreeSet, HashSet};
use std::time::Instant;

use super::imports::{Imports, InboxProgress};
use super::names::{Bearing, Names};
use super::unless::{Summaries, Verdict};
use crate::Result;
use crate::db::events::{self, Appending, NewEvent};
use crate::db::faults::within;
use crate::db::marks::Mark;
use crate::db::timers::{self, Cursor, TimerRow};
use crate::db::{Conn, DATABASE_TIMEOUT, Purpose, StreamKey};
use crate::runtime::Core;
use crate::streams::write::count_appended;

const BATCH: u32 = 100;

/// What a pass has come to.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Fired {
    /// Some timers fired or were dropped.
    Some,
    /// None did, and some were locked.
    Locked,
    /// All that are due wait for the inbox, or for a release that can read their streams.
    AllWait,
}

/// What a loop keeps from one pass to the next.
pub(crate) struct Firing {
    names: Names,
    summaries: Summaries,
}

impl Firing {
    pub(crate) fn new(core: &Core) -> Self {
        Self { names: Names::new(core.normalizer.registry), summaries: Summaries::default() }
    }

    /// Goes once through the timers that are due.
    pub(crate) async fn fire_due(&mut self, core: &Core, is_stopping: impl Fn() -> bool) -> Result<Fired> {
        let mut pass = Pass {
            core,
            firing: self,
            until: core.now(),
            cursor: Cursor::START,
            imports: None,
            left: HashSet::new(),
            wait_ends_at: None,
            has_met_lock: false,
            has_fired: false,
        };
        while !is_stopping() {
            let started = Instant::now();
            if !within(DATABASE_TIMEOUT, pass.batch()).await? {
                break;
            }
            if core.db.profile.has_one_writer {
                // Leaves the one write lock to the application for a while.
                tokio::time::sleep(started.elapsed() / 4).await;
            }
        }
        Ok(match pass {
            Pass { has_fired: true, .. } => Fired::Some,
            Pass { has_met_lock: false, left, .. } if !left.is_empty() => Fired::AllWait,
            _ => Fired::Locked,
        })
    }
}

struct Pass<'a> {
    core: &'a Core,
    firing: &'a mut Firing,
    until: i64,
    cursor: Cursor,
    /// Read for the first timer with `unless`.
    imports: Option<Imports>,
    /// Streams with a timer that was left for the next pass. Their later timers must wait too.
    left: HashSet<StreamKey>,
    /// When the first of the timers that wait for the inbox stops waiting.
    wait_ends_at: Option<i64>,
    has_met_lock: bool,
    has_fired: bool,
}

/// What a batch has done.
#[derive(Default)]
struct Done<'t> {
    fired: Vec<&'t TimerRow>,
    dropped: u64,
    /// Those of `fired` that the inbox has kept waiting for too long.
    without_inbox: usize,
}

impl Pass<'_> {
    /// Gives whether there may be more.
    async fn batch(&mut self) -> Result<bool> {
        let (mut lease, _) = self.core.db.acquire_guarded().await?;
        let mut tx = lease.begin(Purpose::Brief).await?;
        let has_more: bool = if timers::begin_firing(&mut *tx).await? {
            let (due, has_more) = timers::take_due(&mut *tx, &self.cursor, self.until, BATCH).await?;
            match self.fire(&mut *tx, &due).await? {
                Some(done) => {
                    timers::end_firing(&mut *tx).await?;
                    if !has_more {
                        self.publish_wait(&mut *tx).await?;
                    }
                    tx.commit().await?;
                    self.cursor = due.last().map_or(Cursor::START, Cursor::after);
                    self.report(&done);
                    has_more
                }
                None => tx.rollback().await.map(|()| true)?,
            }
        } else {
            self.has_met_lock = true;
            tx.rollback().await.map(|()| false)?
        };
        lease.release();
        Ok(has_more)
    }

    fn leave_locked(&mut self, stream: &StreamKey) {
        self.left.insert(stream.clone());
        self.has_met_lock = true;
    }

    /// `None` if the batch must run again.
    async fn fire<'t>(&mut self, conn: &mut Conn, due: &'t [TimerRow]) -> Result<Option<Done<'t>>> {
        let mut done = Done::default();
        if due.is_empty() {
            return Ok(Some(done));
        }
        // Before the streams are read, so that they hold all that it vouches for.
        let inbox: InboxProgress = self.inbox_progress(conn, due).await?;
        let streams = Vec::from_iter(due.iter().map(|timer| &timer.stream).collect::<BTreeSet<_>>());
        let mut locked: HashSet<StreamKey> =
            timers::lock_streams(conn, &streams).await?.into_iter().collect();
        let heads = timers::namesakes(conn, None, &streams).await?;
        let existing = heads.iter().map(|(stream, _)| stream).filter(|stream| stream.source().is_none());
        existing.filter(|stream| !locked.contains(stream)).for_each(|stream| self.leave_locked(stream));
        let Firing { names, summaries } = &mut *self.firing;
        let verdicts: Vec<Verdict> = summaries.verdicts(self.core, conn, names, (due, &heads)).await?;

        let (mut ended, mut fired): (Vec<String>, HashSet<(&StreamKey, &str)>) = Default::default();
        for (timer, verdict) in due.iter().zip(verdicts) {
            if self.left.contains(&timer.stream) {
                continue;
            }
            let wait: Option<i64> = match verdict.max(self.verdict_of_batch(timer, &fired)) {
                Verdict::Fire => {
                    self.imports.as_ref().and_then(|imports| imports.wait(self.core, &inbox, timer))
                }
                Verdict::Unknown => {
                    self.left.insert(timer.stream.clone());
                    continue;
                }
                Verdict::Drop => {
                    ended.push(timer.id.clone());
                    continue;
                }
            };
            if let Some(ends_at) = wait.filter(|ends_at| *ends_at > self.core.now()) {
                self.wait_ends_at.get_or_insert(ends_at);
                self.left.insert(timer.stream.clone());
                continue;
            }
            // A stream that does not exist yet cannot be locked, so its first append must find it still so.
            let expected = locked.insert(timer.stream.clone()).then_some(0);
            match self.append(conn, timer, expected, done.fired.is_empty()).await {
                Ok(true) => done.fired.push(timer),
                Err(error) if !error.is_retryable() => return Err(error),
                Ok(false) | Err(_) => {
                    self.leave_locked(&timer.stream);
                    return Ok(None);
                }
            }
            done.without_inbox += usize::from(wait.is_some());
            ended.push(timer.id.clone());
            fired.insert((&timer.stream, &timer.name));
        }
        done.dropped = timers::delete(conn, &ended).await?.saturating_sub(done.fired.len() as u64);
        Ok(Some(done))
    }

    async fn inbox_progress(&mut self, conn: &mut Conn, due: &[TimerRow]) -> Result<InboxProgress> {
        if !due.iter().any(TimerRow::has_unless) {
            return Ok(InboxProgress::default());
        }
        // For each batch, since a release may start at any time.
        self.firing.names.refresh(conn).await?;
        let imports: &Imports = match &mut self.imports {
            Some(imports) => imports,
            unread => unread.insert(Imports::read(conn).await?),
        };
        imports.progress(conn, due).await
    }

    /// By the timers that have just fired. The next pass looks into one that may be split.
    fn verdict_of_batch(&self, timer: &TimerRow, fired: &HashSet<(&StreamKey, &str)>) -> Verdict {
        let bearings = self.firing.names.bearing_on(&timer.unless.0.names);
        let met = bearings.filter(|(name, _)| fired.contains(&(&timer.stream, name)));
        let verdicts = met
            .map(|(_, bearing)| if bearing == Bearing::Prevents { Verdict::Drop } else { Verdict::Unknown });
        verdicts.max().unwrap_or(Verdict::Fire)
    }

    /// Tells `status`, at the end of the pass.
    async fn publish_wait(&self, conn: &mut Conn) -> Result<()> {
        if self.wait_ends_at.is_none() {
            self.core.inbox_wait.end();
        }
        if self.imports.is_none() || Mark::TimersWaitUntil.get(conn).await? == self.wait_ends_at {
            return Ok(());
        }
        Ok(match self.wait_ends_at {
            Some(time) => Mark::TimersWaitUntil.set(conn, time).await,
            None => Mark::TimersWaitUntil.clear(conn).await,
        }?)
    }

    async fn append(
        &self,
        conn: &mut Conn,
        timer: &TimerRow,
        expected: Option<i64>,
        notify: bool,
    ) -> Result<bool> {
        let event = NewEvent {
            // After a restore the timer fires again, and consumers know its event by this.
            id: timer.id.clone(),
            name: timer.name.clone().into(),
            version: timer.version,
            payload: timer.payload.clone(),
        };
        let appending = Appending {
            stream: &timer.stream,
            events: &[event],
            expected,
            recorded_at: self.core.now(),
            metadata: timer.metadata.as_deref(),
            notify,
            schema: None,
        };
        Ok(events::append(conn, appending).await?.is_some())
    }

    fn report(&mut self, Done { fired, dropped, without_inbox }: &Done<'_>) {
        fired.iter().for_each(|timer| count_appended(timer.stream.stream_type.clone(), 1));
        if *without_inbox > 0 && !self.core.inbox_wait.limit.is_zero() {
            tracing::warn!(
                timers = without_inbox,
                "timers have fired although the inbox has not caught up within `inbox_wait`"
            );
        }
        for (outcome, count) in [("fired", fired.len() as u64), ("dropped", *dropped)] {
            if count > 0 {
                metrics::counter!("eventstore_timers_total", "outcome" => outcome).increment(count);
                self.has_fired = true;
                self.core.signals.poke();
            }
        }
    }
}
