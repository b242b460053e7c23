//! Step four of a batch: **record** the checkpoint and the waiting streams, in the handlers' transaction.

use std::collections::HashMap;

use super::failure::protect;
use super::read::{Extent, Page, Retried};
use super::run::Progress;
use super::subscription::Subscription;
use crate::db::waiting::{self, State, WaitingStream};
use crate::db::{Conn, StreamKey, follow_ups, incidents, lanes};
use crate::runtime::Core;
use crate::vault::reasons::{self, Exposure};

/// What a batch changes.
pub(super) struct Record<'a> {
    lane: lanes::Lane,
    /// The streams that failed come first.
    waiting: Vec<WaitingStream>,
    recovered: Vec<&'a StreamKey>,
    progress: &'a Progress<'a>,
    now: i64,
}

impl<'a> Record<'a> {
    pub(super) fn of(
        page: &'a Page,
        progress: &'a Progress<'a>,
        subscription: &Subscription,
        now: i64,
    ) -> Self {
        let failed = progress.failures.iter().map(|(index, failure)| {
            failure.waiting_stream(
                page.events[*index].0.row(),
                page.waiting_at(*index),
                subscription.policy.retry,
                now,
            )
        });
        let mut record =
            Self { lane: page.lane.clone(), waiting: failed.collect(), recovered: Vec::new(), progress, now };
        match &page.extent {
            Extent::Log(Some(through)) if progress.done == page.events.len() => {
                record.lane.position = *through
            }
            Extent::Log(_) => {
                record.lane.position =
                    progress.done.checked_sub(1).map_or(page.lane.position, |last| page.position(last))
            }
            Extent::Waiting(retried) => retried.iter().for_each(|retried| record.add_retried(page, retried)),
        }
        record
    }

    fn add_retried(&mut self, page: &Page, Retried { entry, events, is_complete }: &'a Retried) {
        let done = events.start..self.progress.done.clamp(events.start, events.end);
        let failures = &self.progress.failures;
        if failures
            .get(failures.partition_point(|(index, _)| *index < events.start))
            .is_some_and(|(index, _)| events.contains(index))
        {
            return;
        }
        if done == *events && *is_complete {
            self.recovered.push(&entry.stream);
        } else if let Some(last) = done.last() {
            // Behind the streams that are due now, so that a long one does not keep them waiting.
            let mut entry = entry.clone();
            entry.move_past(page.events[last].0.row(), self.now);
            self.waiting.push(entry);
        }
    }

    /// How far the lane has read the log.
    pub(super) fn position(&self) -> i64 {
        self.lane.position
    }

    fn has_effects(&self) -> bool {
        self.progress.handled > 0 || !self.waiting.is_empty() || !self.recovered.is_empty()
    }

    /// Whether it changes nothing of the library's but the checkpoint.
    pub(super) fn is_plain(&self) -> bool {
        let Progress { opened, turned_away, follow_ups, .. } = self.progress;
        self.waiting.is_empty()
            && self.recovered.is_empty()
            && opened.is_empty()
            && turned_away.is_empty()
            && follow_ups.is_empty()
    }

    /// For one that is plain.
    pub(super) fn as_commit<'c>(&'c self, key: &'c str, guards_session: bool) -> lanes::Commit<'c> {
        lanes::Commit {
            subscriber: key,
            lane: &self.lane,
            has_effects: self.has_effects(),
            guards_session,
            next: None,
        }
    }

    /// Before it is stored. A failure at the commit had no call to say what it saw, but may quote its event too.
    pub(super) async fn protect(&mut self, core: &Core, conn: &mut Conn, page: &Page) -> crate::Result<()> {
        for (entry, (index, failure)) in self.waiting.iter_mut().zip(&self.progress.failures) {
            let exposure: Exposure = page.exposure(&[*index]);
            protect(
                core,
                conn,
                entry,
                if failure.exposure.is_none() { &exposure } else { &failure.exposure },
            )
            .await?;
        }
        Ok(())
    }

    pub(super) async fn store(
        &self,
        conn: &mut Conn,
        (subscription, key): (&Subscription, &str),
        guards_session: bool,
    ) -> sqlx::Result<()> {
        lanes::save(conn, key, &self.lane, self.has_effects(), guards_session).await?;
        let last_states: HashMap<&StreamKey, bool> = self.progress.opened.iter().copied().collect();
        lanes::set_open(conn, key, &subscription.interest, &Vec::from_iter(last_states)).await?;
        incidents::turned_away(conn, &self.progress.turned_away, self.now).await?;
        follow_ups::add(conn, key, &self.progress.follow_ups).await?;
        waiting::put(conn, key, &self.waiting).await?;
        waiting::clear(conn, key, &self.recovered).await
    }

    /// After the commit.
    pub(super) fn report(&self, subscriber: &str) {
        report(subscriber, self.progress.handled, &self.waiting[..self.progress.failures.len()]);
    }
}

pub(super) fn report<'a>(
    subscriber: &str,
    handled: usize,
    failed: impl IntoIterator<Item = &'a WaitingStream>,
) {
    metrics::counter!("eventstore_handled_total", "subscriber" => subscriber.to_owned())
        .increment(handled as u64);
    for WaitingStream { stream, sequence, attempts, reason, state, .. } in failed {
        metrics::counter!("eventstore_failures_total", "subscriber" => subscriber.to_owned(), "state" => state.as_str()).increment(1);
        let reason = reasons::public(reason);
        if *state == State::Parked {
            tracing::error!(subscriber, %stream, sequence, attempts, ?reason, "the stream is parked");
        } else {
            tracing::warn!(subscriber, %stream, sequence, attempts, ?reason, "the stream waits and will be tried again");
        }
    }
}
