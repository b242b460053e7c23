//! One batch of one lane: what it holds, running its handlers, and storing how far it got.

mod call;

use std::borrow::Cow;
use std::collections::HashMap;

use super::recovery::{Failure, Kind, Recovery, Source, Suspects};
use super::subscription::{SinkError, Subscription, Target};
use crate::db::lanes::{self, Claim, Lane};
use crate::db::reader::{Reader, Standing};
use crate::db::stalls::{self, Stall, State};
use crate::db::{Conn, StreamKey};
use crate::registry;
use crate::store::{Core, Recorded};

/// How many positions one batch looks through for events that concern it.
const SCAN: i64 = 20_000;

pub(super) struct Batch<'a> {
    core: &'a Core,
    subscription: &'a Subscription,
    lane: Lane,
    head: i64,
    /// The stream that this batch is for, if it does not come from the log.
    stall: Option<Stall>,
    events: Vec<(Recorded, Standing)>,
    /// Events that a newer release of the subscriber takes, and that this program does not know.
    foreign_names: Vec<String>,
    /// The position up to which `events` is complete, unless a limit cut it short.
    complete_through: Option<i64>,
    /// Whether the lane had work of the other source too.
    left_other_work: bool,
}

/// How far a batch got.
#[derive(Default)]
pub(super) struct Progress {
    /// The events that are dealt with.
    done: usize,
    /// The events that handlers were called with.
    pub(super) handled: usize,
    last_handled: Option<(usize, i64)>,
    opened: HashMap<StreamKey, bool>,
    /// For the event after those that are done.
    pub(super) stall: Option<Stall>,
}

impl Progress {
    /// The events to blame for a failure that none of them reported.
    pub(super) fn suspects(&self) -> Option<Suspects> {
        let (index, last) = self.last_handled?;
        Some(Suspects { last, span: index as u32 + 1, is_certain: self.handled == 1 })
    }
}

pub(super) enum Halt {
    Failed(Suspects, Failure),
    SinkUnavailable(String),
}

impl<'a> Batch<'a> {
    /// `None` if the lane has nothing to do.
    pub(super) async fn load(
        conn: &mut Conn,
        core: &'a Core,
        subscription: &'a Subscription,
        claim: Claim,
        recovery: &mut Recovery,
    ) -> sqlx::Result<Option<Self>> {
        let (Claim { lane, head, next_retry, newest_names }, now) = (claim, core.now());
        let (has_log, has_stalled) = (lane.position < head, next_retry.is_some_and(|due| due <= now));
        if lane.paused || !(has_log || has_stalled) {
            return Ok(None);
        }
        recovery.resume(lane.revision);
        let Subscription { name, interest, policy, .. } = subscription;
        let mut foreign_names = newest_names.0;
        foreign_names.retain(|name| core.normalizer.registry.family(registry::Kind::Event, name).is_none());
        let mut interest = Cow::Borrowed(interest);
        if !foreign_names.is_empty() {
            interest.to_mut().names.extend_from_slice(&foreign_names);
        }
        let source = recovery.choose(has_log, has_stalled);
        let reader = Reader {
            subscriber: name,
            interest: &interest,
            lane: &lane,
            limit: recovery.limit(policy.batch),
        };
        let (stall, through, page) = match source {
            Source::Log => {
                let through = head.min(lane.position + SCAN);
                (None, through, reader.in_log(conn, through).await?)
            }
            Source::Stalled => {
                let Some(stall) = stalls::next_due(conn, name, &lane, now).await? else { return Ok(None) };
                let through = lane.checkpoint(stall.stream.slot());
                let page = reader.in_stream(conn, &stall.stream, stall.sequence, through).await?;
                (Some(stall), through, page)
            }
        };
        let events =
            page.rows.into_iter().map(|(row, standing)| (Recorded::new(row, &core.normalizer), standing));
        let (events, complete_through) = (events.collect(), (!page.more).then_some(through));
        Ok(Some(Self {
            core,
            subscription,
            lane,
            head,
            stall,
            events,
            foreign_names,
            complete_through,
            left_other_work: has_log && has_stalled,
        }))
    }

    pub(super) fn revision(&self) -> i64 {
        self.lane.revision
    }

    pub(super) fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    /// Calls the handlers, until `should_end` says that the batch has gone on long enough.
    pub(super) async fn handle(
        &self,
        mut conn: Option<&mut Conn>,
        recovery: &Recovery,
        should_end: impl Fn() -> bool,
    ) -> Result<Progress, Halt> {
        let Subscription { name, interest, target, policy, .. } = self.subscription;
        let timer = metrics::histogram!("eventstore_handler_seconds", "subscriber" => name.clone());
        let mut progress = Progress::default();
        let mut gathered: Vec<Recorded> = Vec::new();
        for (index, (event, standing)) in self.events.iter().enumerate() {
            let position = event.position().unwrap_or_default();
            let has_gathered_others =
                !gathered.is_empty() && self.is_replaying(&progress) != standing.is_repeat;
            // One call has either repeats or new events, since its context says which.
            if let (true, Target::Bulk(handlers), Some(conn)) =
                (has_gathered_others, target, conn.as_deref_mut())
            {
                self.call(&**handlers, 0, conn, &std::mem::take(&mut gathered), &progress, &timer).await?;
            }
            if gathered.is_empty() && progress.handled > 0 && should_end() {
                break;
            }
            let is_past = self.stall.is_none()
                && !self.lane.ahead.0.is_empty()
                && position <= self.lane.checkpoint(event.stream().slot());
            let is_foreign = self.foreign_names.iter().any(|name| name == event.name());
            let too_new = (is_foreign && !is_past && !self.is_skipped(event))
                .then(|| Failure { kind: Kind::TooNew, reason: unknown_here(event.name()) });
            if let Some(failure) = recovery.verdict_on(position).or(too_new.as_ref()) {
                progress.stall =
                    Some(failure.stall(event, self.stall.as_ref(), policy.retry, self.core.now()));
                break;
            }
            if !is_past
                && self.admits(event, standing.is_open, &mut progress.opened)
                && !self.is_skipped(event)
            {
                let method = match target {
                    Target::Each(_, by_name) => by_name.get(event.name()).copied(),
                    Target::Bulk(_) => interest.covers_in_bulk(event.name()).then_some(0),
                    Target::Sink(_) => Some(0),
                };
                if let Some(method) = method {
                    progress.handled += 1;
                    progress.last_handled = Some((index, position));
                    match (target, conn.as_deref_mut()) {
                        (Target::Each(handlers, _), Some(conn)) => {
                            let events = std::slice::from_ref(event);
                            self.call(&**handlers, method, conn, events, &progress, &timer).await?;
                        }
                        _ => gathered.push(event.clone()),
                    }
                }
            }
            progress.done += 1;
        }
        match (target, conn) {
            _ if gathered.is_empty() => {}
            (Target::Bulk(handlers), Some(conn)) => {
                self.call(&**handlers, 0, conn, &gathered, &progress, &timer).await?
            }
            (Target::Sink(sink), _) => {
                match tokio::time::timeout(policy.timeout, sink.deliver(&gathered)).await {
                    Ok(Ok(())) => {}
                    Ok(Err(SinkError::Refused(reason))) => {
                        return Err(halt(&progress, false, Kind::Handler, reason));
                    }
                    Ok(Err(SinkError::Unavailable(reason))) => return Err(Halt::SinkUnavailable(reason)),
                    Err(_) => {
                        return Err(Halt::SinkUnavailable(format!(
                            "the broker confirmed nothing within {:?}",
                            policy.timeout
                        )));
                    }
                }
            }
            _ => {}
        }
        Ok(progress)
    }

    /// Whether the subscription is open for this event. A start or end event changes that in `opened`.
    fn admits(&self, event: &Recorded, stored: Option<bool>, opened: &mut HashMap<StreamKey, bool>) -> bool {
        let interest = &self.subscription.interest;
        if interest.starts.is_empty() && interest.ends.is_empty() {
            return true;
        }
        let stream = event.stream();
        let was_open = opened
            .get(stream)
            .copied()
            .or(stored)
            .unwrap_or_else(|| interest.is_open_at_first(stream.stream_type()));
        let is_among = |names: &[String]| names.iter().any(|name| name == event.name());
        let admitted = was_open || is_among(&interest.starts);
        let is_open = admitted && !is_among(&interest.ends);
        if is_open != was_open {
            opened.insert(stream.clone(), is_open);
        }
        admitted
    }

    fn stall_at(&self, event: &Recorded) -> Option<&Stall> {
        self.stall.as_ref().filter(|stall| stall.sequence == event.sequence())
    }

    fn is_skipped(&self, event: &Recorded) -> bool {
        self.stall_at(event).is_some_and(|stall| stall.state == State::Skipping)
    }

    /// Whether the event that was last given to a handler is a repeat.
    fn is_replaying(&self, progress: &Progress) -> bool {
        progress.last_handled.is_some_and(|(index, _)| self.events[index].1.is_repeat)
    }

    /// Stores the progress. Gives `false` if the transaction that the handlers ran in has ended.
    pub(super) async fn save(&self, conn: &mut Conn, progress: &Progress) -> sqlx::Result<bool> {
        let Subscription { name, interest, .. } = self.subscription;
        let mut lane = self.lane.clone();
        if self.stall.is_none() {
            lane.position = self.reached(progress).or(self.complete_through).unwrap_or(lane.position);
        }
        let has_effects = progress.handled > 0 || progress.stall.is_some() || self.stall.is_some();
        if !lanes::save(conn, name, &lane, has_effects).await? {
            return Ok(false);
        }
        let changes: Vec<(&StreamKey, bool)> =
            progress.opened.iter().map(|(stream, is_open)| (stream, *is_open)).collect();
        lanes::set_open(conn, name, interest, &changes).await?;

        let last_done = self.events[..progress.done].last().map(|(event, _)| event);
        match (&progress.stall, &self.stall, self.reached(progress).zip(last_done)) {
            (Some(stall), ..) => stalls::put(conn, name, stall).await?,
            (None, Some(stall), Some((position, last))) => {
                let ready = Stall {
                    sequence: last.sequence() + 1,
                    position: position + 1,
                    state: State::Ready,
                    attempts: 0,
                    // Behind the streams that are due now, so that a long one does not keep them waiting.
                    retry_at: Some(self.core.now()),
                    reason: "working off the events that queued behind a failure".to_owned(),
                    ..stall.clone()
                };
                stalls::put(conn, name, &ready).await?;
            }
            (None, Some(stall), None) => stalls::clear(conn, name, &stall.stream).await?,
            (None, None, _) => {}
        }
        Ok(true)
    }

    /// The position of the last event dealt with, unless the batch got through all there was.
    pub(super) fn reached(&self, progress: &Progress) -> Option<i64> {
        let dealt_with = progress.done + usize::from(progress.stall.is_some());
        if progress.done == self.events.len() && self.complete_through.is_some() {
            return None;
        }
        self.events[..dealt_with].last().and_then(|(event, _)| event.position())
    }

    /// Whether the lane is known to have more work after this batch.
    pub(super) fn leaves_work(&self, progress: &Progress) -> bool {
        self.left_other_work
            || self.stall.is_some()
            || self.reached(progress).is_some()
            || self.complete_through < Some(self.head)
    }
}

fn halt(progress: &Progress, is_own: bool, kind: Kind, reason: String) -> Halt {
    match progress.suspects() {
        Some(suspects) => Halt::Failed(
            Suspects { is_certain: suspects.is_certain || is_own, ..suspects },
            Failure { kind, reason },
        ),
        None => Halt::SinkUnavailable(reason),
    }
}

fn unknown_here(name: &str) -> String {
    format!(
        "a newer release of this subscriber takes {name:?}, which this program does not know; \
         run that release, or declare the event here so that it is passed over"
    )
}
