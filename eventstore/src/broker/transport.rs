//! All that the library needs of a broker.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

pub(super) use crate::db::quarantine::Message;

/// The content type of every message that goes out.
pub(super) const STRUCTURED: &str = "application/cloudevents+json";
/// The property of a message that came through an exchange other than the shared one.
pub(super) const EXCHANGE: &str = "exchange";

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    /// Worth another try on a new connection.
    #[error("{0}")]
    Unavailable(String),
    /// The broker turned down the user, the virtual host or the topology.
    #[error("{0}")]
    Denied(String),
    /// The broker will not take some message of those given.
    #[error("{0}")]
    Refused(String),
}

/// Who gets a message.
#[derive(Clone, Debug)]
pub(super) enum Route {
    /// Those who take the stream type of the event with this name.
    Event(String),
    /// One service.
    Service(String),
    AllServices,
}

/// A CloudEvent in structured mode.
#[derive(Debug)]
pub(super) struct Outgoing {
    pub(super) route: Route,
    pub(super) id: String,
    pub(super) headers: Vec<(&'static str, String)>,
    pub(super) body: Vec<u8>,
    /// Whether it will be said again anyway. Then it may be turned away, and it expires after a minute.
    pub(super) is_announcement: bool,
}

pub(super) trait Transport: Send + Sync {
    /// Connects, and sees to it that events with these routing keys reach this service.
    fn connect<'a>(&'a self, keys: &'a [String]) -> BoxFuture<'a, Result<Arc<dyn Link>, Fault>>;
}

/// One connection. After a fault other than [`Fault::Refused`] it is dropped, and another is made.
pub(super) trait Link: Send + Sync {
    /// Publishes in order, and returns once the broker has made all of them durable, unless they are announcements.
    /// Gives the indexes of those that some queue turned away. The other queues have them.
    fn publish<'a>(&'a self, messages: &'a [Outgoing]) -> BoxFuture<'a, Result<Vec<usize>, Fault>>;
    /// The next batch, empty if there is nothing to get for `wait`.
    fn receive(&self, wait: Duration) -> BoxFuture<'_, Result<Vec<Message>, Fault>>;
    /// Whether the last batch took all that had arrived.
    fn has_given_all(&self) -> bool;
    /// Acknowledges everything received so far.
    fn acknowledge(&self) -> BoxFuture<'_, Result<(), Fault>>;
    /// Restores what `connect` set up, and gives the number of messages that wait.
    fn refresh(&self) -> BoxFuture<'_, Result<u32, Fault>>;
    /// Stops events with this routing key from reaching this service.
    fn unbind<'a>(&'a self, key: &'a str) -> BoxFuture<'a, Result<(), Fault>>;
    /// An error if the connection is lost; else why the broker takes no messages for now, if so.
    fn health(&self) -> Result<Option<String>, Fault>;
}
