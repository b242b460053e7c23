//! Watches the connection: tells `status` of its problems, and restores the bindings.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::connection::Connection;
use super::error::{Interruption, log_if_transient};
use super::queries::query;
use super::transport::Link;
use crate::Result;
use crate::db::subscribers::{self, RELAY};
use crate::runtime::Core;
use crate::text::storable;

/// How often the bindings are restored, which vanish without a word when the exchange is deleted.
const REFRESH_EVERY: Duration = Duration::from_secs(20);
/// How often the state is reported anew, since a process that has ended may have left its problem behind.
const REPORT_EVERY: Duration = Duration::from_secs(10);

pub(super) struct Monitor {
    core: Arc<Core>,
    /// What the database was last told, once it has been.
    reported: Option<Option<String>>,
}

impl Monitor {
    pub(super) fn new(core: Arc<Core>) -> Self {
        Self { core, reported: None }
    }

    /// Puts the problem with the broker, or its end, where `status` finds it.
    pub(super) async fn report(&mut self, problem: Option<String>) -> Result<()> {
        if self.reported.as_ref() == Some(&problem) {
            return Ok(());
        }
        let text = problem.as_deref().map(storable);
        match query!(self, |conn| subscribers::set_problem(conn, RELAY, text.as_deref()).await).await {
            Ok(()) => self.reported = Some(problem),
            Err(error) => log_if_transient(error.into())?,
        }
        Ok(())
    }

    /// Ends when the link is lost.
    pub(super) async fn watch(
        &mut self,
        connection: &Connection,
        link: &dyn Link,
    ) -> Result<Infallible, Interruption> {
        let (mut refreshed_at, mut reported_at) = (Instant::now(), Instant::now());
        loop {
            if reported_at.elapsed() > REPORT_EVERY {
                (self.reported, reported_at) = (None, Instant::now());
            }
            let (alarm, publishing) = (link.health()?, connection.publishing_problem());
            // A publish may have failed because the exchange is gone.
            let interval = if publishing.is_some() { Duration::from_secs(1) } else { REFRESH_EVERY };
            self.report(alarm.or(publishing)).await?;
            if refreshed_at.elapsed() > interval {
                link.refresh().await?;
                refreshed_at = Instant::now();
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
    }
}
