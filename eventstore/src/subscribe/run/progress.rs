//! Which events go into the next call, and how far a batch has got. No I/O.

use std::collections::HashSet;

use crate::db::StreamKey;
use crate::db::follow_ups::Listing;
use crate::subscribe::failure::Failure;
use crate::subscribe::plan::{Action, Step};

pub(in crate::subscribe) struct Progress<'a> {
    pub(in crate::subscribe) steps: &'a [Step<'a>],
    /// The steps before this one are dealt with.
    pub(in crate::subscribe) done: usize,
    /// How many events were handled.
    pub(in crate::subscribe) handled: usize,
    /// How many were handled or failed in a call, and the index of the last of them.
    pub(super) called: Option<(usize, usize)>,
    /// By index, the events at which streams wait from now on.
    pub(in crate::subscribe) failures: Vec<(usize, Failure)>,
    /// The streams that start and end events have opened or closed, in order.
    pub(in crate::subscribe) opened: Vec<(&'a StreamKey, bool)>,
    /// The positions of events that some of a sink's receivers turned away.
    pub(in crate::subscribe) turned_away: Vec<i64>,
    /// What the successful calls have appended, scheduled and so on.
    pub(in crate::subscribe) follow_ups: Vec<Listing>,
    failed: HashSet<&'a StreamKey>,
    /// The most events in the next call.
    size: usize,
    largest: usize,
    /// A call with several events has failed, and the culprit lies before this index.
    suspects_end: usize,
}

impl<'a> Progress<'a> {
    pub(in crate::subscribe) fn new(steps: &'a [Step<'a>], largest: usize) -> Self {
        let (failures, opened, turned_away, failed) = Default::default();
        Self {
            steps,
            done: 0,
            handled: 0,
            called: None,
            failures,
            opened,
            turned_away,
            follow_ups: Vec::new(),
            failed,
            size: largest,
            largest,
            suspects_end: 0,
        }
    }

    /// For a plan that handles nothing.
    pub(in crate::subscribe) fn without_calls(steps: &'a [Step<'a>]) -> Self {
        let mut progress = Self::new(steps, 1);
        progress.finish_through(steps.len());
        progress
    }

    fn has_failed(&self, step: &Step<'_>) -> bool {
        !self.failed.is_empty() && self.failed.contains(step.stream)
    }

    fn is_call(&self, index: usize) -> bool {
        matches!(self.steps[index].action, Action::Handle(_)) && !self.has_failed(&self.steps[index])
    }

    fn finish_through(&mut self, end: usize) {
        for (index, step) in (self.done..end).zip(&self.steps[self.done..end]) {
            if self.has_failed(step) {
                continue;
            }
            self.opened.extend(step.opens.map(|is_open| (step.stream, is_open)));
            if let Action::Wait(failure) = &step.action {
                self.failed.insert(step.stream);
                self.failures.push((index, failure.clone()));
            }
        }
        self.done = end;
    }

    /// Passes the steps that need no call. Gives the indexes for the next, none at the end.
    /// One call has either repeats or new events, since its context says which.
    pub(super) fn next_call(&mut self, splits_repeats: bool) -> Vec<usize> {
        let first = (self.done..self.steps.len()).find(|index| self.is_call(*index));
        self.finish_through(first.unwrap_or(self.steps.len()));
        let calls = (self.done..self.steps.len()).filter(|index| self.is_call(*index)).take(self.size);
        calls
            .take_while(|index| {
                !splits_repeats || self.steps[*index].is_repeat == self.steps[self.done].is_repeat
            })
            .collect()
    }

    fn note_called(&mut self, count: usize, last: usize) {
        self.called = Some((self.called.map_or(0, |(before, _)| before) + count, last));
    }

    pub(super) fn succeeded(&mut self, call: &[usize]) {
        let Some(&last) = call.last() else { return };
        self.finish_through(last + 1);
        self.handled += call.len();
        self.note_called(call.len(), last);
        if self.done >= self.suspects_end {
            self.size = self.size.saturating_mul(2).min(self.largest);
        }
    }

    /// After the call's writes were undone. One with several events is made again in halves.
    pub(super) fn failed(&mut self, call: &[usize], failure: Failure) {
        match *call {
            [] => {}
            [only] => {
                self.note_called(1, only);
                self.failed.insert(self.steps[only].stream);
                self.failures.push((only, failure));
                (self.done, self.suspects_end) = (only + 1, 0);
            }
            [.., last] => (self.size, self.suspects_end) = (call.len() / 2, last + 1),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::subscribe::failure::Kind;

    #[test]
    fn halving_finds_each_streams_first_failure_and_handles_all_else_once() {
        let streams = Vec::from_iter((0..40).map(|id| StreamKey::new("order", id.to_string())));
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (share, largest) = (random.f32().powi(3), [1, 7, 500][random.usize(..3)]);
            let steps = Vec::from_iter((0..200).map(|index| Step {
                was_open: true,
                stream: &streams[random.usize(..40)],
                action: if random.u8(..10) == 0 { Action::PassOver } else { Action::Handle(0) },
                is_repeat: index < 50,
                opens: None,
            }));
            let fails = Vec::from_iter(
                (0..200).map(|index| steps[index].action != Action::PassOver && random.f32() < share),
            );

            let (mut progress, mut handled, mut calls) = (Progress::new(&steps, largest), Vec::new(), 0);
            while let call @ [first, ..] = &progress.next_call(true)[..] {
                calls += 1;
                assert!(
                    call.len() <= largest
                        && call.iter().all(|index| steps[*index].is_repeat == steps[*first].is_repeat)
                );
                if call.iter().any(|index| fails[*index]) {
                    progress.failed(call, Failure::new(Kind::Handler, String::new()));
                } else {
                    progress.succeeded(call);
                    handled.extend_from_slice(call);
                }
            }
            let is_reached = |index: &usize| {
                !(0..*index).any(|earlier| fails[earlier] && steps[earlier].stream == steps[*index].stream)
            };
            let reached =
                (0..200).filter(|index| steps[*index].action != Action::PassOver).filter(is_reached);
            let expected: (Vec<usize>, Vec<usize>) = reached.partition(|index| fails[*index]);
            assert_eq!(
                (progress.failures.iter().map(|(index, _)| *index).collect(), handled),
                expected,
                "seed {seed}"
            );
            assert!(progress.done == 200 && calls <= 2 * 200, "seed {seed}");
        }
    }
}
