//! Makes up for what the broker loses, by talking to the other services. It lives as long as one link.

mod asker;
mod checker;
mod mailbox;
mod responder;
mod twins;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use asker::Asker;
use checker::{Checker, Occasion};
pub(super) use mailbox::{Mailbox, News};
use responder::Responder;
use twins::Twins;

use super::connection::Messenger;
use super::error::{Interruption, log_if_transient};
use super::inbox::Inbox;
use super::queries::{query, real_time_in};
use super::settings::Settings;
use super::transport::Route;
use super::wire::control::{Control, StreamName};
use crate::db::{StreamKey, catch_up};
use crate::import::losses::Times;
use crate::runtime::{Core, clock};

/// How often the database is asked for due holes and for operators' requests.
const POLL_EVERY: Duration = Duration::from_secs(2);

pub(super) struct CatchUp<'a> {
    core: &'a Core,
    inbox: &'a Inbox,
    messenger: Messenger,
    announce_every: Duration,
    asker: Asker<'a>,
    checker: Checker<'a>,
    responder: Responder<'a>,
    twins: Twins<'a>,
}

fn key(producer: &str, (stream_type, stream_id): &StreamName) -> StreamKey {
    StreamKey::new(stream_type, stream_id).imported_from(producer)
}

fn times(core: &Core) -> Times {
    Times { now: core.now(), real: real_time_in(Duration::ZERO) }
}

impl<'a> CatchUp<'a> {
    pub(super) fn new(
        core: &'a Arc<Core>,
        settings: &'a Settings,
        inbox: &'a Inbox,
        messenger: Messenger,
    ) -> Self {
        Self {
            core,
            inbox,
            announce_every: settings.announce_every,
            asker: Asker::new(core, messenger.clone(), inbox.hole_grace),
            checker: Checker::new(core, messenger.clone()),
            responder: Responder { core, settings, messenger: messenger.clone() },
            twins: Twins { core, messenger: messenger.clone(), token_replaced: None },
            messenger,
        }
    }

    pub(super) async fn run(mut self, mailbox: &Mailbox) -> Result<Infallible, Interruption> {
        let mut has_greeted = false;
        let (mut announce_at, mut poll_at) = (Instant::now(), Instant::now());
        loop {
            let outcome = tokio::select! {
                news = mailbox.take() => match news {
                    News::Control { sender, control } => {
                        poll_at = if control.may_make_holes_due() { Instant::now() } else { poll_at };
                        let (kind, started): (&str, Instant) = (control.kind(), Instant::now());
                        let outcome: Result<(), Interruption> = self.on_control(&sender, control).await;
                        tracing::debug!(sender, kind, took = ?started.elapsed(), "took a control message");
                        outcome
                    }
                    News::Holes => {
                        poll_at = Instant::now();
                        Ok(())
                    }
                },
                () = tokio::time::sleep_until(announce_at.into()) => {
                    announce_at = Instant::now() + self.announce_every;
                    let greeted = if has_greeted { Ok(()) } else { self.greet().await };
                    has_greeted = greeted.is_ok();
                    greeted.and(self.announce().await).and(self.twins.probe().await)
                }
                () = tokio::time::sleep_until(poll_at.into()) => {
                    let wait = self.do_due_work().await;
                    poll_at = Instant::now() + *wait.as_ref().unwrap_or(&POLL_EVERY);
                    wait.map(drop)
                }
            };
            outcome.or_else(log_if_transient)?;
        }
    }

    /// Whatever was asked before this connection may have been lost with the last one.
    pub(super) async fn greet(&self) -> Result<(), Interruption> {
        self.asker.ask_again(None).await?;
        Ok(self.messenger.tell(Route::AllServices, &Control::Hello).await?)
    }

    pub(super) async fn announce(&self) -> Result<(), Interruption> {
        self.responder.announce(Route::AllServices).await
    }

    pub(super) async fn on_control(&mut self, sender: &str, control: Control) -> Result<(), Interruption> {
        let Self { asker, checker, responder, twins, .. } = self;
        asker.heard_from(sender);
        match control {
            Control::Hello => {
                asker.answered(sender);
                asker.ask_again(Some(sender)).await?;
                responder.announce(Route::Service(sender.to_owned())).await?;
                checker.forget(sender);
                checker.check(sender, Occasion::Announcement(None)).await
            }
            Control::Head { head, stream_types } => {
                if asker.on_head(sender, &head, stream_types.as_deref()).await? {
                    checker.check(sender, Occasion::Announcement(Some(&head))).await?;
                }
                Ok(())
            }
            Control::Compare { after, stream_types } => {
                responder.on_compare(sender, after, stream_types).await
            }
            heads @ Control::Heads { .. } => asker.on_heads(sender, heads).await,
            Control::Resend { ranges } => responder.on_resend(sender, ranges).await,
            Control::Resent { unfinished, unsent, refused } => {
                asker.answered(sender);
                asker.on_resent(sender, &unfinished, &unsent, &refused).await
            }
            Control::Check(check) => responder.on_check(sender, check).await,
            Control::Checked(answer) => checker.on_checked(sender, answer).await,
            Control::Probe { token } => twins.on_probe(token).await,
            Control::Mismatch { token } => twins.on_mismatch(&token).await,
            Control::SharedName => twins.on_shared_name(sender).await,
            Control::Unknown => Ok(()),
        }
    }

    /// Does one step of each thing that the database has waiting, and gives the time until the next is due.
    pub(super) async fn do_due_work(&mut self) -> Result<Duration, Interruption> {
        let due = query!(self, |conn| catch_up::due_work(conn, real_time_in(Duration::ZERO)).await).await?;
        let mut wait = due
            .next_ask
            .map_or(POLL_EVERY, |at| clock::between(real_time_in(Duration::ZERO), at).min(POLL_EVERY));
        if wait.is_zero() {
            self.asker.ask().await?;
            // The answer brings the next round on. This is for when there is none.
            wait = POLL_EVERY / 4;
        }
        let has_released = due.has_lost_held && self.asker.release_orphans().await?;
        if due.has_quarantine_retries {
            self.inbox.retry_quarantined().await?;
        }
        let has_republished = due.has_republishing && self.responder.republish().await?;
        if due.has_unbindings {
            self.inbox.unbind(&*self.messenger.link).await?;
        }
        Ok(if has_released || due.has_quarantine_retries || has_republished { Duration::ZERO } else { wait })
    }
}
