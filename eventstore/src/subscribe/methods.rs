//! Which of a subscriber's methods gets a stored event, or each of its parts.

use std::collections::{HashMap, HashSet};
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::Result;
use crate::db::subscribers::{Interest, stream_type_of};
use crate::registry::{Family, Registry, SubscriberEntry};
use crate::streams::Recorded;

pub(crate) struct Methods {
    by_name: HashMap<&'static str, usize>,
    /// The method that takes `Recorded`, and the stream type that it is confined to.
    catch_all: Option<(usize, Option<&'static str>)>,
    /// The stored names of events that may have a part for one of the methods.
    wholes: HashSet<&'static str>,
    /// Whether its one method takes many events.
    pub(super) is_bulk: bool,
}

impl Methods {
    pub(super) fn of(entry: &SubscriberEntry, registry: &Registry) -> Self {
        let catch_all = entry.catch_all().map(|method| (method, entry.stream));
        let renamed = renamed_into(entry, registry).filter_map(|name| Some((name, catch_all?.0)));
        let typed = entry.handlers.iter().enumerate();
        let typed = typed.flat_map(|(method, handler)| {
            registry.stored_names(handler.events).map(move |name| (name, method))
        });
        let mut methods = Self {
            by_name: renamed.chain(typed).collect(),
            catch_all,
            wholes: HashSet::new(),
            is_bulk: entry.is_bulk,
        };
        let wholes = registry.split_into(|part: &Family| methods.taking(part.current.name).is_some());
        methods.wholes = wholes.flat_map(|family| family.names.iter().copied()).collect();
        methods
    }

    pub(super) fn wholes(&self) -> impl Iterator<Item = &'static str> {
        self.wholes.iter().copied()
    }

    fn taking(&self, name: &str) -> Option<usize> {
        let is_caught =
            |(_, stream): &(usize, Option<&str>)| stream.is_none_or(|stream| stream == stream_type_of(name));
        self.by_name.get(name).copied().or_else(|| self.catch_all.filter(is_caught).map(|(method, _)| method))
    }

    /// For an event that may be split, this only says that there may be a call.
    pub(super) fn for_stored(&self, name: &str) -> Option<usize> {
        self.taking(name).or_else(|| self.wholes.contains(name).then_some(0))
    }

    /// Adds what the methods get of `event`. `method` is from [`Self::for_stored`], and `was_open` from the plan.
    pub(super) fn deliver(
        &self,
        event: &Recorded,
        (method, mut was_open): (usize, bool),
        interest: &Interest,
        calls: &mut Vec<(usize, Recorded)>,
    ) -> Result<()> {
        if !event.may_split() {
            calls.push((method, event.clone()));
            return Ok(());
        }
        for part in event.parts()? {
            let is_admitted;
            (is_admitted, was_open) = interest.admit(was_open, part.name());
            calls.extend(self.taking(part.name()).filter(|_| is_admitted).map(|method| (method, part)));
        }
        Ok(())
    }
}

/// Events that were renamed into the stream type that it takes whole are still stored under their old one.
pub(super) fn renamed_into<'a>(
    entry: &'a SubscriberEntry,
    registry: &'a Registry,
) -> impl Iterator<Item = &'static str> + 'a {
    let is_renamed = |family: &&Family| {
        entry.stream.is_some() && family.current.stream == entry.stream && family.names.len() > 1
    };
    registry.families().iter().filter(is_renamed).flat_map(|family| family.names.iter().copied())
}

/// The names of an event's parts, for the plan. `None` if the split fails; the call will meet that again, and report it.
pub(super) fn part_names(event: &Recorded) -> Option<Vec<String>> {
    let parts = catch_unwind(AssertUnwindSafe(|| event.parts())).ok()?.ok()?;
    Some(parts.iter().map(|part| part.name().to_owned()).collect())
}
