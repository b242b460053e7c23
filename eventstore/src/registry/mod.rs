//! What the attributes registered, validated once.

mod entries;
mod family;
mod group;
mod listing;
pub(crate) mod refining;
mod validate;
mod versioned;

use std::any::TypeId;
use std::collections::{BTreeMap, HashMap};
use std::sync::LazyLock;

pub(crate) use entries::Kind;
pub use entries::{
    ANY_DATABASE, AggregateEntry, Erased, HandlerEntry, Location, Part, Split, SplitterEntry, Step,
    SubscriberEntry, SubscriberRegistration, TypeEntry, TypeRef, TypeRegistration, UpcasterEntry,
};
pub(crate) use family::Family;
pub use group::{EventSet, MemberVisitor, Members, StoredEvent, is_in_stream, shared_stream};
pub use listing::{SubscriberInfo, TypeInfo, UpcasterInfo, VersionInfo};
pub use versioned::{Event, Facts, Versioned, facts, same_family};

use crate::{Error, Result};

/// The events, values, upcasters and subscribers linked into this program.
#[derive(Debug, Default)]
pub struct Registry {
    families: Vec<Family>,
    /// How many of them are the program's. The library's own is neither listed nor guarded.
    declared: usize,
    /// Names and aliases, as indexes into `families`.
    events: BTreeMap<&'static str, usize>,
    values: BTreeMap<&'static str, usize>,
    by_type: HashMap<TypeId, &'static TypeEntry>,
    subscribers: Vec<&'static SubscriberEntry>,
    /// Whether any event is split or retired.
    pub(crate) has_splits: bool,
}

static LINKED: LazyLock<Result<Registry, Vec<String>>> = LazyLock::new(validate::collect);

impl Registry {
    /// The registry of this program, or [`Error::Registry`] with all of its contradictions.
    pub fn linked() -> Result<&'static Self> {
        LINKED.as_ref().map_err(|problems| Error::Registry { problems: problems.clone() })
    }

    fn names(&self, kind: Kind) -> &BTreeMap<&'static str, usize> {
        match kind {
            Kind::Event => &self.events,
            Kind::Value => &self.values,
        }
    }

    pub(crate) fn known_names(&self, kind: Kind) -> impl Iterator<Item = &'static str> {
        self.names(kind).keys().copied()
    }

    pub(crate) fn family(&self, kind: Kind, name: &str) -> Option<&Family> {
        self.families.get(*self.names(kind).get(name)?)
    }

    pub(crate) fn family_of(&self, entry: &TypeEntry) -> Option<&Family> {
        self.families.get((*entry.family.get_or_init(|| self.names(entry.kind()).get(entry.name).copied()))?)
    }

    pub(crate) fn families(&self) -> &[Family] {
        &self.families[..self.declared]
    }

    pub(crate) fn entry_of(&self, type_id: TypeId) -> Option<&'static TypeEntry> {
        self.by_type.get(&type_id).copied()
    }

    /// Every name under which events of this type may be stored.
    pub(crate) fn stored_names(&self, events: Members) -> impl Iterator<Item = &'static str> {
        events
            .list()
            .into_iter()
            .filter_map(|event| self.family_of(event))
            .flat_map(|family| family.names.iter().copied())
    }

    /// The events of which some version is split, directly or in steps, into one that is `wanted`.
    pub(crate) fn split_into(&self, wanted: impl Fn(&Family) -> bool) -> impl Iterator<Item = &Family> {
        self.families.iter().filter(move |family| {
            let reached = family.splitters.values().flat_map(|splitter| self.reached_from(splitter));
            reached.into_iter().filter_map(|part| self.family_of(part)).any(&wanted)
        })
    }

    /// All that can come out of a splitter, and out of splitting that again.
    fn reached_from(&self, splitter: &SplitterEntry) -> Vec<&'static TypeEntry> {
        let (mut reached, mut open): (Vec<&'static TypeEntry>, _) = (Vec::new(), splitter.parts.list());
        while let Some(part) = open.pop() {
            if reached.iter().all(|known| !std::ptr::eq(*known, part)) {
                reached.push(part);
                let next = self.family_of(part).and_then(|family| family.splitter_for(part.version));
                open.extend(next.into_iter().flat_map(|next| next.parts.list()));
            }
        }
        reached
    }
}
