//! The task that reads for all followers. None of them holds a connection or a lock, so none can hold up another.
//!
//! A feed serves one log. It checks after each read that the database still has that log, and ends if not.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;

use super::pages::{Cache, Checked, Page, Stamp};
use crate::db::faults::within;
use crate::db::{Conn, DATABASE_TIMEOUT, log};
use crate::runtime::wakeups::Wakeups;
use crate::runtime::{Backoff, Core};
use crate::streams::Recorded;
use crate::streams::read::{PAGE, recorded};
use crate::streams::trail::{Trail, Verdict, diverged};
use crate::{Error, Result};

/// For the page after `position`, as the database had it at `since` or later.
struct Request {
    position: i64,
    since: Instant,
    reply: oneshot::Sender<Checked>,
}

/// Why a follower gets no page.
pub(super) enum Interruption {
    /// The feed's log is gone. The follower's own part of it may still be there.
    LogChanged,
    Failed(Error),
}

impl From<Error> for Interruption {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

pub(super) struct Feed {
    shared: Arc<Shared>,
    /// `None` until the feed has found its log.
    head: watch::Receiver<Option<i64>>,
    /// Each follower has at most one in it.
    requests: mpsc::UnboundedSender<Request>,
    /// Dropping the set ends the task.
    _task: JoinSet<()>,
}

struct Shared {
    core: Arc<Core>,
    known: Mutex<Known>,
    failure: OnceLock<Error>,
}

/// What the feed knows of its log.
struct Known {
    head: i64,
    trail: Trail,
    last_check: Stamp,
    /// Apart, so that followers who are far behind do not push out what the others need next.
    newest: Cache,
    history: Cache,
}

impl Known {
    fn cached(&self, position: i64, since: Instant, last_check: Stamp) -> Option<Checked> {
        [&self.newest, &self.history].into_iter().find_map(|cache| cache.find(position, since, last_check))
    }
}

impl Feed {
    pub(super) fn start(core: Arc<Core>) -> Self {
        let known = Known {
            head: 0,
            trail: Trail::default(),
            last_check: Stamp { at: Instant::now(), generation: 0 },
            newest: Cache::default(),
            history: Cache::default(),
        };
        let shared = Arc::new(Shared { core, known: Mutex::new(known), failure: OnceLock::new() });
        let ((announce, head), (requests, mut asked)) = (watch::channel(None), mpsc::unbounded_channel());
        let (mut task, own) = (JoinSet::new(), Arc::clone(&shared));
        task.spawn(async move {
            // The failure is noted before the channels close.
            let mut unanswered = None;
            let Err(error) = tokio::select! {
                ended = own.watch_head(&announce) => ended,
                ended = own.serve(&mut asked, &mut unanswered) => ended,
            };
            own.failure.get_or_init(|| error);
        });
        Self { shared, head, requests, _task: task }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.shared.failure.get().is_some() || self.requests.is_closed()
    }

    /// Waits until the log reaches `position`, and gives its head.
    pub(super) async fn reaches(&self, position: i64) -> Result<i64, Interruption> {
        let mut head = self.head.clone();
        let reached = head.wait_for(|head| *head >= Some(position)).await.ok().and_then(|head| *head);
        reached.ok_or_else(|| self.interruption())
    }

    /// The page after a position that the log has passed, as the database had it at `since` or later.
    pub(super) async fn page_after(&self, position: i64, since: Instant) -> Result<Checked, Interruption> {
        if let Some(page) = self.shared.cached(position, since) {
            return Ok(page);
        }
        let (reply, page) = oneshot::channel();
        self.requests.send(Request { position, since, reply }).map_err(|_| self.interruption())?;
        page.await.map_err(|_| self.interruption())
    }

    fn interruption(&self) -> Interruption {
        let cause = match self.shared.failure.get() {
            Some(Error::LogDiverged(_)) => return Interruption::LogChanged,
            Some(error) => error.to_string(),
            None => "the runtime that read it has ended".to_owned(),
        };
        Error::Storage(format!("the log can no longer be followed: {cause}")).into()
    }
}

impl Shared {
    fn known(&self) -> MutexGuard<'_, Known> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn cached(&self, position: i64, since: Instant) -> Option<Checked> {
        let known = self.known();
        known.cached(position, since, known.last_check)
    }

    async fn watch_head(&self, announce: &watch::Sender<Option<i64>>) -> Result<Infallible> {
        let mut wakeups = Wakeups::new(&self.core, true);
        announce.send_replace(Some(patiently(|| self.find_log()).await?));
        loop {
            wakeups.wait(Duration::MAX).await;
            wakeups.looking();
            while let Some((page, head)) = patiently(|| self.read_newest()).await? {
                let (mut known, through) = (self.known(), page.through);
                known.head = through;
                known.trail.note(&page.events);
                known.newest.add(page);
                drop(known);
                announce.send_replace(Some(through));
                wakeups.hurry();
                if through == head {
                    break;
                }
            }
        }
    }

    /// The request under way is kept in `unanswered`, which outlives this future and so the noting of a failure.
    async fn serve(
        &self,
        asked: &mut mpsc::UnboundedReceiver<Request>,
        unanswered: &mut Option<Request>,
    ) -> Result<Infallible> {
        while let Some(request) = asked.recv().await {
            let Request { position, since, .. } = *unanswered.insert(request);
            let page = match self.cached(position, since) {
                Some(checked) => checked.page,
                None => patiently(|| self.check_or_read(position, since)).await?,
            };
            // The follower may have gone meanwhile.
            drop(unanswered.take().map(|request| request.reply.send(Checked { page, at: Instant::now() })));
        }
        std::future::pending().await
    }

    /// Gives the head.
    async fn find_log(&self) -> Result<i64> {
        let (mut conn, _) = self.core.db.acquire_guarded().await?;
        let head = log::sequence_all(&mut *conn).await?;
        let trail = Trail::ending_at(&mut *conn, head).await?;
        {
            let mut known = self.known();
            (known.head, known.trail) = (head, trail);
        }
        self.check(&mut *conn, head).await?;
        conn.release();
        Ok(head)
    }

    /// The next page, if the log has grown, and its head.
    async fn read_newest(&self) -> Result<Option<(Arc<Page>, i64)>> {
        let (mut conn, _) = self.core.db.acquire_guarded().await?;
        let known = self.known().head;
        let head = log::sequence_all(&mut *conn).await?;
        let page = if head > known {
            Some((self.read(&mut *conn, known, head).await?, head))
        } else {
            self.check(&mut *conn, known).await?;
            None
        };
        conn.release();
        Ok(page)
    }

    async fn check_or_read(&self, position: i64, since: Instant) -> Result<Arc<Page>> {
        let (mut conn, _) = self.core.db.acquire_guarded().await?;
        let (head, check_would_do) = {
            let known = self.known();
            (known.head, known.cached(position, since, Stamp { at: since, ..known.last_check }).is_some())
        };
        if check_would_do {
            self.check(&mut *conn, head).await?;
        }
        let page = match self.cached(position, since) {
            Some(checked) => checked.page,
            None => {
                let page = self.read(&mut *conn, position, head).await?;
                self.known().history.add(Arc::clone(&page));
                page
            }
        };
        conn.release();
        Ok(page)
    }

    async fn read(&self, conn: &mut Conn, after: i64, head: i64) -> Result<Arc<Page>> {
        let read = Stamp { at: Instant::now(), ..self.known().last_check };
        let page = log::read(conn, after, head, PAGE).await?;
        let cut_at = page.rows.last().and_then(|(last, ())| last.position).filter(|_| page.more);
        let events = recorded(&self.core, conn, None, page).await?;
        self.check(conn, head).await?;
        let has_personal_data = events.iter().any(Recorded::has_personal_data);
        Ok(Arc::new(Page { after, through: cut_at.unwrap_or(head), events, read, has_personal_data }))
    }

    /// Fails unless the database has the feed's log, up to `head`.
    async fn check(&self, conn: &mut Conn, head: i64) -> Result<()> {
        let (at, trail) = (Instant::now(), self.known().trail.clone());
        let (Verdict::Same, state) = trail.compare(conn, head).await? else { return Err(diverged(head)) };
        let mut known = self.known();
        if at >= known.last_check.at {
            if known.last_check.generation != state.generation {
                (known.newest, known.history) = (Cache::default(), Cache::default());
            }
            known.last_check = Stamp { at, generation: state.generation };
        }
        Ok(())
    }
}

/// Waits out whatever passes by itself.
pub(super) async fn patiently<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    let mut backoff = Backoff::for_outages();
    loop {
        match within(DATABASE_TIMEOUT, attempt()).await {
            Err(error) if error.is_transient() => {
                tracing::warn!(%error, "trouble with the database; the followers wait");
                tokio::time::sleep(backoff.next()).await;
            }
            outcome => return outcome,
        }
    }
}
