//! Where an imported event goes in its stream. No I/O.
//!
//! A producer that was restored from a backup numbers new events like those that it lost. So an event is
//! known by its id, and is stored once the event that it names as its predecessor is.

use std::collections::HashMap;

use crate::db::branches::{Branches, Loss};
use crate::db::events::StreamHead;
use crate::db::held::Header;
use crate::db::imports::StoredEvent;
use crate::text::is_service_name;

#[derive(Debug, PartialEq)]
pub(super) enum Placement {
    /// Under this sequence.
    Append(i64),
    /// Its predecessor is not here yet.
    Early,
    Duplicate,
    /// With the reason for the quarantine.
    Refused(String),
}

/// One stream, as far as the events to be placed need it.
#[derive(Debug, Default)]
pub(super) struct Lineage {
    pub(super) head: StreamHead,
    pub(super) branches: Branches,
    /// By stored sequence: the events at [`Self::places_to_read`]. One that is missing was pruned or given up on.
    pub(super) stored: HashMap<i64, StoredEvent>,
    /// What the placements so far have shown the producer to have lost.
    pub(super) losses: Vec<Loss>,
}

/// Ids of this library rise with time, and so settle a tie.
pub(super) fn is_older((time, id): (i64, &str), (other_time, other_id): (i64, &str)) -> bool {
    let are_uuids = [id, other_id].iter().all(|id| id.parse::<uuid::Uuid>().is_ok());
    time < other_time || (time == other_time && are_uuids && id < other_id)
}

impl Lineage {
    /// The producer's sequence of the last event that it is believed to have.
    pub(super) fn tip(&self) -> i64 {
        self.head.last_sequence - self.branches.shift()
    }

    fn places_of(&self, sequence: i64) -> impl Iterator<Item = i64> {
        self.branches.places_of(sequence, self.head.last_sequence)
    }

    fn events_at(&self, sequence: i64) -> impl Iterator<Item = &StoredEvent> {
        self.places_of(sequence).filter_map(|place| self.stored.get(&place))
    }

    /// The stored sequences whose events decide about one with the producer's `sequence`.
    pub(super) fn places_to_read(&self, sequence: i64) -> impl Iterator<Item = i64> {
        self.places_of(sequence)
            .chain(self.places_of(sequence - 1))
            .chain(Some(self.head.last_sequence).filter(move |_| sequence <= self.tip()))
    }

    pub(super) fn place(&mut self, event: &Header) -> Placement {
        if let Some(placement) = self.if_known(event) {
            return placement;
        }
        let (sequence, tip) = (event.sequence, self.tip());
        let previous = event
            .previous_id
            .as_ref()
            .and_then(|id| self.events_at(sequence - 1).find(|one| one.event_id == *id));
        // Without an id to compare, the sequence has to do.
        let is_unknown = event.previous_id.is_none()
            || self.places_of(sequence - 1).any(|place| !self.stored.contains_key(&place));
        if !(previous.is_some() || sequence == 1 || (is_unknown && sequence <= tip + 1)) {
            return Placement::Early;
        }
        // Another kind of producer cannot be asked what it has, and may only have sent an event again under a new id.
        if let Some(rival) = self
            .events_at(sequence)
            .next()
            .filter(|_| event.previous_id.is_none() && !is_service_name(&event.stream.source))
        {
            return Placement::Refused(conflict(event, &format!("the event {:?}", rival.event_id)));
        }
        let is_late = |rival: &StoredEvent| {
            !rival.is_lost
                && is_older((event.recorded_at, &event.event_id), (rival.recorded_at, &rival.event_id))
        };
        if previous.is_some_and(|previous| previous.is_lost) || self.events_at(sequence).any(is_late) {
            return self.append_lost(event);
        }
        if sequence <= tip {
            self.supersede(event);
        }
        self.append(event, false)
    }

    /// For an event that its producer has lost, whether or not its predecessor ever came.
    pub(super) fn place_lost(&mut self, event: &Header) -> Placement {
        match self.if_known(event) {
            Some(Placement::Duplicate) => Placement::Duplicate,
            _ => self.append_lost(event),
        }
    }

    /// Whether `event` has the id and the sequence of `stored` in another history, as a timer's has after a restore.
    fn is_appended_anew(&self, event: &Header, stored: &StoredEvent) -> bool {
        let follows_another = |id: &String| {
            let mut before = self.events_at(event.sequence - 1).peekable();
            before.peek().is_some() && !before.any(|one| one.event_id == *id && !one.is_lost)
        };
        event.has_time
            && event.recorded_at != stored.recorded_at
            && (stored.is_lost || event.previous_id.as_ref().is_some_and(follows_another))
    }

    fn if_known(&self, event: &Header) -> Option<Placement> {
        let Header { stream, sequence, event_id, recorded_at, has_time, .. } = event;
        if self
            .events_at(*sequence)
            .any(|stored| stored.event_id == *event_id && !self.is_appended_anew(event, stored))
        {
            return Some(Placement::Duplicate);
        }
        let is_new_since = |time: i64| *has_time && *recorded_at > time;
        let may_be_restored = is_service_name(&stream.source);
        let gone = self.places_of(*sequence).find(|place| !self.stored.contains_key(place))?;
        if gone > self.head.pruned_sequence {
            let last = self.stored.get(&self.head.last_sequence);
            let is_new = may_be_restored && last.is_some_and(|last| is_new_since(last.recorded_at));
            let reason = format!(
                "sequence {sequence} of stream {stream} came after its hole was accepted, too late to be in order"
            );
            return (!is_new).then_some(Placement::Refused(reason));
        }
        // A pruned event's id is gone, but a duplicate cannot be younger than it was.
        if !is_new_since(self.head.pruned_time) {
            return Some(Placement::Duplicate);
        }
        // Another kind of producer may stamp a message anew each time that it sends it.
        (!may_be_restored).then(|| Placement::Refused(conflict(event, "an older event that was pruned")))
    }

    /// The producer has gone back to before `event`, so it has lost what had that sequence or a later one.
    fn supersede(&mut self, event: &Header) {
        // Without the ids of predecessors, a younger event may be a successor that came first.
        let recorded_until = if event.previous_id.is_some() { i64::MAX } else { event.recorded_at };
        for (stored, shift) in self.branches.stretches(self.head.last_sequence) {
            let sequences = event.sequence.saturating_add(shift).max(*stored.start())..=*stored.end();
            for (_, lost) in self
                .stored
                .iter_mut()
                .filter(|(place, one)| sequences.contains(place) && one.recorded_at <= recorded_until)
            {
                lost.is_lost = true;
            }
            self.losses.extend((!sequences.is_empty()).then_some(Loss { sequences, recorded_until }));
        }
    }

    fn append_lost(&mut self, event: &Header) -> Placement {
        let tip = self.tip();
        let placement = self.append(event, true);
        let stored = self.head.last_sequence;
        self.losses.push(Loss { sequences: stored..=stored, recorded_until: i64::MAX });
        self.branches.continue_with(stored + 1, tip + 1);
        placement
    }

    fn append(&mut self, event: &Header, is_lost: bool) -> Placement {
        self.head.last_sequence += 1;
        let stored = self.head.last_sequence;
        self.branches.continue_with(stored, event.sequence);
        self.stored.insert(
            stored,
            StoredEvent { event_id: event.event_id.clone(), recorded_at: event.recorded_at, is_lost },
        );
        Placement::Append(stored)
    }
}

pub(super) fn conflict(Header { stream, sequence, event_id, .. }: &Header, other: &str) -> String {
    format!(
        "conflict: sequence {sequence} of stream {stream} is {other}, and this message has the id {event_id:?}. \
         If it is a new event, have its producer send it under a sequence of its own"
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::db::StreamKey;

    /// The events that a producer made, with the given lengths of its stream before each restore and after it.
    fn history(timelines: &[(usize, usize)]) -> (Vec<Header>, Vec<String>) {
        let (mut all, mut surviving): (Vec<Header>, Vec<String>) = (Vec::new(), Vec::new());
        for (kept, length) in timelines {
            surviving.truncate(*kept);
            while surviving.len() < *length {
                let (event_id, previous_id) = (format!("e{}", all.len()), surviving.last().cloned());
                surviving.push(event_id.clone());
                let (stream, sequence) =
                    (StreamKey::new("order", "a").imported_from("orders"), surviving.len() as i64);
                all.push(Header {
                    stream,
                    sequence,
                    event_id,
                    previous_id,
                    recorded_at: all.len() as i64,
                    has_time: true,
                });
            }
        }
        (all, surviving)
    }

    fn lost(lineage: &Lineage) -> Vec<i64> {
        let is_lost = |place: &i64| lineage.losses.iter().any(|loss| loss.sequences.contains(place));
        (1..=lineage.head.last_sequence).filter(is_lost).collect()
    }

    #[test]
    fn new_events_follow_the_lost_ones_and_repeats_of_both_are_duplicates() {
        let (events, _) = history(&[(0, 4), (2, 5)]);
        let mut lineage = Lineage::default();
        let placed: Vec<Placement> = events.iter().map(|event| lineage.place(event)).collect();
        assert_eq!(placed, Vec::from_iter((1..=7).map(Placement::Append)));
        assert_eq!((lineage.tip(), lost(&lineage)), (5, vec![3, 4]));
        assert!(events.iter().all(|event| lineage.place(event) == Placement::Duplicate));
    }

    #[test]
    fn an_event_that_only_seems_to_be_next_waits() {
        let (events, _) = history(&[(0, 2), (1, 3)]);
        let mut lineage = Lineage::default();
        let placed = [0, 1, 3].map(|index| lineage.place(&events[index]));
        assert_eq!(placed, [Placement::Append(1), Placement::Append(2), Placement::Early]);
    }

    #[test]
    fn an_id_that_comes_again_in_a_new_history_takes_its_place_there() {
        let (mut events, _) = history(&[(0, 3), (1, 4)]);
        (events[4].event_id, events[5].previous_id) = ("e2".to_owned(), Some("e2".to_owned()));
        let mut lineage = Lineage::default();
        let placed = [0, 1, 2, 4, 3, 4, 5, 2, 4].map(|index| lineage.place(&events[index]));
        assert_eq!(
            placed[3..7],
            [Placement::Early, Placement::Append(4), Placement::Append(5), Placement::Append(6)]
        );
        assert_eq!(placed[7..], [Placement::Duplicate, Placement::Duplicate]);
        assert_eq!((lineage.tip(), lost(&lineage)), (4, vec![2, 3]));
    }

    #[test]
    fn in_any_order_each_event_is_stored_once_after_its_predecessor() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut length = 0;
            let timelines: Vec<(usize, usize)> = (0..random.usize(1..5))
                .map(|_| {
                    let kept = random.usize(0..=length);
                    length = kept + random.usize(1..5);
                    (kept, length)
                })
                .collect();
            let (events, surviving) = history(&timelines);
            let (mut lineage, mut order) = (Lineage::default(), Vec::new());
            while order.len() < events.len() {
                let event = &events[random.usize(..events.len())];
                let is_ready = event.previous_id.as_ref().is_none_or(|previous| order.contains(previous));
                let expected = match (order.contains(&event.event_id), is_ready) {
                    (true, _) => Placement::Duplicate,
                    (false, false) => Placement::Early,
                    (false, true) => Placement::Append(order.len() as i64 + 1),
                };
                assert_eq!(lineage.place(event), expected, "seed {seed}");
                order.extend(matches!(expected, Placement::Append(_)).then(|| event.event_id.clone()));
            }
            let not_surviving =
                (1..).zip(&order).filter(|(_, id)| !surviving.contains(id)).map(|(place, _)| place);
            assert_eq!(
                (lineage.tip(), lost(&lineage)),
                (surviving.len() as i64, not_surviving.collect()),
                "seed {seed}"
            );
        }
    }
}
