//! The handler call on whose behalf something is appended, scheduled or loaded.

use std::collections::{HashMap, HashSet};
use std::sync::OnceLock;

use super::Recorded;
use super::follow_ups::FollowUps;

#[derive(Clone, Copy)]
pub(crate) struct Handling<'a> {
    /// The name under which the subscriber or reactor is stored.
    pub(crate) subscriber: &'a str,
    /// All that the call handles. There is at least one.
    pub(crate) events: &'a [Recorded],
    /// `None` in a reactor, whose calls have one event and no transaction.
    pub(crate) call: Option<&'a CallState>,
    /// The position of the event that the handler named with `caused_by`.
    pub(crate) named_cause: Option<i64>,
}

/// What lasts for one call of a subscriber's handler.
pub(crate) struct CallState {
    index: OnceLock<Index>,
    pub(crate) follow_ups: FollowUps,
}

/// A bulk handler may ask about each of thousands of events, so no question may scan them all.
struct Index {
    ids: HashSet<String>,
    positions: HashSet<i64>,
    /// By stream id, the last event of each stream that has it.
    last_events: HashMap<String, Vec<Recorded>>,
}

impl CallState {
    pub(crate) fn new(follow_ups: FollowUps) -> Self {
        Self { index: OnceLock::new(), follow_ups }
    }
}

impl Index {
    fn of(events: &[Recorded]) -> Self {
        let mut last_events: HashMap<String, Vec<Recorded>> = HashMap::new();
        for event in events {
            let same_id: &mut Vec<Recorded> = last_events.entry(event.stream_id().to_owned()).or_default();
            same_id.retain(|earlier| earlier.stream() != event.stream());
            same_id.push(event.clone());
        }
        Self {
            ids: events.iter().map(|event| event.id().0).collect(),
            positions: events.iter().filter_map(Recorded::position).collect(),
            last_events,
        }
    }
}

impl<'a> Handling<'a> {
    fn index(&self) -> Option<&'a Index> {
        let call: &CallState = self.call.filter(|_| self.events.len() > 1)?;
        Some(call.index.get_or_init(|| Index::of(self.events)))
    }

    pub(crate) fn handles_id(&self, id: &str) -> bool {
        match self.index() {
            Some(index) => index.ids.contains(id),
            None => self.events.iter().any(|event| event.id().as_str() == id),
        }
    }

    /// The last handled event of each stream that has this id.
    pub(crate) fn last_events_of(&self, stream_id: &str) -> &'a [Recorded] {
        match self.index() {
            Some(index) => index.last_events.get(stream_id).map_or(&[], Vec::as_slice),
            None if self.events.iter().all(|event| event.stream_id() == stream_id) => self.events,
            None => &[],
        }
    }

    /// The position of the one event that a follow-up is for. A bulk handler has one only if it named it.
    pub(crate) fn cause(&self) -> Option<i64> {
        match self.index() {
            Some(index) => self.named_cause.filter(|position| index.positions.contains(position)),
            None => self.events.first()?.position(),
        }
    }
}
