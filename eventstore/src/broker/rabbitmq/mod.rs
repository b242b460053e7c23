//! RabbitMQ, through lapin.

mod config;
mod connection;
mod delivery;
mod faults;
mod link;
mod publisher;
mod topology;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::future::BoxFuture;
use lapin::tcp::OwnedTLSConfig;
use lapin::types::ShortString;
use lapin::uri::{AMQPScheme, AMQPUri};
use lapin::{Connection, ConnectionProperties};

pub use self::config::RabbitMq;
use self::connection::OwnedConnection;
use self::link::RabbitLink;
use super::transport::{Fault, Link, Transport};

/// The broker's nodes, of which there is at least one.
pub(super) struct Cluster {
    nodes: Vec<Rabbit>,
    /// The one to try first.
    next: AtomicUsize,
}

impl Cluster {
    pub(super) fn new(config: &RabbitMq, service: &str) -> Result<Self, String> {
        let nodes = [&config.url]
            .into_iter()
            .chain(&config.fallback_urls)
            .map(|url| Rabbit::new(url, config, service));
        Ok(Self { nodes: nodes.collect::<Result<_, _>>()?, next: AtomicUsize::new(0) })
    }
}

impl Transport for Cluster {
    fn connect<'a>(&'a self, keys: &'a [String]) -> BoxFuture<'a, Result<Arc<dyn Link>, Fault>> {
        Box::pin(async move {
            let mut faults: Vec<Fault> = Vec::new();
            for _ in &self.nodes {
                // Also after a success: when that connection ends, its node is the least promising.
                let node = &self.nodes[self.next.fetch_add(1, Ordering::Relaxed) % self.nodes.len()];
                match node.in_time(RabbitLink::open(node, keys)).await {
                    Ok(link) => return Ok(Arc::new(link) as Arc<dyn Link>),
                    Err(fault) => faults.push(fault),
                }
            }
            let reasons = faults.iter().map(Fault::to_string).collect::<Vec<_>>().join("; ");
            let is_denied = faults.iter().all(|fault| matches!(fault, Fault::Denied(_)));
            Err(if is_denied { Fault::Denied(reasons) } else { Fault::Unavailable(reasons) })
        })
    }
}

/// One node.
#[derive(Clone)]
struct Rabbit {
    uri: AMQPUri,
    service: String,
    exchange: ShortString,
    queue: ShortString,
    /// For the messages that are plain JSON.
    other_bindings: Vec<topology::Binding>,
    ca_certificates: Option<String>,
    declares: bool,
    prefetch: u16,
}

impl Rabbit {
    fn new(url: &str, config: &RabbitMq, service: &str) -> Result<Self, String> {
        let uri = parse_url(url)?;
        if config.prefetch == 0 {
            return Err("`prefetch` must be at least 1".to_owned());
        }
        if let Some(pem) = &config.ca_certificates {
            if uri.scheme != AMQPScheme::AMQPS {
                return Err("`ca_certificates` has no effect on an `amqp://` URL; use `amqps://`".to_owned());
            } else if !pem.contains("-----BEGIN CERTIFICATE-----") {
                return Err(
                    "`ca_certificates` takes the text of a PEM file, and this has no certificate in it"
                        .to_owned(),
                );
            }
        }
        let name = |what: &str, name: &str| {
            let short = ShortString::try_new(name)
                .ok()
                .filter(|_| !name.is_empty() && !name.contains(char::is_control));
            short.ok_or_else(|| {
                format!(
                    "the {what} name {name:?} is not valid; use 1 to 255 bytes without control characters"
                )
            })
        };
        let mut other_bindings = Vec::new();
        for mapping in &config.mappings {
            mapping
                .check(service)
                .map_err(|reason| format!("a `plain_json` mapping is not valid: {reason}"))?;
            for key in &mapping.routing_keys {
                other_bindings.push((name("exchange", &mapping.exchange)?, key.as_str().into()));
            }
        }
        Ok(Self {
            other_bindings,
            uri,
            service: service.to_owned(),
            exchange: name("exchange", &config.exchange)?,
            queue: name("queue", &config.queue.clone().unwrap_or_else(|| format!("eventstore.{service}")))?,
            ca_certificates: config
                .ca_certificates
                .as_deref()
                .map(|pem| pem.trim_start_matches('\u{feff}').to_owned()),
            declares: config.declares,
            prefetch: config.prefetch,
        })
    }

    async fn open(&self, role: &str) -> lapin::Result<OwnedConnection> {
        let properties = ConnectionProperties::default()
            .with_connection_name(format!("eventstore {} {role}", self.service).into());
        let tls = OwnedTLSConfig { identity: None, cert_chain: self.ca_certificates.clone() };
        Connection::connect_uri_with_config(
            self.uri.clone(),
            properties,
            tls,
            lapin::runtime::default_runtime()?,
        )
        .await
        .map(OwnedConnection::new)
    }
}

fn parse_url(url: &str) -> Result<AMQPUri, &'static str> {
    // After a bare `/` or `?` in the password, its parts would pass for a port and a virtual host, which errors name.
    let after_host = url.split_once("://").and_then(|(_, rest)| rest.split_once(['/', '?']));
    let has_stray_password = after_host.is_some_and(|(_, rest)| rest.contains('@'));
    // The parser's own message may quote part of the URL.
    let mut uri: AMQPUri = url.parse().ok().filter(|_| !has_stray_password).ok_or(
        "the RabbitMQ URL is not valid; write `amqp://user:password@host:5672/vhost`, and percent-encode special characters",
    )?;
    uri.query.heartbeat.get_or_insert(15);
    // The standard reads a trailing slash as a virtual host without a name, which nobody means.
    if uri.vhost.is_empty() {
        uri.vhost = "/".to_owned();
    }
    Ok(uri)
}
