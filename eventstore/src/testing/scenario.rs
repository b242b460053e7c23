//! Given, when, then, for aggregates. No database is involved.

use std::fmt::{self, Debug};

use super::{assert_same_events, expect, show};
use crate::db::events::EventRow;
use crate::registry::EventSet;
use crate::streams::load::apply;
use crate::streams::{AnyEvent, Recorded};
use crate::{Aggregate, Normalizer, StreamKey};

#[diagnostic::on_unimplemented(
    message = "`when` takes a command that gives one event, and this gives `{Self}`",
    label = "for a `Vec` of events use `when_vec`, and for a `Vec<Box<dyn AnyEvent>>` use `when_many`"
)]
pub trait OneEvent: AnyEvent + 'static {}

#[diagnostic::do_not_recommend]
impl<E: EventSet + Sync> OneEvent for E {}

/// An aggregate with a history, ready for a command.
///
/// ```standalone_crate
/// use eventstore::{aggregate, event, testing::Scenario};
///
/// #[event(stream = "door", name = "opened")]
/// struct Opened;
///
/// #[derive(Default)]
/// struct Door { is_open: bool }
///
/// #[aggregate(stream = "door")]
/// impl Door {
///     fn opened(&mut self, _: Opened) { self.is_open = true; }
/// }
///
/// fn open(door: &Door) -> Result<Opened, &'static str> {
///     if door.is_open { Err("already open") } else { Ok(Opened) }
/// }
///
/// assert!(Scenario::<Door>::new().when(open).then(&[&Opened]).is_open);
/// assert_eq!(Scenario::<Door>::new().given(&[&Opened]).when(open).then_error(), "already open");
/// ```
#[must_use]
pub struct Scenario<A> {
    state: A,
    normalizer: Normalizer,
}

impl<A: Aggregate> Scenario<A> {
    /// An aggregate without history.
    #[track_caller]
    pub fn new() -> Self {
        Self::with_normalizer(expect(Normalizer::new()))
    }

    /// The same, for events with `inject` fields.
    pub fn with_normalizer(normalizer: Normalizer) -> Self {
        Self { state: A::default(), normalizer }
    }

    /// Applies past events. They go through JSON and their upcasters, as stored ones do.
    #[track_caller]
    pub fn given(mut self, events: &[&dyn AnyEvent]) -> Self {
        for event in events {
            let encoded = expect(event.encode(&self.normalizer));
            assert!(
                encoded.stream_type == A::STREAM,
                "`{}` is not an event of the stream type `{}`",
                encoded.name,
                A::STREAM
            );
            let row = EventRow::unstored(
                StreamKey::new(A::STREAM, "scenario"),
                encoded.name,
                encoded.version,
                encoded.payload,
            );
            expect(apply(&mut self.state, &Recorded::new(row, &self.normalizer)));
        }
        self
    }

    /// The state so far.
    pub fn state(&self) -> &A {
        &self.state
    }

    /// Runs a command that decides on one event, or refuses.
    pub fn when<T: OneEvent, E>(self, command: impl FnOnce(&A) -> Result<T, E>) -> Outcome<A, E> {
        self.when_many(|state| command(state).map(|event| vec![Box::new(event) as Box<dyn AnyEvent>]))
    }

    /// Runs a command that decides on a `Vec` of events or of a group, as [`execute`](crate::EventStore::execute) does.
    pub fn when_vec<T: EventSet + Sync, E>(
        self,
        command: impl FnOnce(&A) -> Result<Vec<T>, E>,
    ) -> Outcome<A, E> {
        self.when_many(|state| {
            Ok(command(state)?.into_iter().map(|event| Box::new(event) as Box<dyn AnyEvent>).collect())
        })
    }

    /// Runs a command that decides on any number of events of different types, or refuses.
    pub fn when_many<E>(
        self,
        command: impl FnOnce(&A) -> Result<Vec<Box<dyn AnyEvent>>, E>,
    ) -> Outcome<A, E> {
        Outcome { decided: command(&self.state), scenario: self }
    }
}

impl<A: Aggregate> Default for Scenario<A> {
    fn default() -> Self {
        Self::new()
    }
}

/// What a command decided.
#[must_use = "call `then` or `then_error` to check it"]
pub struct Outcome<A, E> {
    scenario: Scenario<A>,
    decided: Result<Vec<Box<dyn AnyEvent>>, E>,
}

impl<A: Aggregate, E: Debug> Outcome<A, E> {
    /// Asserts that these were the events, and gives the state after them.
    #[track_caller]
    pub fn then(self, expected: &[&dyn AnyEvent]) -> A {
        let decided = expect(
            self.decided.map_err(|error| format!("expected events, but the command failed: {error:?}")),
        );
        let decided: Vec<&dyn AnyEvent> = decided.iter().map(AsRef::as_ref).collect();
        let shown = |events: &[&dyn AnyEvent]| {
            events.iter().map(|event| show(&self.scenario.normalizer, *event)).collect::<Vec<_>>()
        };
        assert_same_events(&shown(&decided), &shown(expected));
        self.scenario.given(&decided).state
    }

    /// Asserts that the command refused, and gives its error.
    #[track_caller]
    pub fn then_error(self) -> E {
        match self.decided {
            Err(error) => error,
            Ok(events) => {
                let shown: Vec<String> =
                    events.iter().map(|event| show(&self.scenario.normalizer, &**event)).collect();
                panic!("expected the command to fail, but it gave:{}", crate::text::bullets(&shown))
            }
        }
    }
}

impl<A> Debug for Scenario<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scenario").finish_non_exhaustive()
    }
}

impl<A, E> Debug for Outcome<A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Outcome").finish_non_exhaustive()
    }
}
