//! Pairs what a handler does in a replay with what it did before. No I/O.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use crate::db::follow_ups::FollowUp;

/// What must be equal for two follow-ups to be the same.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    /// With the event's present name.
    Event(String),
    Timer(String),
    Command,
    /// With the timer's key.
    Cancel(String),
    Erasure,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Cause {
    Event(i64),
    /// A bulk handler named none.
    Batch,
    /// Every follow-up is also filed under this.
    Any,
}

/// The stream's type and id, or `None` for whatever stream.
type Target = Option<(String, String)>;

#[derive(Default)]
pub(super) struct Earlier(HashMap<(Cause, Kind, Target), VecDeque<Arc<FollowUp>>>);

impl Cause {
    /// Where the follow-ups for this event are filed, or those for any event of the call.
    fn matching(position: Option<i64>) -> Vec<Self> {
        position.map_or(vec![Self::Any], |position| vec![Self::Event(position), Self::Batch])
    }
}

impl Kind {
    /// A handler may draw a random stream id, or derive one from today's date.
    fn may_change_streams(&self) -> bool {
        matches!(self, Self::Event(_) | Self::Timer(_))
    }
}

impl Earlier {
    pub(super) fn add(&mut self, position: i64, kind: &Kind, follow_up: &Arc<FollowUp>) {
        let stream: Target = Some((follow_up.stream_type.clone(), follow_up.stream_id.clone()));
        for cause in [if follow_up.is_for_batch { Cause::Batch } else { Cause::Event(position) }, Cause::Any]
        {
            for target in [stream.clone()].into_iter().chain(kind.may_change_streams().then_some(None)) {
                self.0.entry((cause, kind.clone(), target)).or_default().push_back(Arc::clone(follow_up));
            }
        }
    }

    fn command_queue(
        &mut self,
        cause: Option<i64>,
        (stream_type, stream_id): (&str, &str),
    ) -> Option<&mut VecDeque<Arc<FollowUp>>> {
        let target: Target = Some((stream_type.to_owned(), stream_id.to_owned()));
        let mut keys = Cause::matching(cause).into_iter().map(|cause| (cause, Kind::Command, target.clone()));
        let key = keys.find(|key| self.0.get(key).is_some_and(|queue| !queue.is_empty()))?;
        self.0.get_mut(&key)
    }

    /// The first few that are left. A handler has few commands for one stream and event, but a batch may have thousands.
    pub(super) fn commands(&mut self, cause: Option<i64>, stream: (&str, &str)) -> Vec<Arc<FollowUp>> {
        self.command_queue(cause, stream)
            .into_iter()
            .flat_map(|queue| queue.iter().take(8))
            .cloned()
            .collect()
    }

    pub(super) fn remove_command(&mut self, cause: Option<i64>, stream: (&str, &str), index: usize) {
        self.command_queue(cause, stream).and_then(|queue| queue.remove(index));
    }

    /// The next one in the same stream. Failing that, the nth of its kind is paired with the nth from before.
    /// The two are counted apart, so a new follow-up cannot make an old one look new.
    pub(super) fn take(
        &mut self,
        cause: Option<i64>,
        kind: &Kind,
        stream: (&str, &str),
    ) -> Option<Arc<FollowUp>> {
        let causes: Vec<Cause> = Cause::matching(cause);
        let mut next = |target: Target| {
            causes
                .iter()
                .find_map(|cause| self.0.get_mut(&(*cause, kind.clone(), target.clone()))?.pop_front())
        };
        let in_any_stream: Option<Arc<FollowUp>> = next(None);
        next(Some((stream.0.to_owned(), stream.1.to_owned()))).or(in_any_stream)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::db::follow_ups::Action;

    fn earlier(kind: &Kind, made: &[(i64, &str, bool)]) -> Earlier {
        let mut earlier = Earlier::default();
        for (position, stream_id, is_for_batch) in made {
            let (stream_type, stream_id) = ("order".to_owned(), (*stream_id).to_owned());
            let action = Action::Erased { is_new: true };
            earlier.add(
                *position,
                kind,
                &Arc::new(FollowUp { stream_type, stream_id, is_for_batch: *is_for_batch, action }),
            );
        }
        earlier
    }

    fn paired(earlier: &mut Earlier, kind: &Kind, calls: &[(Option<i64>, &str)]) -> Vec<String> {
        let taken = calls.iter().map(|(cause, stream_id)| earlier.take(*cause, kind, ("order", stream_id)));
        taken.map(|found| found.map_or("new".to_owned(), |found| found.stream_id.clone())).collect()
    }

    #[test]
    fn an_event_is_paired_by_its_stream_and_else_by_its_turn() {
        let kind = Kind::Event("order.noted".to_owned());
        for (streams, expected) in [
            (["b", "a", "c"], ["b", "a", "new"]),
            (["x", "y", "z"], ["a", "b", "new"]),
            (["x", "a", "b"], ["a", "a", "b"]),
        ] {
            let mut earlier = earlier(&kind, &[(1, "a", false), (1, "b", false)]);
            assert_eq!(paired(&mut earlier, &kind, &streams.map(|stream| (Some(1), stream))), expected);
        }
    }

    #[test]
    fn an_erasure_is_paired_only_with_one_of_the_same_subject() {
        let mut earlier = earlier(&Kind::Erasure, &[(1, "a", false)]);
        assert_eq!(paired(&mut earlier, &Kind::Erasure, &[(Some(1), "b"), (Some(1), "a")]), ["new", "a"]);
    }

    #[test]
    fn what_was_made_for_one_event_does_not_count_for_another_but_a_batchs_does() {
        let kind = Kind::Timer("order.noted".to_owned());
        let mut earlier = earlier(&kind, &[(1, "a", false), (3, "b", true)]);
        let calls = [(Some(2), "a"), (Some(2), "a"), (None, "a")];
        assert_eq!(paired(&mut earlier, &kind, &calls), ["b", "new", "a"]);
    }
}
