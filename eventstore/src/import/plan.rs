//! Places a set of events in their streams, and stores what that shows about their producers.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use sqlx::Result;

use super::lineage::{Lineage, Placement};
use crate::db::branches::{self, Branches};
use crate::db::held::Header;
use crate::db::{Conn, StreamKey, imports, repeats};
use crate::streams::metadata::REPEAT;

pub(super) struct Stream {
    pub(super) lineage: Lineage,
    pub(super) has_hole: bool,
    pub(super) has_held: bool,
    saved_branches: Branches,
    /// The lowest and the highest of the producer's sequences that were appended.
    pub(super) appended: Option<(i64, i64)>,
    /// By the producer's sequence, the indexes of the events that came early.
    early: BTreeMap<i64, Vec<usize>>,
    /// The stored sequence and the id of each event that was appended.
    added: Vec<(i64, String)>,
}

#[derive(Default)]
pub(super) struct Plan {
    pub(super) streams: HashMap<StreamKey, Stream>,
    /// For each event.
    pub(super) placements: Vec<Placement>,
    /// The index and the stored sequence of each event that is appended, in the order of the log.
    pub(super) appended: Vec<(usize, i64)>,
}

/// What is stored about these streams, without any of their events.
pub(super) async fn read_streams(conn: &mut Conn, keys: &[&StreamKey]) -> Result<HashMap<StreamKey, Stream>> {
    let states = imports::states(conn, keys).await?;
    let branched: Vec<&StreamKey> =
        keys.iter().zip(&states).filter(|(_, state)| state.has_branches).map(|(key, _)| *key).collect();
    let mut branches = branches::of(conn, &branched).await?;
    let streams = keys.iter().zip(states).map(|(key, state)| {
        let saved_branches = branches.remove(*key).unwrap_or_default();
        let lineage = Lineage { head: state.head, branches: saved_branches.clone(), ..Lineage::default() };
        let (has_hole, has_held) = (state.has_hole, state.has_held);
        (
            (*key).clone(),
            Stream {
                lineage,
                has_hole,
                has_held,
                saved_branches,
                appended: None,
                early: BTreeMap::new(),
                added: Vec::new(),
            },
        )
    });
    Ok(streams.collect())
}

impl Plan {
    pub(super) async fn make(
        conn: &mut Conn,
        events: &mut [Header],
        place: fn(&mut Lineage, &Header) -> Placement,
    ) -> Result<Self> {
        let mut plan = Self { streams: Self::read(conn, events).await?, ..Self::default() };
        for index in 0..events.len() {
            plan.placements.push(Placement::Early);
            let Some(stream) = plan.streams.get_mut(&events[index].stream) else { continue };
            if events[index].sequence == 0 {
                if stream.has_hole || !stream.early.is_empty() {
                    let key = &events[index].stream;
                    let reason = format!(
                        "it has no `streamsequence`, while stream {key} is waiting for numbered events"
                    );
                    plan.placements[index] = Placement::Refused(reason);
                    continue;
                }
                events[index].sequence = stream.lineage.tip() + 1;
            }
            let mut ready = vec![index];
            while let Some(index) = ready.pop() {
                let sequence = events[index].sequence;
                plan.placements[index] = place(&mut stream.lineage, &events[index]);
                match plan.placements[index] {
                    Placement::Early => stream.early.entry(sequence).or_default().push(index),
                    Placement::Append(stored) => {
                        plan.appended.push((index, stored));
                        stream.added.push((stored, events[index].event_id.clone()));
                        let (lowest, highest) = stream.appended.unwrap_or((sequence, sequence));
                        stream.appended = Some((lowest.min(sequence), highest.max(sequence)));
                        ready.extend(stream.early.remove(&(sequence + 1)).into_iter().flatten().rev());
                    }
                    Placement::Duplicate | Placement::Refused(_) => {}
                }
            }
        }
        Ok(plan)
    }

    async fn read(conn: &mut Conn, events: &[Header]) -> Result<HashMap<StreamKey, Stream>> {
        if events.is_empty() {
            return Ok(HashMap::new());
        }
        let keys: BTreeSet<&StreamKey> = events.iter().map(|event| &event.stream).collect();
        let mut streams = read_streams(conn, &Vec::from_iter(keys)).await?;
        let mut places: BTreeSet<(&StreamKey, i64)> = BTreeSet::new();
        for (event, stream) in events.iter().filter_map(|event| Some((event, streams.get(&event.stream)?))) {
            places.extend(stream.lineage.places_to_read(event.sequence).map(|place| (&event.stream, place)));
        }
        let places = Vec::from_iter(places);
        for (index, stored) in imports::stored_at(conn, &places).await? {
            if let Some((stream, place)) =
                places.get(index as usize).and_then(|(key, place)| Some((streams.get_mut(*key)?, place)))
            {
                stream.lineage.stored.insert(*place, stored);
            }
        }
        Ok(streams)
    }

    /// After the events are stored.
    pub(super) async fn record_losses(&mut self, conn: &mut Conn, now: i64) -> Result<()> {
        for (key, stream) in &mut self.streams {
            branches::report_lost(conn, key, &stream.lineage.losses, now).await?;
            if !stream.lineage.losses.is_empty() || stream.lineage.branches != stream.saved_branches {
                stream.follow_survivors(conn, key, i64::MAX).await?;
            }
            stream.mark_repeats(conn, key).await?;
        }
        Ok(())
    }
}

impl Stream {
    /// An id can come twice only where the producer has lost one of the two.
    async fn mark_repeats(&self, conn: &mut Conn, key: &StreamKey) -> Result<()> {
        let Lineage { branches, losses, stored, .. } = &self.lineage;
        if self.added.is_empty() || (losses.is_empty() && *branches == Branches::default()) {
            return Ok(());
        }
        let has_lost_arrival: bool =
            self.added.iter().any(|(place, _)| stored.get(place).is_some_and(|one| one.is_lost));
        let ids: Vec<String> = self.added.iter().map(|(_, id)| id.clone()).collect();
        let firsts: HashMap<String, i64> =
            repeats::first_sequences(conn, key, &ids, !has_lost_arrival).await?;
        let mut added = self.added.clone();
        added.retain(|(place, id)| firsts.get(id).is_some_and(|first| first < place));
        repeats::mark(conn, key, &added, REPEAT).await
    }

    /// Expects next the event after the last that the producer still has. `producer_head` is where
    /// its stream ends, which counts if all the events that are left here were lost.
    pub(super) async fn follow_survivors(
        &mut self,
        conn: &mut Conn,
        key: &StreamKey,
        producer_head: i64,
    ) -> Result<()> {
        let Lineage { head, branches, .. } = &mut self.lineage;
        let tip: Option<i64> = branches::last_surviving(conn, key, branches, head.last_sequence).await?;
        let tip = tip.unwrap_or_else(|| branches.producer_sequence(head.pruned_sequence).min(producer_head));
        branches.continue_with(head.last_sequence + 1, tip + 1);
        branches::save(conn, key, branches).await
    }
}
