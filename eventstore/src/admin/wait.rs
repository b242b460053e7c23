//! Waiting until a subscriber has handled an event.

use std::time::Duration;

use super::{Admin, require_subscriber};
use crate::db::waiting::{self, State};
use crate::db::{events, lanes};
use crate::runtime::Backoff;
use crate::streams::Appended;
use crate::{Error, Result};

enum Answer {
    Handled,
    NotYet(String),
    Never(String),
}

impl Admin {
    pub(crate) async fn wait_until_handled(
        &self,
        subscriber: &str,
        event: &Appended,
        timeout: Duration,
    ) -> Result<()> {
        let Appended { stream, sequence, .. } = event;
        let mut why = "the database has not answered".to_owned();
        let wait = async {
            let key = require_subscriber(&mut *self.core.db.acquire().await?, subscriber).await?;
            let mut backoff = Backoff::new(Duration::from_millis(2), Duration::from_millis(100));
            loop {
                match self.ask(&key, event).await? {
                    Answer::Handled => return Ok(()),
                    Answer::NotYet(reason) => why = reason,
                    Answer::Never(reason) => {
                        return Err(Error::NotHandled(format!(
                            "`{subscriber}` will not handle event {sequence} of {stream}: {reason}"
                        )));
                    }
                }
                tokio::time::sleep(backoff.next()).await;
            }
        };
        let outcome = tokio::time::timeout(timeout, wait).await;
        outcome.unwrap_or_else(|_| {
            Err(Error::NotHandled(format!(
                "`{subscriber}` has not handled event {sequence} of {stream} within {timeout:?}: {why}"
            )))
        })
    }

    /// The order of the queries matters: a entry is written with the checkpoint that passes its event.
    async fn ask(&self, subscriber: &str, Appended { stream, sequence, .. }: &Appended) -> Result<Answer> {
        let conn = &mut *self.core.db.acquire().await?;
        let position = match events::position(conn, stream, *sequence).await? {
            Some(position) => position,
            // Only what every subscriber has handled is pruned.
            None if events::head(conn, None, stream).await?.pruned_sequence >= *sequence => {
                return Ok(Answer::Handled);
            }
            None => {
                return Ok(Answer::NotYet(
                    "it is not in the log; commit its transaction first, and run the loop".to_owned(),
                ));
            }
        };
        let lane = lanes::of(conn, subscriber).await?.into_iter().find(|lane| lane.has(stream.slot()));
        let mut entry =
            waiting::get(conn, subscriber, stream).await?.filter(|entry| entry.sequence <= *sequence);
        if let Some(entry) = &mut entry {
            entry.reason = self.reason(conn, stream, std::mem::take(&mut entry.reason)).await?;
        }
        Ok(match (lane, entry) {
            (_, Some(entry)) if entry.state == State::Parked => {
                Answer::Never(format!("the stream is parked: {}", entry.reason))
            }
            (_, Some(entry)) if !entry.has_failed() => {
                Answer::NotYet("its stream is being worked on".to_owned())
            }
            (_, Some(entry)) => Answer::NotYet(format!("the stream waits: {}", entry.reason)),
            (Some(lane), None) if lane.checkpoint(stream.slot()) >= position => {
                if waiting::was_skipped(conn, subscriber, stream, *sequence).await? {
                    Answer::Never("it was skipped".to_owned())
                } else {
                    Answer::Handled
                }
            }
            (Some(lane), None) if lane.paused => Answer::NotYet("the subscriber is paused".to_owned()),
            _ => Answer::NotYet("the subscriber has not reached it; is its loop running?".to_owned()),
        })
    }
}
