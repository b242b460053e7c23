//! The broker's part in a run that ends by itself.

use std::time::{Duration, Instant};

use super::Broker;
use super::asker::Asked;
use super::inbox::Stored;
use super::session::{Trouble, tolerate};
use super::transport::{Link, Route};
use crate::subscribe::dispatch::Until;
use crate::{Error, Result};

/// Long enough for a message that the broker has handed out to arrive.
const QUIET: Duration = Duration::from_millis(100);

impl Broker {
    /// Takes turns at emptying the queue and running `local`, until neither has anything to do.
    /// `local` is told whether the relay can run.
    pub(crate) async fn run_until_idle<F: Future<Output = Result<()>>>(
        &self,
        local: impl Fn(bool) -> F,
    ) -> Result<()> {
        let link = match self.connect().await {
            Ok(link) => link,
            Err(fault) => {
                self.report(Some(fault.to_string())).await?;
                return local(false).await.and(Err(Error::Broker(fault.to_string())));
            }
        };
        self.report(None).await?;
        // An alarm must not keep the subscribers from running. The relay reports it.
        self.greet(&*link).await.or_else(tolerate)?;
        let mut asked = Asked::default();
        loop {
            match local(true).await {
                Err(error @ Error::Broker(_)) => return local(false).await.and(Err(error)),
                outcome => outcome?,
            }
            self.announce(&*link, Route::AllServices).await.or_else(tolerate)?;
            if !self.drain(&*link, &mut asked).await? {
                return Ok(());
            }
        }
    }

    /// Empties the queue, and gives whether that may have made work for the subscribers.
    async fn drain(&self, link: &dyn Link, asked: &mut Asked) -> Result<bool, Trouble> {
        let mut has_news = false;
        // When the broker had handed out all there was, if nothing of note has come since.
        let mut empty_at: Option<Instant> = None;
        loop {
            let is_last_look = empty_at.is_some_and(|at| at.elapsed() >= QUIET);
            let wait = empty_at.map_or(Duration::ZERO, |at| QUIET.saturating_sub(at.elapsed()));
            let Stored { controls, foreign, own, .. } = self.take_batch(link, wait, Until::Idle).await?;
            let has_events = foreign > controls.len();
            has_news |= has_events;
            // Services announce their heads and compare them for as long as they run, so that is no work.
            let mut is_busy =
                has_events || own > 0 || controls.iter().any(|(_, control)| control.is_progress());
            for (sender, control) in controls {
                self.on_control(link, asked, &sender, control).await?;
            }
            while self.chores(link, asked).await?.is_zero() {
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
