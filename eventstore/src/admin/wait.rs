//! Waiting until a subscriber has handled an event. One of the callers that wait polls for them all.

use std::collections::{HashMap, HashSet};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, watch};

use super::{Admin, unknown_subscriber};
use crate::db::awaited::{self, Awaited, InLog};
use crate::db::lanes::Lane;
use crate::db::names::Names;
use crate::db::waiting::{State, WaitingStream};
use crate::db::{Conn, overview, subscribers};
use crate::runtime::Backoff;
use crate::streams::Appended;
use crate::{Error, Result};

#[derive(Clone, PartialEq)]
enum Answer {
    NotYet(&'static str),
    /// With the stored reason, which may be encrypted.
    Failed {
        is_parked: bool,
        reason: String,
    },
    Handled,
    Skipped,
    UnknownSubscriber,
}

struct Waiter {
    awaited: Awaited,
    answer: watch::Sender<Answer>,
}

#[derive(Default)]
pub(crate) struct Waiters {
    /// Those that no poll has seen yet. Their subscribers go by the names that the callers gave.
    new: Mutex<Vec<Waiter>>,
    has_new: Notify,
    /// Whoever has the lock polls.
    poll: tokio::sync::Mutex<Poll>,
}

impl Waiters {
    fn add(&self, waiter: Waiter) {
        let mut new = self.new.lock().unwrap_or_else(PoisonError::into_inner);
        // While the database is down, callers come and go without a poll.
        new.retain(|other| !other.answer.is_closed());
        new.push(waiter);
        self.has_new.notify_one();
    }
}

struct Poll {
    /// Taken from [`Waiters::new`], and still under those names.
    unresolved: Vec<Waiter>,
    waiters: Vec<Waiter>,
    backoff: Backoff,
    /// The next poll comes no sooner than the first, and no later than the second.
    next: (Instant, Instant),
}

impl Default for Poll {
    fn default() -> Self {
        let backoff = Backoff::new(Duration::from_millis(2), Duration::from_millis(100));
        Self { unresolved: Vec::new(), waiters: Vec::new(), backoff, next: (Instant::now(), Instant::now()) }
    }
}

impl Admin {
    pub(crate) async fn wait_until_handled(
        &self,
        subscriber: &str,
        Appended { stream, sequence, .. }: &Appended,
        timeout: Duration,
    ) -> Result<()> {
        let mut why: String = "the database has not answered".to_owned();
        let (answer, mut answers) = watch::channel(Answer::NotYet(""));
        let awaited =
            Awaited { subscriber: subscriber.to_owned(), stream: stream.clone(), sequence: *sequence };
        self.waiters.add(Waiter { awaited, answer });
        let never = |reason: &str| {
            Error::NotHandled(format!(
                "`{subscriber}` will not handle event {sequence} of {stream}: {reason}"
            ))
        };
        let wait = async {
            loop {
                why = match self.next_answer(&mut answers).await? {
                    Answer::Handled => return Ok(()),
                    Answer::Skipped => return Err(never("it was skipped")),
                    Answer::UnknownSubscriber => {
                        return Err(unknown_subscriber(&mut *self.core.db.acquire().await?, subscriber).await);
                    }
                    Answer::NotYet(reason) => reason.to_owned(),
                    Answer::Failed { is_parked, reason } => {
                        let reason: String =
                            self.reason(&mut *self.core.db.acquire().await?, stream, reason).await?;
                        if is_parked {
                            return Err(never(&format!("the stream is parked: {reason}")));
                        }
                        format!("the stream waits: {reason}")
                    }
                };
            }
        };
        let outcome = tokio::time::timeout(timeout, wait).await;
        outcome.unwrap_or_else(|_| {
            Err(Error::NotHandled(format!(
                "`{subscriber}` has not handled event {sequence} of {stream} within {timeout:?}: {why}"
            )))
        })
    }

    /// Polls for all while nobody else does. It may be cancelled at any point, and then another caller goes on.
    async fn next_answer(&self, answers: &mut watch::Receiver<Answer>) -> Result<Answer> {
        let mut poll = tokio::select! {
            biased;
            _ = answers.changed() => return Ok(answers.borrow().clone()),
            poll = self.waiters.poll.lock() => poll,
        };
        while !answers.has_changed().unwrap_or(true) {
            tokio::time::sleep_until(poll.next.0.into()).await;
            drop(tokio::time::timeout_at(poll.next.1.into(), self.waiters.has_new.notified()).await);
            let (conn, started) = (&mut *self.core.db.acquire().await?, Instant::now());
            poll.unresolved.append(&mut self.waiters.new.lock().unwrap_or_else(PoisonError::into_inner));
            poll.resolve(conn).await?;
            poll.ask(conn).await?;
            // However many callers come, polling takes at most half of one connection's time.
            poll.next = (Instant::now() + started.elapsed(), Instant::now() + poll.backoff.next());
        }
        Ok(answers.borrow_and_update().clone())
    }
}

impl Poll {
    async fn resolve(&mut self, conn: &mut Conn) -> Result<()> {
        if self.unresolved.is_empty() {
            return Ok(());
        }
        let names: Names = Names::load(conn).await?;
        let known: HashSet<String> = subscribers::all(conn).await?.into_iter().map(|row| row.key).collect();
        for mut waiter in self.unresolved.drain(..) {
            waiter.awaited.subscriber = names.key_of(&waiter.awaited.subscriber).to_owned();
            match known.contains(&waiter.awaited.subscriber) {
                true => self.waiters.push(waiter),
                false => drop(waiter.answer.send_replace(Answer::UnknownSubscriber)),
            }
        }
        self.backoff.reset();
        Ok(())
    }

    /// The order of the queries matters: a stream's waiting or its skip is written with the checkpoint that passes its event.
    async fn ask(&mut self, conn: &mut Conn) -> Result<()> {
        self.waiters.retain(|waiter| !waiter.answer.is_closed());
        let awaited: Vec<&Awaited> = self.waiters.iter().map(|waiter| &waiter.awaited).collect();
        let in_log: Vec<InLog> = awaited::in_log(conn, &awaited).await?;
        let lanes: HashMap<String, Vec<Lane>> = overview::lanes(conn).await?;
        let mut waiting: HashMap<u32, WaitingStream> =
            awaited::waiting(conn, &awaited).await?.into_iter().collect();
        let answer = |((index, one), in_log): ((u32, &&Awaited), InLog)| {
            let lane =
                lanes.get(&one.subscriber).into_iter().flatten().find(|lane| lane.has(one.stream.slot()));
            answer(one, &in_log, lane, waiting.remove(&index))
        };
        let mut answers: Vec<Answer> = (0..).zip(&awaited).zip(in_log).map(answer).collect();
        if answers.contains(&Answer::Handled) {
            for index in awaited::skipped(conn, &awaited).await? {
                if let Some(answer @ Answer::Handled) = answers.get_mut(index as usize) {
                    *answer = Answer::Skipped;
                }
            }
        }
        for (waiter, answer) in self.waiters.iter().zip(answers) {
            waiter.answer.send_if_modified(|last| std::mem::replace(last, answer.clone()) != answer);
        }
        Ok(())
    }
}

fn answer(awaited: &Awaited, in_log: &InLog, lane: Option<&Lane>, waiting: Option<WaitingStream>) -> Answer {
    match (in_log.position, lane, waiting) {
        // Only what every subscriber has handled is pruned.
        (None, ..) if in_log.is_pruned => Answer::Handled,
        (None, ..) => Answer::NotYet("it is not in the log; commit its transaction first, and run the loop"),
        (_, _, Some(entry)) if entry.state == State::Parked => {
            Answer::Failed { is_parked: true, reason: entry.reason }
        }
        (_, _, Some(entry)) if !entry.has_failed() => Answer::NotYet("its stream is being worked on"),
        (_, _, Some(entry)) => Answer::Failed { is_parked: false, reason: entry.reason },
        (Some(position), Some(lane), None) if lane.checkpoint(awaited.stream.slot()) >= position => {
            Answer::Handled
        }
        (_, Some(lane), None) if lane.paused => Answer::NotYet("the subscriber is paused"),
        _ => Answer::NotYet("the subscriber has not reached it; is its loop running?"),
    }
}
