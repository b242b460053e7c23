//! Starts the parts of the loop, and stops them.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::watch;

use crate::Result;
use crate::runtime::{Core, files};
use crate::subscribe::SubscriberSettings;
use crate::subscribe::dispatch::{Dispatcher, Until};
use crate::subscribe::enroll::{Linked, check_claims};
use crate::subscribe::handler::SubscriberCode;
use crate::subscribe::subscription::Subscription;

pub(super) struct Runner {
    pub(super) core: Arc<Core>,
    /// Those that this process runs.
    pub(super) subscribers: Vec<&'static SubscriberCode>,
    pub(super) for_all: SubscriberSettings,
    pub(super) by_name: BTreeMap<String, SubscriberSettings>,
    #[cfg(feature = "rabbitmq")]
    pub(super) broker: Option<Arc<crate::broker::Settings>>,
}

impl Runner {
    /// Describes `all` subscribers that are written for the database, and the relay.
    pub(super) fn linked(&self, all: &[&'static SubscriberCode]) -> Vec<Linked> {
        let linked = all.iter().map(|code| Linked {
            name: code.entry.name,
            aliases: code.entry.aliases,
            interest: code.interest(self.core.normalizer.registry),
            from_now: code.entry.from_now,
            runs_here: self.subscribers.iter().any(|own| own.entry.name == code.entry.name),
        });
        #[cfg(feature = "rabbitmq")]
        let linked = linked.chain(self.broker.iter().map(|broker| {
            let (name, interest) = broker.relay();
            Linked { name, aliases: &[], interest, from_now: false, runs_here: true }
        }));
        linked.collect()
    }

    fn settings_of(&self, name: &str) -> SubscriberSettings {
        self.by_name.get(name).cloned().unwrap_or_default()
    }

    pub(super) async fn run(&self, shutdown: impl Future) -> Result<()> {
        let (stop, stopping) = watch::channel(false);
        let _shrinking = files::keep_shrinking(self.core.db.clone());
        let mut running = self.start(Until::Stopped, stopping);
        tokio::select! {
            outcome = &mut running => return outcome,
            () = async { drop(shutdown.await) } => {}
        }
        stop.send_replace(true);
        running.await
    }

    pub(super) async fn run_until_idle(&self) -> Result<()> {
        let (_never, stopping) = watch::channel(false);
        self.start(Until::Idle, stopping).await?;
        files::shrink(&self.core.db).await;
        Ok(())
    }

    fn start(&self, until: Until, stop: watch::Receiver<bool>) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.core.require_writable()?;
            check_claims(&self.linked(&self.subscribers))?;
            let mut subscriptions = Vec::new();
            for code in &self.subscribers {
                let settings = [&self.for_all, &self.settings_of(code.entry.name)];
                subscriptions.push(Arc::new(code.subscription(&self.core.normalizer, settings)?));
            }
            // The connection that renews leases opens now, before the application has used up the server's limit.
            let has_reactors = subscriptions.iter().any(|one| one.interest.is_reactor);
            let _reserve = (has_reactors && until == Until::Stopped).then(|| self.core.db.reserve());
            #[cfg(feature = "rabbitmq")]
            if let Some(settings) = &self.broker {
                return self.with_broker(settings, subscriptions, until, stop).await;
            }
            self.dispatcher(subscriptions, until, stop).run().await
        })
    }

    fn dispatcher(
        &self,
        subscriptions: Vec<Arc<Subscription>>,
        until: Until,
        stop: watch::Receiver<bool>,
    ) -> Dispatcher {
        Dispatcher::new(Arc::clone(&self.core), subscriptions, until, stop)
    }

    #[cfg(feature = "rabbitmq")]
    async fn with_broker(
        &self,
        settings: &Arc<crate::broker::Settings>,
        mut subscriptions: Vec<Arc<Subscription>>,
        until: Until,
        stop: watch::Receiver<bool>,
    ) -> Result<()> {
        let broker =
            crate::broker::Session::new(Arc::clone(&self.core), Arc::clone(settings), &subscriptions, until);
        let local = subscriptions.clone();
        subscriptions.push(Arc::new(broker.relay(
            stop.clone(),
            self.for_all.retry,
            &self.settings_of(settings.relay().0),
        )));
        if until == Until::Idle {
            let run = |with_relay: bool| {
                self.dispatcher(
                    if with_relay { subscriptions.clone() } else { local.clone() },
                    until,
                    stop.clone(),
                )
                .run()
            };
            return broker.run_until_idle(run).await;
        }
        // The set aborts the task when this ends, by which time the relay's last batch is confirmed.
        let mut connection = tokio::task::JoinSet::new();
        connection.spawn(broker.run());
        tokio::select! {
            outcome = self.dispatcher(subscriptions, until, stop).run() => outcome,
            Some(ended) = connection.join_next() => match ended {
                Ok(Err(error)) => Err(error),
                Err(error) => Err(crate::Error::Broker(format!("the inbox ended unexpectedly: {error}"))),
            },
        }
    }
}
