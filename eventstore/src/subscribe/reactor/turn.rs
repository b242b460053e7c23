//! A reactor's one kind of transaction: record what its calls have done, and claim more streams.

mod claim;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use super::hand::{Change, Claimed, Ending, PartsDone};
use super::keeper::Keeper;
use super::pace::{HORIZON, Window};
use super::suspects::Admission;
use crate::db::faults::within;
use crate::db::lanes::{self, Lane};
use crate::db::leases::{self, Token};
use crate::db::waiting::{self, WaitingStream};
use crate::db::{Conn, DATABASE_TIMEOUT, Purpose, StreamKey, parts, rates, subscribers, suspects};
use crate::runtime::Core;
use crate::subscribe::failure::protect;
use crate::subscribe::lookahead::Reading;
use crate::subscribe::permits::ConnectionPermits;
use crate::subscribe::register::redeal;
use crate::subscribe::search::Source;
use crate::subscribe::subscription::Subscription;
use crate::{Error, Result};

pub(super) struct Request {
    pub(super) changes: Vec<Change>,
    /// How many streams stay in hand.
    pub(super) staying: usize,
    /// All that are in hand, if the last turn failed: it may have committed claims that never arrived.
    pub(super) in_hand: Option<HashSet<StreamKey>>,
    /// How many more streams to claim, and about how many calls can be made before the next turn.
    pub(super) streams: usize,
    pub(super) calls: usize,
    pub(super) outage: Option<String>,
    pub(super) has_succeeded: bool,
    /// While it backs off.
    pub(super) probe: Option<Probe>,
    /// Whether it has just stopped doing so.
    pub(super) has_recovered: bool,
    pub(super) suspects: Admission,
    /// The length of the window that it needs under a shared rate limit, if it has or gets streams to call.
    pub(super) window: Option<Duration>,
    pub(super) has_queued: bool,
    pub(super) is_first: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Probe {
    First,
    Further,
}

pub(super) struct Reply {
    /// The streams that the lease had when the turn began, if someone else may have changed that.
    pub(super) leased: Option<HashSet<StreamKey>>,
    pub(super) claimed: Vec<Claimed>,
    pub(super) has_more: bool,
    pub(super) next_retry: Option<i64>,
    pub(super) is_paused: bool,
    /// The outage that the database knew of.
    pub(super) outage: Option<String>,
    /// Until then at least, the lease was this process's.
    pub(super) confirmed_at: Instant,
    /// Whether a stream is due that must run alone.
    pub(super) needs_isolation: bool,
    pub(super) window: Option<Window>,
}

#[derive(Clone)]
pub(super) struct Turns {
    core: Arc<Core>,
    subscription: Arc<Subscription>,
    key: String,
    permits: Arc<ConnectionPermits>,
    token: Token,
    pub(super) keeper: Arc<Keeper>,
    /// Also set while that is not known.
    pub(super) has_lease: bool,
    /// The lane's revision after the last turn.
    revision: Option<i64>,
    sources: [Source; 2],
    /// In the last page of the log.
    events_per_stream: usize,
}

impl Turns {
    pub(super) fn new(Reading { core, subscription, key, permits }: Reading) -> Self {
        Self {
            keeper: Arc::new(Keeper::new(Arc::clone(&core), key.clone(), subscription.policy.timeout)),
            core,
            subscription,
            key,
            permits,
            token: Token::new(),
            has_lease: false,
            revision: None,
            sources: [Source::Log, Source::Waiting],
            events_per_stream: 1,
        }
    }

    /// In a task of its own, so that a large turn does not keep calls from starting. Dropping the future ends that task.
    pub(super) async fn take(&mut self, request: &Arc<Request>) -> Result<Reply> {
        let (mut turns, request, mut task) = (self.clone(), Arc::clone(request), JoinSet::new());
        task.spawn(async move { (turns.run(&request).await, turns) });
        let Some(Ok((reply, turns))) = task.join_next().await else {
            return Err(Error::Storage(format!("a turn of `{}` ended unexpectedly", self.subscription.name)));
        };
        *self = turns;
        reply
    }

    /// It takes no permit: behind a subscriber's slow batch, the lease would run out.
    async fn run(&mut self, request: &Request) -> Result<Reply> {
        let (core, permits) = (Arc::clone(&self.core), Arc::clone(&self.permits));
        let write_lock = permits.queue_reactor_to_write().await;
        let (mut conn, _) = core.db.acquire_guarded().await?;
        let started = Instant::now();
        let reply = within(DATABASE_TIMEOUT, self.transact(&mut *conn, request)).await?;
        self.keeper.keep(self.has_lease.then_some(self.token));
        // Apart, because a repair locks the subscriber's row before its lane.
        if request.outage != reply.outage && (request.outage.is_some() || request.has_succeeded) {
            let stored = subscribers::set_problem(&mut *conn, &self.key, request.outage.as_deref());
            within(DATABASE_TIMEOUT, async { Ok(stored.await?) }).await?;
        }
        conn.release();
        if let Some(mut write_lock) = write_lock {
            write_lock.make_way(&core, started.elapsed()).await;
        }
        Ok(reply)
    }

    async fn transact(&mut self, conn: &mut Conn, request: &Request) -> Result<Reply> {
        let core = Arc::clone(&self.core);
        let waiting = core.signals.wait_to_write();
        let mut tx = conn.begin(Purpose::Brief).await?;
        drop(waiting);
        let mut reply = Reply {
            leased: None,
            claimed: Vec::new(),
            has_more: false,
            next_retry: None,
            is_paused: false,
            outage: None,
            confirmed_at: Instant::now(),
            needs_isolation: false,
            window: None,
        };
        if !self.has_lease {
            // A restore or a failover may have brought the last lease back. It then runs out as a dead process's does.
            self.token = Token::new();
        }
        // First, so that the lease cannot be taken while this waits for the lane.
        let was_renewed = self.has_lease && leases::renew(&mut *tx, &self.key, self.token).await?;
        let Some(lane) = self.lock_lane(&mut *tx).await? else {
            // It was removed.
            leases::end(&mut *tx, &self.key, self.token).await?;
            tx.commit().await?;
            (self.has_lease, reply.leased) = (false, Some(HashSet::new()));
            return Ok(reply);
        };
        let is_untouched = self.revision.take() == Some(lane.revision - 1);
        if request.in_hand.is_some() || (self.has_lease && !(was_renewed && is_untouched)) {
            reply.leased = Some(self.leased(&mut *tx, request).await?);
        }
        let is_own = |change: &&Change| {
            reply.leased.as_ref().is_none_or(|leased| leased.contains(&change.entry.stream))
        };
        let changes: Vec<&Change> = request.changes.iter().filter(is_own).collect();
        self.record(&mut *tx, &lane, &changes).await?;
        if request.is_first {
            parts::tidy(&mut *tx, &self.key).await?;
            suspects::tidy(&mut *tx, &self.key).await?;
        }
        if request.has_recovered {
            waiting::forgive(&mut *tx, &self.key).await?;
        }

        let mut claim = lanes::claim(&mut *tx, &self.key, 0).await?.ok_or(sqlx::Error::RowNotFound)?;
        (reply.is_paused, reply.next_retry, reply.outage) =
            (lane.paused, claim.next_retry, claim.problem.take());
        let ended = request.changes.iter().filter(|change| change.ending.is_some()).count();
        if reply.leased.as_ref().is_some_and(|leased| leased.len() < request.staying + ended) {
            // A lost stream must leave the hand before it is claimed again, or its old progress could come back.
            reply.has_more = true;
        } else if !lane.paused {
            reply.has_more = self.claim(&mut *tx, &mut claim, request, &mut reply).await?;
        }
        if let Some(length) = request.window.filter(|_| request.has_queued || !reply.claimed.is_empty()) {
            let wait = rates::take_window(&mut *tx, &self.key, length, HORIZON).await?;
            let start = Instant::now() + wait;
            reply.window = Some(if wait <= HORIZON {
                Window::Taken { start, length }
            } else {
                Window::NotBefore(start)
            });
        }
        let needs_lease = request.staying + reply.claimed.len() > 0;
        match (was_renewed, needs_lease) {
            (false, true) => leases::begin(&mut *tx, &self.key, self.token).await?,
            (true, false) => leases::end(&mut *tx, &self.key, self.token).await?,
            _ => {}
        }
        lanes::save(
            &mut *tx,
            &self.key,
            &claim.lane,
            !changes.is_empty() || !reply.claimed.is_empty(),
            false,
        )
        .await?;
        (self.has_lease, reply.confirmed_at) = (was_renewed || needs_lease, Instant::now());
        tx.commit().await?;
        (self.has_lease, self.revision) = (needs_lease, Some(lane.revision + 1));
        Ok(reply)
    }

    /// A reactor has one lane. A subscriber that it has taken over from may have dealt out more.
    async fn lock_lane(&self, conn: &mut Conn) -> Result<Option<Lane>> {
        loop {
            let mut locked = lanes::lock_all(conn, &self.key).await?;
            match locked.len() {
                1 => return Ok(locked.pop()),
                // Those that it waited for may have been replaced meanwhile.
                0 if lanes::of(conn, &self.key).await?.is_empty() => return Ok(None),
                0 => {}
                _ => redeal(conn, &self.key, &locked, 1).await?,
            }
        }
    }

    async fn leased(&self, conn: &mut Conn, request: &Request) -> Result<HashSet<StreamKey>> {
        let is_in_hand =
            |entry: &WaitingStream| request.in_hand.as_ref().is_none_or(|all| all.contains(&entry.stream));
        let (known, orphans): (Vec<_>, Vec<_>) =
            leases::streams(conn, &self.key, self.token).await?.into_iter().partition(is_in_hand);
        waiting::put(conn, &self.key, &Vec::from_iter(orphans.into_iter().map(WaitingStream::released)))
            .await?;
        Ok(known.into_iter().map(|entry| entry.stream).collect())
    }

    async fn record(&self, conn: &mut Conn, lane: &Lane, changes: &[&Change]) -> Result<()> {
        let (finished, others): (Vec<&Change>, Vec<&Change>) =
            changes.iter().partition(|change| change.ending == Some(Ending::OutOfEvents));
        let stored = |Change { entry, ending, .. }: &Change| match ending {
            None => entry.clone().leased(self.token),
            Some(_) => entry.clone(),
        };
        let (mut entries, mut cleared): (Vec<WaitingStream>, Vec<&StreamKey>) =
            (others.iter().copied().map(stored).collect(), Vec::new());
        for (entry, change) in entries.iter_mut().zip(others).filter(|(_, change)| !change.exposure.is_none())
        {
            protect(&self.core, conn, entry, &change.exposure).await?;
        }
        let places =
            Vec::from_iter(finished.iter().map(|change| (&change.entry.stream, change.entry.sequence)));
        for (Change { entry, .. }, next) in finished.iter().zip(leases::next_positions(conn, &places).await?)
        {
            // The lane passes over a stream while it is in hand.
            match next.is_some_and(|position| position <= lane.checkpoint(entry.stream.slot())) {
                true => entries.push(entry.clone()),
                false => cleared.push(&entry.stream),
            }
        }
        let opened =
            Vec::from_iter(changes.iter().filter_map(|change| Some((&change.entry.stream, change.opens?))));
        lanes::set_open(conn, &self.key, &self.subscription.interest, &opened).await?;
        waiting::put(conn, &self.key, &entries).await?;
        waiting::clear(conn, &self.key, &cleared).await?;
        self.record_notes(conn, changes).await
    }

    /// What is kept beside a waiting stream: its parts that are done, and whether it is a suspect.
    async fn record_notes(&self, conn: &mut Conn, changes: &[&Change]) -> Result<()> {
        let (mut within_event, mut past_event, mut acquitted) = (Vec::new(), Vec::new(), Vec::new());
        for change in changes {
            let stream = &change.entry.stream;
            match &change.parts {
                PartsDone::None => {}
                PartsDone::Through(id) => within_event.push((stream, id.as_str())),
                PartsDone::All => past_event.push(stream),
            }
            acquitted.extend(change.is_acquitted().then_some(stream));
        }
        parts::put(conn, &self.key, &within_event).await?;
        parts::clear(conn, &self.key, &past_event).await?;
        Ok(suspects::clear(conn, &self.key, &acquitted).await?)
    }
}
