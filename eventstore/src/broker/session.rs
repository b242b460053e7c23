//! Keeps a connection to the broker, and runs the inbox and the catching up on it.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, watch};

use super::Settings;
use super::asker::{Asked, real_time_in};
use super::cloud_event::write_control;
use super::control::Control;
use super::inbox::Stored;
use super::transport::{Fault, Link, Outgoing, Route};
use crate::db::catch_up;
use crate::db::subscribers::{self, RELAY};
use crate::store::{Core, clock};
use crate::subscribe::Backoff;
use crate::subscribe::dispatch::Until;
use crate::subscribe::subscription::Subscription;
use crate::text::storable;
use crate::{Error, Result};

/// How often the database is asked for due holes and for operators' requests.
const CHORES: Duration = Duration::from_secs(2);
/// How often the bindings are restored, which vanish without a word when the exchange is deleted.
const REFRESH: Duration = Duration::from_secs(20);
/// How often the state is reported anew, since a process that has ended may have left its trouble behind.
const REPORT: Duration = Duration::from_secs(10);
/// A relay that still fails says so again within this time. Else another process has taken over.
const PUBLISHING_PROBLEM_LASTS: Duration = Duration::from_secs(15);
/// A queue that has lost its quorum confirms nothing, and catching up must not keep the channel from the relay.
const CONFIRM_PATIENCE: Duration = Duration::from_secs(20);
/// A hole is usually a message that another process has yet to commit.
const HOLE_GRACE: Duration = Duration::from_millis(300);

#[derive(Debug, thiserror::Error)]
pub(super) enum Trouble {
    #[error(transparent)]
    Broker(#[from] Fault),
    #[error(transparent)]
    Store(#[from] Error),
}

impl From<Trouble> for Error {
    fn from(trouble: Trouble) -> Self {
        match trouble {
            Trouble::Broker(fault) => Self::Broker(fault.to_string()),
            Trouble::Store(error) => error,
        }
    }
}

/// Runs `$work` on a pooled connection, with a time limit. A macro, because the compiler cannot
/// show that a future which calls an async closure is `Send`.
macro_rules! query {
    ($broker:expr, |$conn:ident| $work:expr) => {
        $crate::db::faults::within(2 * $crate::subscribe::dispatch::DATABASE_PATIENCE, async {
            let (mut lease, _) = $broker.core.db.acquire_guarded().await?;
            let $conn = &mut *lease;
            let found: sqlx::Result<_> = async { $work }.await;
            let found = found?;
            lease.release();
            Ok(found)
        })
    };
}
pub(super) use query;

pub(crate) struct Broker {
    pub(super) core: Arc<Core>,
    pub(super) settings: Arc<Settings>,
    /// What this process's subscribers take.
    pub(super) stream_types: Vec<String>,
    pub(super) hole_grace: Duration,
    pub(super) stop: watch::Receiver<bool>,
    state: Mutex<State>,
}

struct State {
    /// Or why there is none.
    link: Result<Arc<dyn Link>, String>,
    /// Why the relay's last publish failed, if it did, and when.
    publishing: Option<(String, Instant)>,
    /// What the database was last told, once it has been.
    reported: Option<Option<String>>,
}

impl Broker {
    pub(crate) fn new(
        core: Arc<Core>,
        settings: Arc<Settings>,
        subscriptions: &[Arc<Subscription>],
        until: Until,
        stop: watch::Receiver<bool>,
    ) -> Arc<Self> {
        let stream_types: BTreeSet<&str> =
            subscriptions.iter().flat_map(|subscription| subscription.interest.named_types()).collect();
        Arc::new(Self {
            core,
            settings,
            stream_types: stream_types.into_iter().map(str::to_owned).collect(),
            hole_grace: if until == Until::Idle { Duration::ZERO } else { HOLE_GRACE },
            stop,
            state: Mutex::new(State {
                link: Err("not connected to the broker yet".to_owned()),
                publishing: None,
                reported: None,
            }),
        })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn link(&self) -> Result<Arc<dyn Link>, String> {
        self.state().link.clone()
    }

    pub(super) fn note_publishing(&self, problem: Option<String>) {
        self.state().publishing = problem.map(|problem| (problem, Instant::now()));
    }

    fn publishing_problem(&self) -> Option<String> {
        let recent =
            self.state().publishing.clone().filter(|(_, at)| at.elapsed() < PUBLISHING_PROBLEM_LASTS);
        recent.map(|(problem, _)| problem)
    }

    pub(super) async fn tell(&self, link: &dyn Link, route: Route, control: &Control) -> Result<(), Trouble> {
        let message = write_control(&self.settings.service, control, route)
            .map_err(|error| Fault::Refused(error.to_string()))?;
        Ok(publish_in_time(link, &[message]).await?)
    }

    /// Puts the trouble with the broker, or its end, where `status` finds it.
    pub(super) async fn report(&self, problem: Option<String>) -> Result<()> {
        if self.state().reported.as_ref() == Some(&problem) {
            return Ok(());
        }
        let text = problem.as_deref().map(storable);
        match query!(self, |conn| subscribers::set_problem(conn, RELAY, text.as_deref()).await).await {
            Ok(()) => self.state().reported = Some(problem),
            Err(error) => tolerate(error.into())?,
        }
        Ok(())
    }

    pub(super) async fn connect(&self) -> Result<Arc<dyn Link>, Fault> {
        let connected = self.settings.transport.connect(&self.stream_types).await;
        let mut state = self.state();
        (state.link, state.publishing) = (connected.as_ref().map(Arc::clone).map_err(Fault::to_string), None);
        connected
    }

    /// Reconnects for ever. Ends only on a fault of the database that will not pass, or on being
    /// turned away from the start, which is a mistake in the configuration.
    pub(crate) async fn run(self: Arc<Self>) -> Result<Infallible> {
        let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));
        let mut has_connected = false;
        loop {
            let started = Instant::now();
            let fault = match self.connect().await {
                Ok(link) => {
                    tracing::info!(service = self.settings.service, "connected to the broker");
                    has_connected = true;
                    self.core.signals.poke();
                    match self.serve(&*link).await {
                        Err(Trouble::Broker(fault)) => fault,
                        Err(Trouble::Store(error)) => return Err(error),
                    }
                }
                Err(fault) => fault,
            };
            self.state().link = Err(fault.to_string());
            self.report(Some(fault.to_string())).await?;
            if matches!(fault, Fault::Denied(_)) && !has_connected {
                return Err(Error::Broker(fault.to_string()));
            }
            tracing::warn!(%fault, "no connection to the broker; trying again");
            if started.elapsed() > Duration::from_secs(30) {
                backoff.reset();
            }
            tokio::time::sleep(backoff.next()).await;
        }
    }

    async fn serve(&self, link: &dyn Link) -> Result<Infallible, Trouble> {
        // `None` only says that there are new holes.
        let (notices, noticed) = mpsc::channel(64);
        tokio::select! {
            ended = self.receive(link, notices) => ended,
            ended = self.converse(link, noticed) => ended,
            ended = self.watch(link) => ended,
        }
    }

    async fn receive(
        &self,
        link: &dyn Link,
        notices: mpsc::Sender<Option<(String, Control)>>,
    ) -> Result<Infallible, Trouble> {
        loop {
            let Stored { controls, opened_holes, .. } =
                self.take_batch(link, Duration::from_secs(60), Until::Stopped).await?;
            for notice in controls.into_iter().map(Some).chain(opened_holes.then_some(None)) {
                // Events must not wait behind questions, and whatever is dropped here is asked again.
                if notices.try_send(notice).is_err() {
                    tracing::debug!("a control message was dropped, because too many are waiting");
                }
            }
        }
    }

    /// While the database is down the batch stays unacknowledged, so it counts as one delivery.
    pub(super) async fn take_batch(
        &self,
        link: &dyn Link,
        wait: Duration,
        until: Until,
    ) -> Result<Stored, Trouble> {
        let messages = link.receive(wait).await?;
        let mut backoff = Backoff::for_outages();
        let stored = loop {
            match self.store(&messages).await {
                Err(error) if error.passes() && until == Until::Stopped => {
                    tracing::warn!(%error, "the inbox waits for the database")
                }
                outcome => break outcome?,
            }
            tokio::time::sleep(backoff.next()).await;
        };
        link.acknowledge().await?;
        Ok(stored)
    }

    async fn watch(&self, link: &dyn Link) -> Result<Infallible, Trouble> {
        let (mut refreshed, mut reported) = (Instant::now(), Instant::now());
        loop {
            if reported.elapsed() > REPORT {
                (self.state().reported, reported) = (None, Instant::now());
            }
            let (alarm, publishing) = (link.health()?, self.publishing_problem());
            // A publish may have failed because the exchange is gone.
            let interval = if publishing.is_some() { Duration::from_secs(1) } else { REFRESH };
            self.report(alarm.or(publishing)).await?;
            if refreshed.elapsed() > interval {
                link.refresh().await?;
                refreshed = Instant::now();
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }

    async fn converse(
        &self,
        link: &dyn Link,
        mut noticed: mpsc::Receiver<Option<(String, Control)>>,
    ) -> Result<Infallible, Trouble> {
        let mut asked = Asked::default();
        let mut has_greeted = false;
        let (mut announce_at, mut chores_at) = (Instant::now(), Instant::now());
        loop {
            let outcome = tokio::select! {
                Some(notice) = noticed.recv() => {
                    let is_about_holes = !matches!(notice, Some((_, Control::Head { .. } | Control::Compare { .. } | Control::Resend { .. })));
                    chores_at = if is_about_holes { Instant::now() } else { chores_at };
                    match notice {
                        Some((sender, control)) => self.on_control(link, &mut asked, &sender, control).await,
                        None => Ok(()),
                    }
                }
                () = tokio::time::sleep_until(announce_at.into()) => {
                    announce_at = Instant::now() + self.settings.announce_every;
                    let greeted = if has_greeted { Ok(()) } else { self.greet(link).await };
                    has_greeted = greeted.is_ok();
                    greeted.and(self.announce(link, Route::AllServices).await)
                }
                () = tokio::time::sleep_until(chores_at.into()) => {
                    let wait = self.chores(link, &mut asked).await;
                    chores_at = Instant::now() + *wait.as_ref().unwrap_or(&CHORES);
                    wait.map(drop)
                }
            };
            outcome.or_else(tolerate)?;
        }
    }

    /// Whatever was asked before this connection may have been lost with the last one.
    pub(super) async fn greet(&self, link: &dyn Link) -> Result<(), Trouble> {
        self.ask_again(None).await?;
        self.tell(link, Route::AllServices, &Control::Hello).await
    }

    pub(super) async fn on_control(
        &self,
        link: &dyn Link,
        asked: &mut Asked,
        sender: &str,
        control: Control,
    ) -> Result<(), Trouble> {
        asked.heard_from(sender);
        match control {
            Control::Hello => {
                asked.answered(sender);
                self.ask_again(Some(sender)).await?;
                self.announce(link, Route::Service(sender.to_owned())).await
            }
            Control::Head { head, stream_types } => {
                self.on_head(link, sender, &head, stream_types.as_deref()).await
            }
            Control::Compare { after, stream_types } => {
                self.on_compare(link, sender, after, stream_types).await
            }
            heads @ Control::Heads { .. } => self.on_heads(link, sender, heads).await,
            Control::Resend { ranges } => self.on_resend(link, sender, ranges).await,
            Control::Resent { unfinished, unsent, refused } => {
                asked.answered(sender);
                self.on_resent(sender, &unfinished, &unsent, &refused).await
            }
            Control::Unknown => Ok(()),
        }
    }

    /// Does one step of each chore, and gives the time until the next is due.
    pub(super) async fn chores(&self, link: &dyn Link, asked: &mut Asked) -> Result<Duration, Trouble> {
        let chores = query!(self, |conn| catch_up::chores(conn).await).await?;
        let mut wait =
            chores.next_ask.map_or(CHORES, |at| clock::between(real_time_in(Duration::ZERO), at).min(CHORES));
        if wait.is_zero() {
            self.ask(link, asked).await?;
            // The answer brings the next round on. This is for when there is none.
            wait = CHORES / 4;
        }
        if chores.has_quarantine_retries {
            self.retry_quarantined().await?;
        }
        if chores.has_republishing {
            self.republish(link).await?;
        }
        Ok(if chores.has_quarantine_retries || chores.has_republishing { Duration::ZERO } else { wait })
    }
}

pub(super) async fn publish_in_time(link: &dyn Link, messages: &[Outgoing]) -> Result<(), Fault> {
    let silent =
        |_| Err(Fault::Unavailable(format!("the broker confirmed nothing within {CONFIRM_PATIENCE:?}")));
    tokio::time::timeout(CONFIRM_PATIENCE, link.publish(messages)).await.unwrap_or_else(silent)
}

/// Everything but storing events is repeated anyway, so trouble that passes only costs time.
/// A lost connection is noticed by `watch`.
pub(super) fn tolerate(trouble: Trouble) -> Result<()> {
    match trouble {
        Trouble::Store(error) if !error.passes() => return Err(error),
        Trouble::Broker(Fault::Unavailable(reason)) => tracing::debug!(reason, "catching up has to wait"),
        trouble => tracing::warn!(%trouble, "catching up has to wait"),
    }
    Ok(())
}
