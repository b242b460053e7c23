//! The checked configuration.

use std::sync::Arc;
use std::time::Duration;

use super::PlainJson;
use super::rabbitmq::{Cluster, RabbitMq};
use super::transport::Transport;
use crate::db::subscribers::{Interest, RELAY};
use crate::personal::erased::ERASURES;
use crate::text::is_service_name;
use crate::{Error, Result};

pub(crate) struct Settings {
    /// The name on the wire.
    pub(super) service: String,
    pub(super) transport: Arc<dyn Transport>,
    pub(super) mappings: Vec<PlainJson>,
    /// `None` for all.
    pub(super) published: Option<Vec<String>>,
    pub(super) announce_every: Duration,
    pub(super) resend_rate: u32,
}

impl Settings {
    pub(crate) fn new(service: Option<String>, config: RabbitMq, stream_types: &[&str]) -> Result<Self> {
        let refuse = |message: String| Err(Error::Configuration(message));
        let Some(service) = service else {
            return refuse(
                "`.rabbitmq(..)` needs the service's name; add `.service(\"orders\")` to the builder"
                    .to_owned(),
            );
        };
        if !is_service_name(&service) {
            return refuse(format!(
                "{service:?} is not a valid service name; use up to 100 ASCII letters, digits, `_`, `-` and `.`"
            ));
        }
        if let Some(unknown) =
            config.published.iter().flatten().find(|name| !stream_types.contains(&name.as_str()))
        {
            let hint = crate::text::suggest(unknown, stream_types.iter().copied());
            return refuse(format!(
                "`publish_only` names the stream type {unknown:?}, which no linked event has. {hint}"
            ));
        }
        if config.resend_rate == 0
            || !(Duration::from_millis(10)..=Duration::from_secs(86_400)).contains(&config.announce_every)
        {
            return refuse(
                "`resend_rate` must be at least 1, and `announce_every` between 10 ms and a day".to_owned(),
            );
        }
        let transport = Arc::new(Cluster::new(&config, &service).map_err(Error::Configuration)?);
        let RabbitMq { mut mappings, exchange, mut published, announce_every, resend_rate, .. } = config;
        published.iter_mut().for_each(|published| published.push(ERASURES.to_owned()));
        mappings.iter_mut().for_each(|mapping| mapping.is_shared_exchange = mapping.exchange == exchange);
        Ok(Self { service, transport, mappings, published, announce_every, resend_rate })
    }

    pub(crate) fn relay(&self) -> (&'static str, Interest) {
        let stream_types = self.published.clone().unwrap_or_default();
        (
            RELAY,
            Interest {
                stream_types,
                everything: self.published.is_none(),
                local_only: true,
                ..Interest::default()
            },
        )
    }

    pub(super) fn publishes(&self, stream_type: &str) -> bool {
        self.published.as_ref().is_none_or(|published| published.iter().any(|name| name == stream_type))
    }
}
