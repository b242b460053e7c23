//! Keeps a connection to the broker, and runs the inbox and the catching up on it.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::catch_up::{CatchUp, Mailbox, News};
use super::caught_up::{CaughtUp, QUIET};
use super::connection::{Connection, Messenger};
use super::error::{Interruption, log_if_transient};
use super::inbox::{Inbox, Stored};
use super::monitor::Monitor;
use super::relay::Relay;
use super::routing;
use super::settings::Settings;
use super::transport::{Fault, Link};
use super::wire::cloud_event::Reader;
use crate::runtime::{Backoff, Core};
use crate::subscribe::dispatch::Until;
use crate::subscribe::subscription::Subscription;
use crate::subscribe::{Retry, SubscriberSettings};
use crate::{Error, Result};

/// A hole is usually a message that another process has yet to commit.
const HOLE_GRACE: Duration = Duration::from_millis(300);

pub(crate) struct Session {
    core: Arc<Core>,
    settings: Arc<Settings>,
    connection: Arc<Connection>,
    inbox: Inbox,
}

impl Session {
    pub(crate) fn new(
        core: Arc<Core>,
        settings: Arc<Settings>,
        subscriptions: &[Arc<Subscription>],
        until: Until,
    ) -> Self {
        let registry = core.normalizer.registry;
        let inbox = Inbox {
            core: Arc::clone(&core),
            service: settings.service.clone(),
            keys: routing::keys(registry, subscriptions.iter().map(|one| &one.interest)),
            reader: Reader {
                registry,
                max_payload_bytes: core.max_payload_bytes,
                mappings: settings.mappings.clone(),
            },
            hole_grace: if until == Until::Idle { Duration::ZERO } else { HOLE_GRACE },
            waits_for_database: until == Until::Stopped,
        };
        Self { core, settings, connection: Arc::new(Connection::new()), inbox }
    }

    /// The subscriber that publishes on this session's connection.
    pub(crate) fn relay(
        &self,
        stop: watch::Receiver<bool>,
        retry: Option<Retry>,
        overrides: &SubscriberSettings,
    ) -> Subscription {
        let relay =
            Relay { connection: Arc::clone(&self.connection), service: self.settings.service.clone(), stop };
        relay.subscription(self.settings.relay(), retry, overrides)
    }

    async fn connect(&self) -> Result<Arc<dyn Link>, Fault> {
        let connected = self.settings.transport.connect(&self.inbox.keys).await;
        self.connection.set_link(connected.as_ref().map(Arc::clone).map_err(Fault::to_string));
        connected
    }

    fn catch_up(&self, link: &Arc<dyn Link>) -> CatchUp<'_> {
        let messenger = Messenger { link: Arc::clone(link), service: self.settings.service.clone() };
        CatchUp::new(&self.core, &self.settings, &self.inbox, messenger)
    }

    /// Reconnects for ever. Ends only on a fault of the database that will not pass, or on being
    /// turned away from the start, which is a mistake in the configuration.
    pub(crate) async fn run(self) -> Result<Infallible> {
        let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(5));
        let (mut monitor, mut has_connected) = (Monitor::new(Arc::clone(&self.core)), false);
        loop {
            let started = Instant::now();
            let fault = match self.connect().await {
                Ok(link) => {
                    tracing::info!(service = self.settings.service, "connected to the broker");
                    has_connected = true;
                    self.core.signals.poke();
                    match self.serve(&link, &mut monitor).await {
                        Err(Interruption::Broker(fault)) => fault,
                        Err(Interruption::Store(error)) => return Err(error),
                    }
                }
                Err(fault) => fault,
            };
            self.connection.set_link(Err(fault.to_string()));
            monitor.report(Some(fault.to_string())).await?;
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

    async fn serve(&self, link: &Arc<dyn Link>, monitor: &mut Monitor) -> Result<Infallible, Interruption> {
        let mailbox: Mailbox = Mailbox::default();
        tokio::select! {
            ended = self.receive(&**link, &mailbox) => ended,
            ended = self.catch_up(link).run(&mailbox) => ended,
            ended = monitor.watch(&self.connection, &**link) => ended,
        }
    }

    async fn receive(&self, link: &dyn Link, mailbox: &Mailbox) -> Result<Infallible, Interruption> {
        let mut caught_up = CaughtUp::new(&self.core);
        loop {
            caught_up.step(link).await.or_else(log_if_transient)?;
            let Stored { controls, opened_holes, .. } = self.inbox.take_batch(link, QUIET).await?;
            let controls = controls.into_iter().map(|(sender, control)| News::Control { sender, control });
            controls.chain(opened_holes.then_some(News::Holes)).for_each(|news| mailbox.put(news));
        }
    }

    /// Takes turns at emptying the queue and running `local`, until neither has anything to do.
    /// `local` is told whether the relay can run.
    pub(crate) async fn run_until_idle<F: Future<Output = Result<()>>>(
        &self,
        local: impl Fn(bool) -> F,
    ) -> Result<()> {
        let (connected, mut monitor) = (self.connect().await, Monitor::new(Arc::clone(&self.core)));
        monitor.report(connected.as_ref().err().map(Fault::to_string)).await?;
        let link = match connected {
            Ok(link) => link,
            Err(fault) => return local(false).await.and(Err(Error::Broker(fault.to_string()))),
        };
        let mut catch_up = self.catch_up(&link);
        // An alarm must not keep the subscribers from running. The relay reports it.
        catch_up.greet().await.or_else(log_if_transient)?;
        loop {
            match local(true).await {
                Err(error @ Error::Broker(_)) => return local(false).await.and(Err(error)),
                outcome => outcome?,
            }
            catch_up.announce().await.or_else(log_if_transient)?;
            let (drained_at, timers_wait): (i64, bool) =
                (self.core.now(), self.core.inbox_wait.take_question());
            let has_news: bool = self.drain(&*link, &mut catch_up).await?;
            if timers_wait {
                CaughtUp::new(&self.core).record(drained_at).await?;
            } else if !has_news {
                return Ok(());
            }
        }
    }

    /// Empties the queue, and gives whether that may have made work for the subscribers.
    async fn drain(&self, link: &dyn Link, catch_up: &mut CatchUp<'_>) -> Result<bool, Interruption> {
        let mut has_news = false;
        // When the broker had handed out all there was, if nothing of note has come since.
        let mut empty_at: Option<Instant> = None;
        loop {
            let is_last_look = empty_at.is_some_and(|at| at.elapsed() >= QUIET);
            let wait = empty_at.map_or(Duration::ZERO, |at| QUIET.saturating_sub(at.elapsed()));
            let Stored { controls, foreign, own, .. } = self.inbox.take_batch(link, wait).await?;
            let has_events = foreign > controls.len();
            has_news |= has_events;
            // Services announce their heads and compare them for as long as they run, so that is no work.
            let mut is_busy =
                has_events || own > 0 || controls.iter().any(|(_, control)| control.is_progress());
            for (sender, control) in controls {
                catch_up.on_control(&sender, control).await?;
            }
            while catch_up.do_due_work().await?.is_zero() {
                (has_news, is_busy) = (true, true);
            }
            if is_busy {
                empty_at = None;
            } else if is_last_look {
                return Ok(has_news);
            } else if empty_at.is_none() && link.refresh().await? == 0 {
                empty_at = Some(Instant::now());
            }
        }
    }
}
