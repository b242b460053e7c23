//! What a loop does now and then beside handling events: its heartbeat, and undoing the harm of
//! wrong clocks, reset counters and dead processes.

use std::time::{Duration, Instant};

use super::Retry;
use super::failure::LONGEST_FREE_WAIT;
use crate::Result;
use crate::db::faults::within;
use crate::db::lanes::Survey;
use crate::db::{Conn, idempotency, leases, loops, names, subscribers, waiting};
use crate::runtime::{Core, clock};
use crate::setup::mend;

pub(crate) const HEARTBEAT: Duration = Duration::from_secs(10);
/// How many idempotency keys are forgotten between two polls.
const EXPIRED_KEYS: u32 = 1000;
const MEND_EVERY: Duration = Duration::from_secs(30);
/// How far the clocks of two processes may differ before one cuts the other's waits short.
const CLOCK_TOLERANCE: Duration = Duration::from_secs(1);

pub(super) struct Upkeep {
    /// The name that each subscriber is stored under, and its policy.
    subscribers: Vec<(String, Retry)>,
    /// Tells this loop from the others.
    token: i64,
    /// `None` until the first.
    heartbeat: Option<Instant>,
    mended: Instant,
    has_expired_keys: bool,
    /// The store's time at the last look.
    clock: i64,
}

impl Upkeep {
    pub(super) fn new(subscribers: Vec<(String, Retry)>) -> Self {
        Self {
            subscribers,
            token: uuid::Uuid::now_v7().as_u64_pair().1.cast_signed(),
            heartbeat: None,
            mended: Instant::now(),
            has_expired_keys: false,
            clock: i64::MIN,
        }
    }

    /// Does what is due, and gives whether that has outdated `survey`.
    /// While `writing_would_wait`, a heartbeat lets batches go first.
    pub(super) async fn run(
        &mut self,
        core: &Core,
        conn: &mut Conn,
        survey: &Survey,
        writing_would_wait: bool,
    ) -> Result<bool> {
        let (now, mut is_outdated) = (core.now(), false);
        let interval = if writing_would_wait { 2 * HEARTBEAT } else { HEARTBEAT };
        let clock_went_back = now < std::mem::replace(&mut self.clock, now);
        let is_heartbeat = clock_went_back || self.heartbeat.is_none_or(|last| last.elapsed() > interval);
        if is_heartbeat {
            if self.heartbeat.replace(Instant::now()).is_none() && !self.subscribers.is_empty() {
                loops::tidy(conn, &self.names(), now).await?;
            }
            self.beat(conn, now).await?;
            is_outdated |= self.cut_waits_short(conn, survey, now).await?;
        }
        if self.has_expired_keys || is_heartbeat {
            self.has_expired_keys = idempotency::has_expired(conn, now).await?
                && idempotency::forget_expired(conn, now, EXPIRED_KEYS).await? == u64::from(EXPIRED_KEYS);
            is_outdated |= self.has_expired_keys;
        }
        if survey.lease_time_left.is_some_and(|left| left <= 0) {
            let streams = leases::reap(conn, &self.names()).await?;
            if streams > 0 {
                tracing::warn!(streams, "taking over from a reactor's process that has died or frozen");
                is_outdated = true;
            }
        }
        if self.mended.elapsed() > MEND_EVERY || survey.lanes.iter().any(|lane| lane.position > survey.head) {
            is_outdated |= mend::mend(core, conn).await?;
            self.mended = Instant::now();
        }
        Ok(is_outdated)
    }

    /// Tells `status` that this loop has ended. Without that, it finds out within a minute.
    pub(super) async fn sign_off(&self, core: &Core) {
        let note = async {
            let (mut conn, _) = core.db.acquire_guarded().await?;
            loops::note(&mut *conn, &self.names(), self.token, core.now(), true).await?;
            conn.release();
            Ok(())
        };
        if !self.subscribers.is_empty()
            && let Err(error) = within(Duration::from_secs(1), note).await
        {
            tracing::debug!(%error, "the end of the loop was not recorded");
        }
    }

    fn names(&self) -> Vec<String> {
        self.subscribers.iter().map(|(name, _)| name.clone()).collect()
    }

    async fn beat(&self, conn: &mut Conn, now: i64) -> Result<()> {
        if self.subscribers.is_empty() {
            return Ok(());
        }
        let names = self.names();
        names::correct_starts(conn, now, now + clock::micros(CLOCK_TOLERANCE)).await?;
        subscribers::sample_lag(conn, &names, now).await?;
        loops::note(conn, &names, self.token, now, false).await?;
        Ok(subscribers::mark_seen(conn, &names, now).await?)
    }

    /// A retry that was set while a clock was ahead would wait for that clock's time.
    async fn cut_waits_short(&self, conn: &mut Conn, survey: &Survey, now: i64) -> Result<bool> {
        let mut count = 0;
        for (name, retry) in &self.subscribers {
            if survey.lanes.iter().any(|lane| lane.subscriber == *name && lane.next_retry.is_some()) {
                // The delay stops doubling long before the 33rd attempt.
                let waits = [LONGEST_FREE_WAIT]
                    .into_iter()
                    .chain((1..=33).map(|attempts| retry.longest_delay(attempts)));
                let latest: Vec<i64> =
                    waits.map(|wait| now + clock::micros(wait.saturating_add(CLOCK_TOLERANCE))).collect();
                count += waiting::cut_waits_short(conn, name, now, &latest).await?;
            }
        }
        Ok(count > 0)
    }
}
