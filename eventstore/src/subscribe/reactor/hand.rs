//! The streams that a process has in hand: which is called next, and what is yet to be recorded. No I/O.

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use crate::db::StreamKey;
use crate::db::waiting::WaitingStream;
use crate::runtime::clock;
use crate::streams::Recorded;
use crate::subscribe::Retry;
use crate::subscribe::failure::Failure;
use crate::subscribe::plan::Action;
use crate::vault::reasons::Exposure;

/// After this long a stream goes back between two calls, so that others, and other processes, get their turn.
const TIME_SLICE: Duration = Duration::from_secs(1);
/// Beyond this, a new stream keeps only its next event, and the rest are read again.
const MOST_BYTES: usize = 10 << 20;
/// Beyond this, no streams are claimed ahead of their calls.
const AMPLE_BYTES: usize = 4 << 20;

/// An event, and what the plan says about it.
pub(super) struct Planned {
    pub(super) event: Recorded,
    pub(super) action: Action,
    pub(super) was_open: bool,
    pub(super) is_repeat: bool,
    pub(super) opens: Option<bool>,
}

pub(super) struct Claimed {
    pub(super) entry: WaitingStream,
    pub(super) events: VecDeque<Planned>,
    pub(super) parts: PartsDone,
    /// If a process has died with it in hand: the last sequence that may be to blame.
    pub(super) suspected_through: Option<i64>,
}

impl Claimed {
    pub(super) fn new(entry: WaitingStream, events: VecDeque<Planned>) -> Self {
        Self { entry, events, parts: PartsDone::None, suspected_through: None }
    }
}

/// How far a stream has come within a split event.
#[derive(Clone, PartialEq)]
pub(super) enum PartsDone {
    None,
    /// With the id of the last.
    Through(String),
    /// What was recorded about them is to be deleted.
    All,
}

/// Parts of an event, each with the index of its method.
pub(super) type Parts = VecDeque<(usize, Recorded)>;

/// After the call for a part that was not the last.
pub(super) struct MoreParts {
    pub(super) done_id: String,
    pub(super) left: Parts,
}

pub(super) struct NextCall {
    pub(super) parts_done: PartsDone,
    /// Empty until the event has been split.
    pub(super) parts_left: Parts,
    pub(super) event: Recorded,
    pub(super) method: usize,
    pub(super) was_open: bool,
    pub(super) is_repeat: bool,
    pub(super) attempt: u32,
}

/// Why a stream leaves the hand.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Ending {
    /// The log may have more for it.
    OutOfEvents,
    Failed,
    GivenBack,
}

/// How a stream stands now. Recording it twice does no harm.
#[derive(Clone)]
pub(super) struct Change {
    pub(super) entry: WaitingStream,
    pub(super) opens: Option<bool>,
    pub(super) ending: Option<Ending>,
    /// The personal data that the reason of its failure may quote.
    pub(super) exposure: Exposure,
    pub(super) parts: PartsDone,
    pub(super) suspected_through: Option<i64>,
}

impl Change {
    /// Whether it was a suspect, and is past the events in question or has failed without killing the process.
    pub(super) fn is_acquitted(&self) -> bool {
        let is_over = |through: i64| self.entry.sequence > through || self.ending == Some(Ending::Failed);
        self.suspected_through.is_some_and(is_over)
    }
}

struct Held {
    state: Change,
    events: VecDeque<Planned>,
    parts_left: Parts,
    bytes: usize,
    claimed_at: Instant,
    is_changed: bool,
}

impl Held {
    fn note_change(&mut self, changed: &mut Vec<StreamKey>) {
        if !std::mem::replace(&mut self.is_changed, true) {
            changed.push(self.state.entry.stream.clone());
        }
    }

    fn pass(&mut self, changed: &mut Vec<StreamKey>, now: i64) {
        let Some(Planned { event, opens, .. }) = self.events.pop_front() else { return };
        // If it is given back, it goes behind the streams that are due now.
        self.state.entry.move_past(event.row(), now);
        self.state.opens = opens.or(self.state.opens);
        if self.state.parts != PartsDone::None {
            self.state.parts = PartsDone::All;
        }
        self.note_change(changed);
    }
}

pub(super) struct Hand {
    retry: Retry,
    held: HashMap<StreamKey, Held>,
    /// Those whose next call can start.
    queue: VecDeque<StreamKey>,
    /// It may also list streams that have been forgotten.
    changed: Vec<StreamKey>,
    ended: usize,
    bytes: usize,
}

impl Hand {
    pub(super) fn new(retry: Retry) -> Self {
        Self { retry, held: HashMap::new(), queue: VecDeque::new(), changed: Vec::new(), ended: 0, bytes: 0 }
    }

    /// The streams that are being called or are queued.
    pub(super) fn active(&self) -> usize {
        self.held.len() - self.ended
    }

    pub(super) fn queued(&self) -> usize {
        self.queue.len()
    }

    pub(super) fn has_ample(&self) -> bool {
        self.bytes > AMPLE_BYTES
    }

    pub(super) fn has_ended(&self) -> bool {
        self.ended > 0
    }

    pub(super) fn streams(&self) -> impl Iterator<Item = &StreamKey> {
        self.held.keys()
    }

    pub(super) fn has(&self, stream: &StreamKey) -> bool {
        self.held.contains_key(stream)
    }

    /// How many of the active streams are suspects.
    pub(super) fn suspects(&self) -> usize {
        self.held
            .values()
            .filter(|held| held.state.suspected_through.is_some() && held.state.ending.is_none())
            .count()
    }

    pub(super) fn take(
        &mut self,
        Claimed { entry, mut events, parts, suspected_through }: Claimed,
        now: i64,
    ) {
        if self.bytes > MOST_BYTES {
            events.truncate(1);
        }
        let (stream, bytes) = (entry.stream.clone(), events.iter().map(|one| one.event.bytes()).sum());
        self.bytes += bytes;
        let state = Change {
            entry,
            opens: None,
            ending: None,
            exposure: Exposure::default(),
            parts,
            suspected_through,
        };
        self.held.insert(
            stream.clone(),
            Held {
                state,
                events,
                parts_left: Parts::new(),
                bytes,
                claimed_at: Instant::now(),
                is_changed: false,
            },
        );
        self.go_to_next_call(stream, false, now);
    }

    pub(super) fn start_call(&mut self) -> Option<(StreamKey, NextCall)> {
        let stream = self.queue.pop_front()?;
        let held = self.held.get_mut(&stream)?;
        let Planned { event, action: Action::Handle(method), was_open, is_repeat, .. } =
            held.events.front()?
        else {
            return None;
        };
        let call = NextCall {
            parts_done: held.state.parts.clone(),
            parts_left: std::mem::take(&mut held.parts_left),
            event: event.clone(),
            method: *method,
            was_open: *was_open,
            is_repeat: *is_repeat,
            attempt: held.state.entry.attempts + 1,
        };
        Some((stream, call))
    }

    /// When the stream's present event first failed, if it has.
    pub(super) fn failing_since(&self, stream: &StreamKey) -> Option<i64> {
        self.held
            .get(stream)
            .map(|held| &held.state.entry)
            .filter(|entry| entry.has_failed() && !entry.is_put_off())
            .map(|entry| entry.since)
    }

    pub(super) fn succeeded(&mut self, stream: StreamKey, more: Option<MoreParts>, now: i64) {
        let Some(MoreParts { done_id, left }) = more else { return self.go_to_next_call(stream, true, now) };
        let Some(held) = self.held.get_mut(&stream) else { return };
        let Some(Planned { event, .. }) = held.events.front() else { return };
        // Each part has all the attempts.
        held.state.entry = WaitingStream { retry_at: Some(now), ..WaitingStream::ready_at(event.row(), now) };
        (held.state.parts, held.parts_left) = (PartsDone::Through(done_id), left);
        held.note_change(&mut self.changed);
        match held.state.suspected_through {
            Some(_) => self.end(&stream, Ending::GivenBack),
            None => self.go_to_next_call(stream, false, now),
        }
    }

    /// In an `outage` the attempts are counted, but for the last, and the stream waits for at least that time.
    pub(super) fn failed(
        &mut self,
        stream: &StreamKey,
        failure: &Failure,
        outage: Option<Duration>,
        now: i64,
    ) {
        let Some(Held { state, events, .. }) = self.held.get_mut(stream) else { return };
        let Some(Planned { event, .. }) = events.front() else { return };
        let retry = if outage.is_some() { self.retry.endless() } else { self.retry };
        state.entry = failure.waiting_stream(event.row(), Some(&state.entry), retry, now);
        state.exposure = failure.exposure.clone();
        if let Some(least) = outage {
            state.entry.retry_at = state.entry.retry_at.map(|due| due.max(now + clock::micros(least)));
            state.entry.attempts = state.entry.attempts.min(self.retry.all_but_the_last());
        }
        self.end(stream, Ending::Failed);
    }

    /// Gives back the queued streams: `all` of them, or those whose time is up.
    pub(super) fn give_back(&mut self, all: bool) {
        for stream in std::mem::take(&mut self.queue) {
            match self.held.get(&stream).is_some_and(|held| all || held.claimed_at.elapsed() > TIME_SLICE) {
                true => self.end(&stream, Ending::GivenBack),
                false => self.queue.push_back(stream),
            }
        }
    }

    /// Whoever fails to record them must hand them to [`Self::keep_changed`].
    pub(super) fn take_changes(&mut self) -> Vec<Change> {
        let change = |stream: StreamKey| {
            let held = self.held.get_mut(&stream)?;
            std::mem::take(&mut held.is_changed).then(|| held.state.clone())
        };
        self.changed.drain(..).filter_map(change).collect()
    }

    pub(super) fn keep_changed(&mut self, changes: &[Change]) {
        for change in changes {
            if let Some(held) = self.held.get_mut(&change.entry.stream) {
                held.note_change(&mut self.changed);
            }
        }
    }

    /// For streams whose ending is recorded, or that are no longer this process's.
    pub(super) fn forget<'a>(&mut self, streams: impl IntoIterator<Item = &'a StreamKey>) {
        for held in streams.into_iter().filter_map(|stream| self.held.remove(stream)) {
            self.bytes -= held.bytes;
            self.ended -= usize::from(held.state.ending.is_some());
        }
        self.queue.retain(|stream| self.held.contains_key(stream));
    }

    fn go_to_next_call(&mut self, stream: StreamKey, has_called: bool, now: i64) {
        let Some(held) = self.held.get_mut(&stream) else { return };
        if has_called {
            held.pass(&mut self.changed, now);
        }
        loop {
            match held.events.front().map(|next| next.action.clone()) {
                None => return self.end(&stream, Ending::OutOfEvents),
                Some(Action::PassOver) => held.pass(&mut self.changed, now),
                Some(Action::Wait(failure)) => return self.failed(&stream, &failure, None, now),
                Some(Action::Handle(_)) if held.claimed_at.elapsed() > TIME_SLICE => {
                    return self.end(&stream, Ending::GivenBack);
                }
                Some(Action::Handle(_)) => return self.queue.push_back(stream),
            }
        }
    }

    fn end(&mut self, stream: &StreamKey, ending: Ending) {
        let Some(held) = self.held.get_mut(stream) else { return };
        held.state.ending = Some(ending);
        (held.events, held.parts_left) = Default::default();
        self.bytes -= std::mem::take(&mut held.bytes);
        self.ended += 1;
        held.note_change(&mut self.changed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Normalizer;
    use crate::db::events::EventRow;

    fn claimed(stream_id: &str, kilobytes: usize) -> Claimed {
        let row = EventRow::unstored(StreamKey::new("order", stream_id), "order.placed", 1, "x".repeat(1024));
        let event = Recorded::new(row, &Normalizer::new().unwrap());
        let planned = |_| Planned {
            event: event.clone(),
            action: Action::Handle(0),
            was_open: true,
            is_repeat: false,
            opens: None,
        };
        Claimed::new(WaitingStream::ready_at(event.row(), 0), (0..kilobytes).map(planned).collect())
    }

    #[test]
    fn a_stream_that_has_ended_makes_room_before_it_is_recorded() {
        let mut hand = Hand::new(Retry::default());
        hand.take(claimed("short", 1), 0);
        assert!(!hand.has_ample());
        hand.take(claimed("long", 5_000), 0);
        assert!(hand.has_ample());

        hand.give_back(true);
        assert!(!hand.has_ample());
        let ended = Vec::from_iter(hand.streams().cloned());
        hand.forget(&ended);
        assert_eq!((hand.bytes, hand.active()), (0, 0));
    }
}
