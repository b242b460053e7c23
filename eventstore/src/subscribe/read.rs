//! Step one of a batch: **read** a page of the log, or of the waiting streams that are due.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;

use super::failure::Failure;
use super::methods::part_names;
use super::plan::{Input, Parts, Rules, Step, plan};
use super::search::Source;
use super::subscription::Subscription;
use crate::db::events::{self, EventRow};
use crate::db::lanes::{Claim, Lane};
use crate::db::reader::{Reader, Standing};
use crate::db::subscribers::Interest;
use crate::db::waiting::{self, Due, State, WaitingStream};
use crate::db::{Conn, StreamKey};
use crate::registry::Kind;
use crate::runtime::Core;
use crate::streams::Recorded;
use crate::vault::reasons::{Exposure, Seen};

/// How many positions one batch looks through for events that concern it.
const SCAN: i64 = 20_000;
/// When many streams are due, each gets this share of a page.
pub(super) const EVENTS_PER_STREAM: u32 = 4;

#[derive(Clone, Copy)]
pub(super) struct Limit {
    pub(super) events: u32,
    /// No more than `events`.
    pub(super) waiting_streams: u32,
}

impl Limit {
    pub(super) fn events(events: u32) -> Self {
        Self { events, waiting_streams: events.div_ceil(EVENTS_PER_STREAM) }
    }
}

pub(super) struct Page {
    pub(super) lane: Lane,
    pub(super) events: Vec<(Recorded, Standing)>,
    pub(super) extent: Extent,
    /// Events that a newer release of the subscriber takes, and that this program does not know.
    pub(super) unknown_names: Vec<String>,
    /// Imported events from before this time are history that the subscriber did not ask for.
    pub(super) started_at: Option<i64>,
}

/// What a page covers.
pub(super) enum Extent {
    /// With the position up to which it is complete, unless a limit cut it short.
    Log(Option<i64>),
    Waiting(Vec<Retried>),
}

/// A waiting stream's part of a page.
pub(super) struct Retried {
    pub(super) entry: WaitingStream,
    pub(super) events: Range<usize>,
    /// Whether these are all that its lane has passed over.
    pub(super) is_complete: bool,
}

pub(super) type Rows = Vec<(EventRow, Standing)>;

pub(super) async fn read(
    conn: &mut Conn,
    core: &Core,
    (subscription, key): (&Subscription, &str),
    claim: &Claim,
    source: Source,
    limit: Limit,
) -> sqlx::Result<Page> {
    let (rows, extent) = match source {
        Source::Log => {
            let (rows, through) = log_rows(conn, core, (subscription, key), claim, limit.events).await?;
            (rows, Extent::Log(through))
        }
        Source::Waiting => {
            let interest = interest(core, subscription, claim);
            let reader =
                Reader { subscriber: key, interest: &interest, lane: &claim.lane, limit: limit.events };
            let due = waiting::due(conn, key, &claim.lane, core.now(), limit.waiting_streams).await?;
            let (rows, retried) = waiting_streams(conn, &reader, due).await?;
            (rows, Extent::Waiting(retried))
        }
    };
    Page::open(conn, core, subscription, claim, (rows, extent)).await
}

/// Also gives the position up to which they are complete, unless a limit cut them short.
pub(super) async fn log_rows(
    conn: &mut Conn,
    core: &Core,
    (subscription, key): (&Subscription, &str),
    claim: &Claim,
    limit: u32,
) -> sqlx::Result<(Rows, Option<i64>)> {
    let (interest, through) =
        (interest(core, subscription, claim), claim.head.min(claim.lane.position + SCAN));
    let page = Reader { subscriber: key, interest: &interest, lane: &claim.lane, limit }
        .in_log(conn, through)
        .await?;
    Ok((page.rows, (!page.more).then_some(through)))
}

/// Else one lane could handle an erasure while another has yet to commit a copy of the value.
pub(super) fn holds_keys(lane: &Lane) -> bool {
    lane.lanes > 1
}

fn unknown_names(core: &Core, claim: &Claim) -> Vec<String> {
    let is_unknown = |name: &&String| core.normalizer.registry.family(Kind::Event, name).is_none();
    claim.newest_names.0.iter().filter(is_unknown).cloned().collect()
}

fn interest<'a>(core: &Core, subscription: &'a Subscription, claim: &Claim) -> Cow<'a, Interest> {
    let mut interest = Cow::Borrowed(&subscription.interest);
    unknown_names(core, claim).into_iter().for_each(|name| interest.to_mut().names.push(name));
    interest
}

async fn waiting_streams(
    conn: &mut Conn,
    reader: &Reader<'_>,
    mut due: Vec<Due>,
) -> sqlx::Result<(Rows, Vec<Retried>)> {
    if let Some(Due { entry, .. }) = due.first().filter(|first| first.is_disordered) {
        let through = reader.lane.checkpoint(entry.stream.slot());
        let page = reader.in_disordered_stream(conn, &entry.stream, entry.position, through).await?;
        let retried = Retried { entry: entry.clone(), events: 0..page.rows.len(), is_complete: !page.more };
        return Ok((page.rows, vec![retried]));
    }
    due.retain(|one| !one.is_disordered);
    let share = i64::from(reader.limit) / due.len().max(1) as i64;
    let last_of = |first: i64| first + share - 1;
    let ranges: Vec<(&StreamKey, i64, i64)> = due
        .iter()
        .filter_map(|one| one.first_sequence.map(|first| (&one.entry.stream, first, last_of(first))))
        .collect();
    let page = reader.in_streams(conn, &ranges).await?;

    let (mut rows, mut retried): (Rows, Vec<Retried>) = Default::default();
    let mut read = page.rows.into_iter().peekable();
    for Due { entry, first_sequence, last_sequence, .. } in due {
        let (start, through, mut is_ahead) = (rows.len(), reader.lane.checkpoint(entry.stream.slot()), false);
        while let Some(row) = read.next_if(|(row, _)| row.stream == entry.stream) {
            // The lane has yet to come upon such an event.
            is_ahead |= row.0.position.is_none_or(|position| position > through);
            rows.extend((!is_ahead).then_some(row));
        }
        let is_cut = page.more && read.peek().is_none();
        let reaches_end = first_sequence.is_none_or(|first| !is_cut && Some(last_of(first)) >= last_sequence);
        retried.push(Retried { entry, events: start..rows.len(), is_complete: is_ahead || reaches_end });
    }
    Ok((rows, retried))
}

impl Page {
    /// Adds to the rows what the target needs beside them, and decrypts them.
    pub(super) async fn open(
        conn: &mut Conn,
        core: &Core,
        subscription: &Subscription,
        claim: &Claim,
        (mut rows, extent): (Rows, Extent),
    ) -> sqlx::Result<Self> {
        if subscription.target.needs_previous_ids() {
            events::link_to_previous(conn, &mut rows.iter_mut().map(|(row, _)| row).collect::<Vec<_>>())
                .await?;
        }
        let (rows, standings): (Vec<EventRow>, Vec<Standing>) = rows.into_iter().unzip();
        let events = Recorded::open_all(core, conn, None, rows, holds_keys(&claim.lane)).await?;
        Ok(Self {
            lane: claim.lane.clone(),
            events: events.into_iter().zip(standings).collect(),
            extent,
            unknown_names: unknown_names(core, claim),
            started_at: claim.started_at.filter(|_| subscription.from_now),
        })
    }

    /// `known_failures` are by position.
    pub(super) fn plan(
        &self,
        subscription: &Subscription,
        known_failures: &HashMap<i64, Failure>,
    ) -> Vec<Step<'_>> {
        let Subscription { interest, target, .. } = subscription;
        let rules = Rules {
            interest,
            method_for: &|name| target.method_for(name),
            lane: matches!(self.extent, Extent::Log(_)).then_some(&self.lane),
            started_at: self.started_at,
            unknown_names: &self.unknown_names,
            known_failures,
        };
        let is_skipped =
            |index: usize| self.waiting_at(index).is_some_and(|entry| entry.state == State::Skipping);
        let events = self.events.iter().enumerate();
        plan(
            &rules,
            events.map(|(index, (event, standing))| Input {
                event: event.row(),
                parts: match interest.has_lifecycle() && event.may_split() {
                    true => part_names(event).map_or(Parts::Unreadable, Parts::Named),
                    false => Parts::Itself,
                },
                standing: *standing,
                is_skipped: is_skipped(index),
            }),
        )
    }

    /// The state of the stream that waits at the event with this index.
    pub(super) fn waiting_at(&self, index: usize) -> Option<&WaitingStream> {
        let Extent::Waiting(retried) = &self.extent else { return None };
        let entry = &retried.get(retried.partition_point(|one| one.events.end <= index))?.entry;
        Some(entry).filter(|entry| {
            self.events.get(index).is_some_and(|(event, _)| event.sequence() == entry.sequence)
        })
    }

    /// Of a call that has handled the events with these indexes.
    pub(super) fn exposure(&self, indexes: &[usize]) -> Exposure {
        match indexes {
            [only] => Exposure { subjects: self.events[*only].0.subjects(), more: None },
            _ => Exposure {
                subjects: Vec::new(),
                more: Some(Seen {
                    subjects: indexes.iter().flat_map(|index| self.events[*index].0.subjects()).collect(),
                    generation: None,
                })
                .filter(|seen| !seen.subjects.is_empty()),
            },
        }
    }

    pub(super) fn position(&self, index: usize) -> i64 {
        self.events.get(index).and_then(|(event, _)| event.position()).unwrap_or_default()
    }
}
