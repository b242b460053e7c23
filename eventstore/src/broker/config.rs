//! How a service reaches the broker.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::rabbitmq::Rabbit;
use super::transport::Transport;
use crate::db::subscribers::{Interest, RELAY};
use crate::{Error, Result};

/// The connection to RabbitMQ. [`Builder::rabbitmq`](crate::Builder::rabbitmq) takes this or a bare URL.
#[derive(Clone)]
#[must_use]
pub struct RabbitMq {
    pub(super) url: String,
    pub(super) exchange: String,
    pub(super) queue: Option<String>,
    pub(super) ca_certificates: Option<String>,
    pub(super) declares: bool,
    pub(super) prefetch: u16,
    published: Option<Vec<String>>,
    announce_every: Duration,
    resend_rate: u32,
}

impl RabbitMq {
    /// `amqp://user:password@host:5672/vhost`, or `amqps://..`. `?heartbeat=15` is the default.
    pub fn new(url: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            exchange: "eventstore".to_owned(),
            queue: None,
            ca_certificates: None,
            declares: true,
            prefetch: 1000,
            published: None,
            announce_every: Duration::from_secs(5),
            resend_rate: 10_000,
        }
    }

    /// The topic exchange that all services share; `eventstore` by default.
    pub fn exchange(self, name: impl Into<String>) -> Self {
        Self { exchange: name.into(), ..self }
    }

    /// This service's queue; `eventstore.<service>` by default. One that exists is used as it is.
    pub fn queue(self, name: impl Into<String>) -> Self {
        Self { queue: Some(name.into()), ..self }
    }

    /// Declares and binds nothing, for a user without that permission. An administrator does it beforehand.
    pub fn existing_topology(self) -> Self {
        Self { declares: false, ..self }
    }

    /// Trusts these PEM certificates for `amqps://`, beside the system's.
    pub fn ca_certificates(self, pem: impl Into<String>) -> Self {
        Self { ca_certificates: Some(pem.into()), ..self }
    }

    /// Publishes these stream types only. By default all of the service's own events go out.
    pub fn publish_only<S: Into<String>>(self, stream_types: impl IntoIterator<Item = S>) -> Self {
        Self { published: Some(stream_types.into_iter().map(Into::into).collect()), ..self }
    }

    /// How often the service tells how far its log reaches; 5 seconds by default.
    /// A consumer notices lost messages within this time.
    pub fn announce_every(self, interval: Duration) -> Self {
        Self { announce_every: interval, ..self }
    }

    /// How many messages a process may hold in memory before it has stored them; 1,000 by default.
    /// Lower it if payloads are large.
    pub fn prefetch(self, messages: u16) -> Self {
        Self { prefetch: messages, ..self }
    }

    /// The most events a second that one process sends again; 10,000 by default.
    pub fn resend_rate(self, events_per_second: u32) -> Self {
        Self { resend_rate: events_per_second, ..self }
    }
}

impl<S: AsRef<str>> From<S> for RabbitMq {
    fn from(url: S) -> Self {
        Self::new(url.as_ref())
    }
}

impl fmt::Debug for RabbitMq {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // The URL holds the password.
        f.debug_struct("RabbitMq")
            .field("exchange", &self.exchange)
            .field("queue", &self.queue)
            .finish_non_exhaustive()
    }
}

/// The checked configuration.
pub(crate) struct Settings {
    pub(super) service: String,
    pub(super) transport: Arc<dyn Transport>,
    /// `None` for all.
    pub(super) published: Option<Vec<String>>,
    pub(super) announce_every: Duration,
    pub(super) resend_rate: u32,
}

/// Service names are parts of routing keys, so they hold no wildcard.
pub(super) fn is_service_name(name: &str) -> bool {
    name.len() <= 100
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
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
        let transport = Arc::new(Rabbit::new(&config, &service).map_err(Error::Configuration)?);
        let RabbitMq { published, announce_every, resend_rate, .. } = config;
        Ok(Self { service, transport, published, announce_every, resend_rate })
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
