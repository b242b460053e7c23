//! Step two of a batch: **plan** what becomes of each event. No I/O.
//!
//! A step depends only on the earlier ones of its own stream. So when a handler fails, dropping the
//! rest of that stream's steps leaves a right plan.

use std::collections::{HashMap, HashSet};

use super::failure::{Failure, Kind};
use crate::db::StreamKey;
use crate::db::events::EventRow;
use crate::db::lanes::Lane;
use crate::db::reader::Standing;
use crate::db::subscribers::Interest;
use crate::streams::metadata::{self, HISTORY};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Action {
    /// With the index of the method.
    Handle(usize),
    PassOver,
    /// Its stream waits from here on.
    Wait(Failure),
}

#[derive(Clone, Debug)]
pub(super) struct Step<'a> {
    pub(super) stream: &'a StreamKey,
    pub(super) action: Action,
    pub(super) is_repeat: bool,
    /// Whether the subscription was open for its stream before this event.
    pub(super) was_open: bool,
    /// What the subscription becomes for its stream, if this event opens or closes it.
    pub(super) opens: Option<bool>,
}

/// What an event reads as, where that can open or close its stream.
pub(super) enum Parts {
    Itself,
    Named(Vec<String>),
    Unreadable,
}

pub(super) struct Input<'a> {
    pub(super) event: &'a EventRow,
    pub(super) parts: Parts,
    pub(super) standing: Standing,
    /// Whether an operator has given up on it.
    pub(super) is_skipped: bool,
}

pub(super) struct Rules<'a> {
    pub(super) interest: &'a Interest,
    pub(super) method_for: &'a dyn Fn(&str) -> Option<usize>,
    /// For events from the log: their lane, some of whose slots may be ahead of it.
    pub(super) lane: Option<&'a Lane>,
    pub(super) started_at: Option<i64>,
    pub(super) unknown_names: &'a [String],
    /// By position, what failed in a batch that was rolled back.
    pub(super) known_failures: &'a HashMap<i64, Failure>,
}

pub(super) fn plan<'a>(rules: &Rules<'_>, events: impl Iterator<Item = Input<'a>>) -> Vec<Step<'a>> {
    let (mut opened, mut waiting): (HashMap<&StreamKey, bool>, HashSet<&StreamKey>) = Default::default();
    let step = |Input { event, parts, standing, is_skipped }: Input<'a>| {
        let stream = &event.stream;
        let step = |action: Action, opens: Option<bool>| Step {
            stream,
            action,
            is_repeat: standing.is_repeat,
            was_open: false,
            opens,
        };
        if !standing.is_wanted || rules.is_past(event) || (!waiting.is_empty() && waiting.contains(stream)) {
            return step(Action::PassOver, None);
        }
        if let Some(failure) = rules.failure(event).filter(|_| !is_skipped) {
            waiting.insert(stream);
            return step(Action::Wait(failure), None);
        }
        let state = || opened.get(stream).copied().or(standing.is_open);
        let was_open = !rules.interest.has_lifecycle()
            || state().unwrap_or_else(|| rules.interest.is_open_at_first(stream.stream_type()));
        let (is_admitted, is_open) = rules.admit(event, &parts, was_open);
        let opens = (is_open != was_open).then_some(is_open);
        opened.extend(opens.map(|is_open| (stream, is_open)));
        let is_history = rules.interest.is_reactor && event.metadata.0.contains_key(HISTORY);
        // An unreadable event may be a start or an end, so it is called for the sake of its failure.
        let method = (rules.method_for)(&event.name).or(matches!(parts, Parts::Unreadable).then_some(0));
        let method = method.filter(|_| is_admitted && !is_skipped && !is_history);
        Step { was_open, ..step(method.map_or(Action::PassOver, Action::Handle), opens) }
    };
    events.map(step).collect()
}

impl Rules<'_> {
    /// Whether it was dealt with under another number of lanes or another sequence, or is from before the subscriber's start.
    fn is_past(&self, event: &EventRow) -> bool {
        let is_passed = |lane: &Lane| {
            !lane.ahead.0.is_empty() && event.position <= Some(lane.checkpoint(event.stream.slot()))
        };
        let is_history =
            event.stream.source().is_some() && self.started_at.is_some_and(|start| event.recorded_at < start);
        is_history || metadata::is_repeat(event) || self.lane.is_some_and(is_passed)
    }

    fn failure(&self, event: &EventRow) -> Option<Failure> {
        let known = event.position.and_then(|position| self.known_failures.get(&position)).cloned();
        known.or_else(|| self.unknown_names.contains(&event.name).then(|| needs_newer_release(&event.name)))
    }

    /// Whether the subscription is open for the event or one of its parts, and whether it is open afterwards.
    fn admit(&self, event: &EventRow, parts: &Parts, was_open: bool) -> (bool, bool) {
        match parts {
            Parts::Itself => self.interest.admit(was_open, &event.name),
            Parts::Named(names) => names.iter().fold((false, was_open), |(has_any, was_open), name| {
                let (is_admitted, is_open) = self.interest.admit(was_open, name);
                (has_any || is_admitted, is_open)
            }),
            Parts::Unreadable => (true, was_open),
        }
    }
}

fn needs_newer_release(name: &str) -> Failure {
    let reason = format!(
        "a newer release of this subscriber takes {name:?}, which this program does not know; \
         run that release, or declare the event here so that it is passed over"
    );
    Failure::new(Kind::TooNew, reason)
}

#[cfg(test)]
mod tests {
    use super::Action::{Handle, PassOver};
    use super::*;

    fn row(position: i64, stream: &str, name: &str) -> EventRow {
        EventRow {
            position: Some(position),
            stream: StreamKey::new("order", stream),
            sequence: position,
            event_id: String::new(),
            name: format!("order.{name}"),
            version: 1,
            recorded_at: position,
            metadata: Default::default(),
            payload: String::new(),
            previous_id: Default::default(),
        }
    }

    /// `opened` and `closed` start and end it, `closed` has no method, and `new` is unknown here.
    fn planned(
        rows: &[EventRow],
        open: &HashMap<StreamKey, bool>,
        skipped: i64,
    ) -> Vec<(Action, Option<bool>)> {
        let interest = Interest {
            starts: vec!["order.opened".into()],
            ends: vec!["order.closed".into()],
            ..Interest::default()
        };
        let rules = Rules {
            interest: &interest,
            method_for: &|name| ["order.opened", "order.noted"].iter().position(|known| *known == name),
            lane: None,
            started_at: None,
            unknown_names: &["order.new".to_owned()],
            known_failures: &HashMap::new(),
        };
        let inputs = rows.iter().map(|event| Input {
            event,
            parts: Parts::Itself,
            standing: Standing {
                is_open: open.get(&event.stream).copied(),
                is_repeat: false,
                is_wanted: true,
            },
            is_skipped: event.position == Some(skipped),
        });
        plan(&rules, inputs).into_iter().map(|step| (step.action, step.opens)).collect()
    }

    fn rows(story: &[(&str, &str)]) -> Vec<EventRow> {
        (1..).zip(story).map(|(position, (stream, name))| row(position, stream, name)).collect()
    }

    #[test]
    fn a_stream_is_handled_between_its_start_and_its_end_and_a_skipped_start_still_opens_it() {
        let story = rows(&[
            ("a", "noted"),
            ("a", "opened"),
            ("b", "noted"),
            ("a", "noted"),
            ("a", "closed"),
            ("a", "noted"),
        ]);
        let expected = |start| {
            [
                (PassOver, None),
                (start, Some(true)),
                (PassOver, None),
                (Handle(1), None),
                (PassOver, Some(false)),
                (PassOver, None),
            ]
        };
        assert_eq!(planned(&story, &HashMap::new(), 0), expected(Handle(0)));
        assert_eq!(planned(&story, &HashMap::new(), 2), expected(PassOver));
    }

    #[test]
    fn an_unknown_event_makes_only_its_own_stream_wait() {
        let steps = planned(&rows(&[("a", "new"), ("a", "opened"), ("b", "opened")]), &HashMap::new(), 0);
        assert!(matches!(&steps[0].0, Action::Wait(failure) if failure.kind == Kind::TooNew));
        assert_eq!(steps[1..], [(PassOver, None), (Handle(0), Some(true))]);
    }

    #[test]
    fn the_plan_depends_neither_on_where_pages_end_nor_on_other_streams() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut pick = |from: &[&'static str]| from[random.usize(..from.len())];
            let story = rows(&Vec::from_iter(
                (0..30).map(|_| (pick(&["a", "b", "c"]), pick(&["opened", "noted", "noted", "closed"]))),
            ));
            let whole = planned(&story, &HashMap::new(), 7);

            let (mut open, mut paged) = (HashMap::new(), Vec::new());
            for page in story.chunks(random.usize(1..10)) {
                let steps = planned(page, &open, 7);
                open.extend(
                    page.iter()
                        .zip(&steps)
                        .filter_map(|(row, (_, opens))| Some((row.stream.clone(), (*opens)?))),
                );
                paged.extend(steps);
            }
            assert_eq!(paged, whole, "seed {seed}");

            let (alone, steps): (Vec<_>, Vec<_>) =
                story.into_iter().zip(whole).filter(|(row, _)| row.stream.stream_id() == "a").unzip();
            assert_eq!(planned(&alone, &HashMap::new(), 7), steps, "seed {seed}");
        }
    }
}
