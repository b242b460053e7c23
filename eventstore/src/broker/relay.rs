//! The subscriber whose handler publishes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::watch;

use super::connection::Connection;
use super::transport::Fault;
use super::wire::outgoing::write_event;
use crate::db::subscribers::Interest;
use crate::streams::Recorded;
use crate::subscribe::run::Target;
use crate::subscribe::run::sink::{Sink, SinkError};
use crate::subscribe::subscription::{Policy, Subscription};
use crate::subscribe::{Retry, SubscriberSettings};

/// How long a shutdown waits for confirms. What is not confirmed is published again after the start.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);
/// After this long without confirms, `status` says so.
const SLOW_CONFIRM: Duration = Duration::from_secs(5);

pub(super) struct Relay {
    pub(super) connection: Arc<Connection>,
    pub(super) service: String,
    pub(super) stop: watch::Receiver<bool>,
}

impl Relay {
    pub(super) fn subscription(
        self,
        (name, interest): (&str, Interest),
        retry: Option<Retry>,
        settings: &SubscriberSettings,
    ) -> Subscription {
        let policy = Policy { retry: retry.unwrap_or_default(), ..Policy::with_batch(2000) };
        let target = Target::Sink(Arc::new(self));
        Subscription {
            name: name.to_owned(),
            interest,
            target,
            from_now: false,
            policy: policy.overridden_by(settings),
        }
    }
}

impl Sink for Relay {
    fn outage(&self) -> Option<String> {
        self.connection
            .link()
            .and_then(|link| link.health().map_err(|fault| fault.to_string()))
            .unwrap_or_else(Some)
    }

    fn deliver<'a>(&'a self, events: &'a [Recorded]) -> BoxFuture<'a, Result<Vec<i64>, SinkError>> {
        Box::pin(async move {
            let link = self.connection.link().map_err(SinkError::Unavailable)?;
            let write = |event: &Recorded| write_event(&self.service, event, None);
            let messages: Vec<_> =
                events.iter().map(write).collect::<Result<_, _>>().map_err(SinkError::Refused)?;
            let mut stop = self.stop.clone();
            let stopped = async {
                drop(stop.wait_for(|stop| *stop).await);
                tokio::time::sleep(SHUTDOWN_TIMEOUT).await;
            };
            let report_delay = async {
                loop {
                    tokio::time::sleep(SLOW_CONFIRM).await;
                    self.connection.set_publishing_problem(Some(format!(
                        "the broker has not confirmed events for over {SLOW_CONFIRM:?}; check the network, and that every queue is up"
                    )));
                }
            };
            let published = tokio::select! {
                published = link.publish(&messages) => published,
                never = report_delay => never,
                () = stopped => Err(Fault::Unavailable("the loop is stopping".to_owned())),
            };
            match published {
                // Offering them again would give every other queue a copy each time.
                Ok(turned_away) => {
                    let problem = "a queue is full or down, and turns events away; the other queues get them";
                    self.connection
                        .set_publishing_problem((!turned_away.is_empty()).then(|| problem.to_owned()));
                    Ok(turned_away.into_iter().filter_map(|index| events.get(index)?.position()).collect())
                }
                Err(Fault::Refused(reason)) => {
                    self.connection.set_publishing_problem(None);
                    Err(SinkError::Refused(reason))
                }
                Err(fault) => {
                    self.connection.set_publishing_problem(Some(fault.to_string()));
                    Err(SinkError::Unavailable(fault.to_string()))
                }
            }
        })
    }
}
