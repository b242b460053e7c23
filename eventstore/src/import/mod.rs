//! Stores other services' events: each once, and after its predecessor. It knows no broker.
//!
//! Everything here runs in the transaction of [`crate::db::imports::begin`].

#![cfg_attr(
    not(feature = "rabbitmq"),
    allow(dead_code, reason = "without a broker, only holes are accepted")
)]

mod lineage;
pub(crate) mod losses;
mod plan;

use std::collections::{HashMap, HashSet};

use lineage::{Lineage, Placement, conflict, is_older};
use plan::{Plan, read_streams};
use sqlx::Result;

use crate::db::events::EventRow;
use crate::db::held::{self, Header};
use crate::db::holes::{self, HoleRow};
use crate::db::{Conn, StreamKey, imports};

/// How many held events of one stream are looked at in one step.
const WINDOW: i64 = 500;
const STREAMS_AT_ONCE: usize = 100;

pub(crate) struct Arrival {
    /// Its sequence is 0 if the message has none.
    pub(crate) event: EventRow,
    pub(crate) has_time: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Outcome {
    Appended,
    Held,
    Duplicate,
    /// With the reason for the quarantine.
    Refused(String),
}

pub(crate) struct Imported {
    /// For each arrival.
    pub(crate) outcomes: Vec<Outcome>,
    pub(crate) opened_holes: bool,
}

/// `ask_at` is when the producer is first asked for a hole that this opens.
pub(crate) async fn import(
    conn: &mut Conn,
    arrivals: &[&Arrival],
    now: i64,
    ask_at: i64,
) -> Result<Imported> {
    let mut outcomes = vec![Outcome::Duplicate; arrivals.len()];
    let fresh = without_repeated_ids(conn, arrivals, now).await?;
    let row = |index: usize| &arrivals[fresh[index]].event;
    let mut headers: Vec<Header> = fresh.iter().map(|index| arrivals[*index].header()).collect();
    let mut plan = Plan::make(conn, &mut headers, Lineage::place).await?;
    imports::append(
        conn,
        &plan.appended.iter().map(|(index, stored)| (row(*index), *stored)).collect::<Vec<_>>(),
    )
    .await?;
    plan.record_losses(conn, now).await?;

    let mut early = Vec::new();
    for (index, placement) in plan.placements.iter().enumerate() {
        match placement {
            Placement::Append(_) => outcomes[fresh[index]] = Outcome::Appended,
            Placement::Duplicate => {}
            Placement::Early => early.push(index),
            Placement::Refused(reason) => {
                outcomes[fresh[index]] = Outcome::Refused(reason.clone());
                if row(index).sequence == 0 {
                    imports::unmark_received(conn, &row(index).stream.source, &row(index).event_id).await?;
                }
            }
        }
    }
    let reached: Vec<(&StreamKey, i64)> =
        early.iter().map(|index| (&headers[*index].stream, headers[*index].sequence)).collect();
    let rivals =
        held::between(conn, &reached.iter().map(|(stream, at)| (*stream, *at, *at)).collect::<Vec<_>>())
            .await?;
    // Only one event can be held under a sequence.
    let mut slots: HashMap<(&StreamKey, i64), (&Header, Option<usize>)> =
        rivals.iter().map(|rival| ((&rival.stream, rival.sequence), (rival, None))).collect();
    for (index, slot) in early.into_iter().zip(&reached) {
        let (outcome, takes_slot) = contest(&headers[index], slots.get(slot).map(|(rival, _)| *rival));
        outcomes[fresh[index]] = outcome;
        if takes_slot {
            slots.insert(*slot, (&headers[index], Some(index)));
        }
    }
    held::hold(conn, &slots.values().filter_map(|(_, index)| index.map(row)).collect::<Vec<_>>()).await?;
    let opened_holes = holes::expect(conn, &reached, now, ask_at).await? > 0;

    // Losses move the sequence that is expected next, which can make even this batch's early events fit.
    for (key, _) in &reached {
        if let Some(stream) = plan.streams.get_mut(*key).filter(|stream| !stream.lineage.losses.is_empty()) {
            (stream.has_held, stream.has_hole) = (true, true);
        }
    }
    release(conn, plan, now).await?;
    Ok(Imported { outcomes, opened_holes })
}

impl Arrival {
    fn header(&self) -> Header {
        let EventRow { stream, sequence, event_id, previous_id, recorded_at, .. } = &self.event;
        let (stream, event_id, previous_id) = (stream.clone(), event_id.clone(), previous_id.0.clone());
        Header {
            stream,
            sequence: *sequence,
            event_id,
            previous_id,
            recorded_at: *recorded_at,
            has_time: self.has_time,
        }
    }
}

/// The indexes of the arrivals, without those that have no sequence and whose id has been seen.
async fn without_repeated_ids(conn: &mut Conn, arrivals: &[&Arrival], now: i64) -> Result<Vec<usize>> {
    let unnumbered = arrivals.iter().map(|arrival| &arrival.event).filter(|event| event.sequence == 0);
    let ids: Vec<(&str, &str)> = unnumbered.map(|event| (&*event.stream.source, &*event.event_id)).collect();
    let mut new: HashSet<(String, String)> =
        imports::mark_received(conn, &ids, now).await?.into_iter().collect();
    let is_fresh = |index: &usize| {
        let EventRow { stream, sequence, event_id, .. } = &arrivals[*index].event;
        *sequence > 0 || new.remove(&(stream.source.clone(), event_id.clone()))
    };
    Ok((0..arrivals.len()).filter(is_fresh).collect())
}

/// What becomes of an early event, and whether it is the one to be held under its sequence.
fn contest(event: &Header, rival: Option<&Header>) -> (Outcome, bool) {
    match rival {
        None => (Outcome::Held, true),
        Some(rival) if rival.event_id == event.event_id => (Outcome::Duplicate, false),
        // The older one exists nowhere else. The producer has the younger, and is asked for it.
        Some(rival) if event.previous_id.is_some() => (
            Outcome::Held,
            is_older((event.recorded_at, &event.event_id), (rival.recorded_at, &rival.event_id)),
        ),
        Some(rival) => (Outcome::Refused(conflict(event, &format!("the event {:?}", rival.event_id))), false),
    }
}

/// Appends the held events that can follow what `plan` appended, and closes the holes that this fills.
async fn release(conn: &mut Conn, plan: Plan, now: i64) -> Result<()> {
    let with_holes: Vec<StreamKey> = plan
        .streams
        .iter()
        .filter(|(_, stream)| stream.has_hole && stream.appended.is_some())
        .map(|(key, _)| key.clone())
        .collect();
    let mut advanced = windows(plan);
    while !advanced.is_empty() {
        let some = advanced.split_off(advanced.len().saturating_sub(STREAMS_AT_ONCE));
        let ranges: Vec<(&StreamKey, i64, i64)> =
            some.iter().map(|(key, lowest, highest)| (key, *lowest, *highest)).collect();
        let events = held::between(conn, &ranges).await?;
        advanced.extend(windows(place_held(conn, events, Lineage::place, now).await?));
    }
    holes::review(conn, &Vec::from_iter(&with_holes)).await
}

/// For each stream that has advanced, the sequences among which held events may now be next, or repeats.
fn windows(plan: Plan) -> Vec<(StreamKey, i64, i64)> {
    let streams = plan.streams.into_iter().filter(|(_, stream)| stream.has_held);
    let window = |(key, stream): (StreamKey, plan::Stream)| {
        let (lowest, highest) = stream.appended?;
        Some((key, lowest, highest.max(stream.lineage.tip()) + WINDOW))
    };
    streams.filter_map(window).collect()
}

async fn place_held(
    conn: &mut Conn,
    mut events: Vec<Header>,
    place: fn(&mut Lineage, &Header) -> Placement,
    now: i64,
) -> Result<Plan> {
    let mut plan = Plan::make(conn, &mut events, place).await?;
    held::append(
        conn,
        &plan.appended.iter().map(|(index, stored)| (&events[*index], *stored)).collect::<Vec<_>>(),
    )
    .await?;
    let placed = events
        .iter()
        .zip(&plan.placements)
        .filter(|(_, placement)| matches!(placement, Placement::Append(_) | Placement::Duplicate));
    held::delete(conn, &placed.map(|(event, _)| (&event.stream, event.sequence)).collect::<Vec<_>>()).await?;
    plan.record_losses(conn, now).await?;
    Ok(plan)
}

/// Stores held events as ones that their producer has lost, though their predecessors never came.
async fn release_as_lost(conn: &mut Conn, events: Vec<Header>, now: i64) -> Result<()> {
    let plan = place_held(conn, events, Lineage::place_lost, now).await?;
    let streams: Vec<StreamKey> = plan.streams.keys().cloned().collect();
    release(conn, plan, now).await?;
    holes::review(conn, &Vec::from_iter(&streams)).await
}

/// Gives up on what the hole lacks, and lets the events behind it through.
pub(crate) async fn accept_hole(conn: &mut Conn, hole: &HoleRow, now: i64) -> Result<()> {
    let HoleRow { stream: key, after, through, .. } = hole;
    let next = held::between(conn, &[(key, through + 1, through + 1)]).await?;
    if through <= after {
        // Nothing is missing by its sequence: the held event belongs to a history that is gone.
        release_as_lost(conn, next, now).await?;
        return holes::review(conn, &[key]).await;
    }
    let shift =
        read_streams(conn, &[key]).await?.get(key).map_or(0, |stream| stream.lineage.branches.shift());
    imports::set_heads(conn, &[(key, through + shift)]).await?;
    let plan = place_held(conn, next, Lineage::place, now).await?;
    release(conn, plan, now).await?;
    holes::review(conn, &[key]).await
}
