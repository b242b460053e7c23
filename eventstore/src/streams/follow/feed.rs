//! The task that reads for all followers. None of them holds a connection or a lock, so none can hold up another.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;

use super::pages::{Cache, Page};
use crate::db::faults::within;
use crate::db::{DATABASE_TIMEOUT, log};
use crate::runtime::wakeups::Wakeups;
use crate::runtime::{Backoff, Core};
use crate::streams::Recorded;
use crate::streams::read::{PAGE, recorded};
use crate::{Error, Result};

/// For the page after a position, and when that was first asked for.
type Request = (i64, Instant, oneshot::Sender<Arc<Page>>);

pub(super) struct Feed {
    shared: Arc<Shared>,
    head: watch::Receiver<i64>,
    /// Each follower has at most one in it.
    requests: mpsc::UnboundedSender<Request>,
    /// Dropping the set ends the task.
    _task: JoinSet<()>,
}

struct Shared {
    core: Arc<Core>,
    /// Apart, so that followers who are far behind do not push out what the others need next.
    newest: Mutex<Cache>,
    history: Mutex<Cache>,
    failure: OnceLock<String>,
}

impl Feed {
    pub(super) fn start(core: Arc<Core>) -> Self {
        let shared = Arc::new(Shared {
            core,
            newest: Mutex::default(),
            history: Mutex::default(),
            failure: OnceLock::new(),
        });
        let ((announce, head), (requests, mut asked)) = (watch::channel(0), mpsc::unbounded_channel());
        let (mut task, own) = (JoinSet::new(), Arc::clone(&shared));
        task.spawn(async move {
            // The failure is noted before the channels close.
            let Err(error) = tokio::select! {
                ended = own.watch_head(&announce) => ended,
                ended = own.serve(&mut asked, &announce) => ended,
            };
            own.failure.get_or_init(|| error.to_string());
        });
        Self { shared, head, requests, _task: task }
    }

    pub(super) fn has_failed(&self) -> bool {
        self.requests.is_closed()
    }

    /// Waits until the log goes on after `position`. Also gives its head.
    pub(super) async fn page_after(&self, position: i64) -> Result<(Arc<Page>, i64)> {
        let asked_at = Instant::now();
        let head = *self.head.clone().wait_for(|head| *head > position).await.map_err(|_| self.failure())?;
        if let Some(page) = self.shared.cached(position, asked_at) {
            return Ok((page, head));
        }
        let (reply, page) = oneshot::channel();
        self.requests.send((position, asked_at, reply)).map_err(|_| self.failure())?;
        Ok((page.await.map_err(|_| self.failure())?, head))
    }

    fn failure(&self) -> Error {
        let cause = self.shared.failure.get().map_or("the runtime that read it has ended", String::as_str);
        Error::Storage(format!("the log can no longer be followed: {cause}"))
    }
}

fn locked(cache: &Mutex<Cache>) -> MutexGuard<'_, Cache> {
    cache.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shared {
    fn cached(&self, position: i64, asked_at: Instant) -> Option<Arc<Page>> {
        [&self.newest, &self.history].into_iter().find_map(|cache| locked(cache).find(position, asked_at))
    }

    async fn watch_head(&self, announce: &watch::Sender<i64>) -> Result<Infallible> {
        let mut wakeups = Wakeups::new(&self.core, true);
        let mut known = patiently(|| self.head()).await?;
        announce.send_replace(known);
        loop {
            wakeups.wait(Duration::MAX).await;
            wakeups.looking();
            let head = patiently(|| self.head()).await?;
            if head < known {
                return Err(Error::Storage(format!(
                    "it went back from position {known} to {head}, as after a restore; follow it again from its start"
                )));
            }
            while known < head {
                let page = patiently(|| self.read(known, head)).await?;
                known = page.through;
                locked(&self.newest).add(page);
                announce.send_replace(known);
                wakeups.hurry();
            }
        }
    }

    async fn serve(
        &self,
        asked: &mut mpsc::UnboundedReceiver<Request>,
        head: &watch::Sender<i64>,
    ) -> Result<Infallible> {
        while let Some((position, asked_at, reply)) = asked.recv().await {
            let page = match self.cached(position, asked_at) {
                Some(page) => page,
                None => {
                    let through = *head.borrow();
                    let page = patiently(|| self.read(position, through)).await?;
                    locked(&self.history).add(Arc::clone(&page));
                    page
                }
            };
            // The follower may have gone meanwhile.
            drop(reply.send(page));
        }
        std::future::pending().await
    }

    async fn head(&self) -> Result<i64> {
        let (mut conn, _) = self.core.db.acquire_guarded().await?;
        let head = log::sequence_all(&mut *conn).await?;
        conn.release();
        Ok(head)
    }

    async fn read(&self, after: i64, through: i64) -> Result<Arc<Page>> {
        let (mut conn, _) = self.core.db.acquire_guarded().await?;
        let read_at = Instant::now();
        let page = log::read(&mut *conn, after, through, PAGE).await?;
        let cut_at = page.rows.last().and_then(|(last, ())| last.position).filter(|_| page.more);
        let events = recorded(&self.core, &mut *conn, None, page).await?;
        conn.release();
        let decrypted_at = events.iter().any(Recorded::has_personal_data).then_some(read_at);
        Ok(Arc::new(Page { after, through: cut_at.unwrap_or(through), events, decrypted_at }))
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
