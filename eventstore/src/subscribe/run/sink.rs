//! Running a batch against something outside the database, such as the broker.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::{Halt, Progress};
use crate::streams::Recorded;
use crate::subscribe::failure::{Failure, Kind};
use crate::subscribe::plan::Step;
use crate::subscribe::read::Page;
use crate::subscribe::search::Blame;

/// Takes batches somewhere else. It needs no transaction, so on SQLite it runs without the write lock.
pub(crate) trait Sink: Send + Sync {
    /// Why it can take nothing now, if so. Asked before a connection is taken from the pool.
    fn outage(&self) -> Option<String>;
    /// Gives the positions of the events that some of their receivers turned away.
    fn deliver<'a>(&'a self, events: &'a [Recorded]) -> BoxFuture<'a, Result<Vec<i64>, SinkError>>;
}

#[derive(Debug)]
#[cfg_attr(not(feature = "rabbitmq"), expect(dead_code))]
pub(crate) enum SinkError {
    /// No event is to blame.
    Unavailable(String),
    /// Some event of the batch is.
    Refused(String),
}

pub(in crate::subscribe) async fn run<'a>(
    sink: &dyn Sink,
    page: &Page,
    steps: &'a [Step<'a>],
    timeout: Duration,
) -> Result<Progress<'a>, Halt> {
    let mut progress = Progress::new(steps, usize::MAX);
    while let call @ [.., last] = &progress.next_call(false)[..] {
        let events: Vec<Recorded> = call.iter().map(|index| page.events[*index].0.clone()).collect();
        let silent =
            |_| Err(SinkError::Unavailable(format!("the broker confirmed nothing within {timeout:?}")));
        match tokio::time::timeout(timeout, sink.deliver(&events)).await.unwrap_or_else(silent) {
            Ok(turned_away) => progress.turned_away = turned_away,
            Err(SinkError::Unavailable(reason)) => {
                return Err(Halt::SinkUnavailable(reason, call.len() as u32));
            }
            Err(SinkError::Refused(reason)) => {
                let blame =
                    if call.len() == 1 { Blame::Certain(page.position(*last)) } else { Blame::Unknown };
                return Err(Halt::Failed(progress.setback(
                    page,
                    *last,
                    blame,
                    Failure::new(Kind::Handler, reason),
                )));
            }
        }
        progress.succeeded(call);
    }
    Ok(progress)
}
