//! How a service reaches the broker.

use std::fmt;
use std::time::Duration;

use crate::broker::PlainJson;

/// The connection to RabbitMQ. [`Builder::rabbitmq`](crate::Builder::rabbitmq) takes this or a bare URL.
#[derive(Clone)]
#[must_use]
pub struct RabbitMq {
    pub(super) url: String,
    pub(super) fallback_urls: Vec<String>,
    pub(crate) exchange: String,
    pub(super) queue: Option<String>,
    pub(super) ca_certificates: Option<String>,
    pub(super) declares: bool,
    pub(super) prefetch: u16,
    pub(in crate::broker) mappings: Vec<PlainJson>,
    pub(crate) published: Option<Vec<String>>,
    pub(in crate::broker) announce_every: Duration,
    pub(in crate::broker) resend_rate: u32,
}

impl RabbitMq {
    /// `amqp://user:password@host:5672/vhost`, or `amqps://..`. `?heartbeat=15` is the default.
    pub fn new(url: impl Into<String>) -> Self {
        Self {
            url: url.into(),
            fallback_urls: Vec::new(),
            exchange: "eventstore".to_owned(),
            queue: None,
            ca_certificates: None,
            declares: true,
            prefetch: 1000,
            mappings: Vec::new(),
            published: None,
            announce_every: Duration::from_secs(5),
            resend_rate: 10_000,
        }
    }

    /// The other nodes of the same cluster. When one cannot be reached, the next is tried.
    pub fn fallback_urls<S: Into<String>>(self, urls: impl IntoIterator<Item = S>) -> Self {
        Self { fallback_urls: urls.into_iter().map(Into::into).collect(), ..self }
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

    /// Also takes messages that are not CloudEvents. It may be given several times; the first that fits a message counts.
    pub fn plain_json(mut self, mapping: PlainJson) -> Self {
        self.mappings.push(mapping);
        self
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
