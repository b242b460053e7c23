//! The subscriber whose handler publishes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

use super::Broker;
use super::cloud_event::write_event;
use super::transport::{Fault, Route};
use crate::store::Recorded;
use crate::subscribe::subscription::{DEFAULT_TIMEOUT, Policy, Sink, SinkError, Subscription, Target};
use crate::subscribe::{Retry, SubscriberSettings};

/// How long a shutdown waits for confirms. What is not confirmed is published again after the start.
const FAREWELL: Duration = Duration::from_secs(2);
/// After this long without confirms, `status` says so.
const SLOW: Duration = Duration::from_secs(5);

impl Broker {
    pub(crate) fn relay(
        self: &Arc<Self>,
        retry: Option<Retry>,
        settings: &SubscriberSettings,
    ) -> Subscription {
        let (name, interest) = self.settings.relay();
        let policy =
            Policy { lanes: 1, batch: 2000, retry: retry.unwrap_or_default(), timeout: DEFAULT_TIMEOUT };
        let target = Target::Sink(Arc::clone(self) as Arc<dyn Sink>);
        Subscription {
            name: name.to_owned(),
            interest,
            target,
            from_now: false,
            policy: policy.overridden_by(settings),
        }
    }
}

impl Sink for Broker {
    fn outage(&self) -> Option<String> {
        self.link().and_then(|link| link.health().map_err(|fault| fault.to_string())).unwrap_or_else(Some)
    }

    fn deliver<'a>(&'a self, events: &'a [Recorded]) -> BoxFuture<'a, Result<(), SinkError>> {
        Box::pin(async move {
            let link = self.link().map_err(SinkError::Unavailable)?;
            let write = |event: &Recorded| {
                write_event(&self.settings.service, event.row(), Route::Event(event.name().to_owned()))
            };
            let messages: Vec<_> =
                events.iter().map(write).collect::<Result<_, _>>().map_err(|error| {
                    SinkError::Refused(format!("the stored payload is not JSON: {error}"))
                })?;
            let mut stop = self.stop.clone();
            let stopped = async {
                drop(stop.wait_for(|stop| *stop).await);
                tokio::time::sleep(FAREWELL).await;
            };
            let complain = async {
                loop {
                    tokio::time::sleep(SLOW).await;
                    self.note_publishing(Some(format!(
                        "the broker has not confirmed events for over {SLOW:?}; check the network, and that every queue is up"
                    )));
                }
            };
            let published = tokio::select! {
                published = link.publish(&messages) => published,
                never = complain => never,
                () = stopped => Err(Fault::Unavailable("the loop is stopping".to_owned())),
            };
            match published {
                Ok(()) => {
                    self.note_publishing(None);
                    Ok(())
                }
                Err(Fault::Refused(reason)) => {
                    self.note_publishing(None);
                    Err(SinkError::Refused(reason))
                }
                Err(fault) => {
                    self.note_publishing(Some(fault.to_string()));
                    Err(SinkError::Unavailable(fault.to_string()))
                }
            }
        })
    }
}
