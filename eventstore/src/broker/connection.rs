//! The connection to the broker, which is all that the relay, the inbox and the catching up share.

use std::collections::HashSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::transport::{Fault, Link, Outgoing, Route};
use super::wire::control::Control;
use super::wire::outgoing::write_control;

/// A relay that still fails says so again within this time. Else another process has taken over.
const PUBLISHING_PROBLEM_LASTS: Duration = Duration::from_secs(15);
/// A queue that has lost its quorum confirms nothing, and catching up must not keep the channel from the relay.
const CONFIRM_TIMEOUT: Duration = Duration::from_secs(20);
const FULL_QUEUE_TIMEOUT: Duration = Duration::from_millis(500);

/// The present link, across reconnections.
pub(super) struct Connection(Mutex<State>);

struct State {
    /// Or why there is none.
    link: Result<Arc<dyn Link>, String>,
    /// Why the relay's last publish failed, if it did, and when.
    publishing_problem: Option<(String, Instant)>,
}

impl Connection {
    pub(super) fn new() -> Self {
        Self(Mutex::new(State {
            link: Err("not connected to the broker yet".to_owned()),
            publishing_problem: None,
        }))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn link(&self) -> Result<Arc<dyn Link>, String> {
        self.state().link.clone()
    }

    pub(super) fn set_link(&self, link: Result<Arc<dyn Link>, String>) {
        *self.state() = State { link, publishing_problem: None };
    }

    pub(super) fn set_publishing_problem(&self, problem: Option<String>) {
        self.state().publishing_problem = problem.map(|problem| (problem, Instant::now()));
    }

    pub(super) fn publishing_problem(&self) -> Option<String> {
        let recent =
            self.state().publishing_problem.clone().filter(|(_, at)| at.elapsed() < PUBLISHING_PROBLEM_LASTS);
        recent.map(|(problem, _)| problem)
    }
}

/// Speaks for this service on one link.
#[derive(Clone)]
pub(super) struct Messenger {
    pub(super) link: Arc<dyn Link>,
    pub(super) service: String,
}

impl Messenger {
    pub(super) async fn tell(&self, route: Route, control: &Control) -> Result<(), Fault> {
        let message = write_control(&self.service, control, route)
            .map_err(|error| Fault::Refused(error.to_string()))?;
        self.publish_to_one(vec![message]).await
    }

    /// Gives the indexes of the messages that some queue turned away.
    pub(super) async fn publish(&self, messages: &[Outgoing]) -> Result<Vec<usize>, Fault> {
        let silent =
            |_| Err(Fault::Unavailable(format!("the broker confirmed nothing within {CONFIRM_TIMEOUT:?}")));
        tokio::time::timeout(CONFIRM_TIMEOUT, self.link.publish(messages)).await.unwrap_or_else(silent)
    }

    /// For messages to one service. While its queue is full and being emptied, what it turns away is offered again.
    pub(super) async fn publish_to_one(&self, mut messages: Vec<Outgoing>) -> Result<(), Fault> {
        let (started, mut progressed) = (Instant::now(), Instant::now());
        let (mut window, mut offered) = (messages.len(), messages.len());
        loop {
            let turned_away: HashSet<usize> = self.publish(&messages[..offered]).await?.into_iter().collect();
            let mut indexes = 0..;
            messages.retain(|_| {
                indexes.next().is_some_and(|index| index >= offered || turned_away.contains(&index))
            });
            if messages.is_empty() {
                return Ok(());
            }
            let taken = offered - turned_away.len();
            progressed = if taken > 0 { Instant::now() } else { progressed };
            if progressed.elapsed() > FULL_QUEUE_TIMEOUT || started.elapsed() > CONFIRM_TIMEOUT {
                return Err(Fault::Unavailable("the other service's queue is full or down".to_owned()));
            }
            window = if turned_away.is_empty() { window * 2 } else { (2 * taken).max(1) };
            offered = window.min(messages.len());
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}
