//! What the attributes registered, validated once.

mod entries;
mod family;
mod listing;
mod validate;
mod versioned;

use std::any::TypeId;
use std::collections::{BTreeMap, HashMap};
use std::sync::LazyLock;

pub(crate) use entries::Kind;
pub use entries::{
    ANY_DATABASE, AggregateEntry, Erased, HandlerEntry, Location, Step, SubscriberEntry,
    SubscriberRegistration, TypeEntry, TypeRef, TypeRegistration, UpcasterEntry,
};
pub(crate) use family::Family;
pub use listing::{SubscriberInfo, TypeInfo, UpcasterInfo, VersionInfo};
pub use versioned::{Event, Facts, Versioned, facts, is_in_stream, same_family};

use crate::{Error, Result};

/// The events, values, upcasters and subscribers linked into this program.
#[derive(Debug, Default)]
pub struct Registry {
    families: Vec<Family>,
    /// Names and aliases, as indexes into `families`.
    events: BTreeMap<&'static str, usize>,
    values: BTreeMap<&'static str, usize>,
    by_type: HashMap<TypeId, &'static TypeEntry>,
    subscribers: Vec<&'static SubscriberEntry>,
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
        &self.families
    }

    pub(crate) fn entry_of(&self, type_id: TypeId) -> Option<&'static TypeEntry> {
        self.by_type.get(&type_id).copied()
    }

    /// Every name under which events of this type may be stored.
    pub(crate) fn stored_names(&self, event: TypeRef) -> impl Iterator<Item = &'static str> {
        self.family_of(event()).into_iter().flat_map(|family| family.names.iter().copied())
    }
}
