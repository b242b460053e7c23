//! All versions of one event or value.

use std::collections::{BTreeMap, BTreeSet};

use super::{SplitterEntry, TypeEntry, UpcasterEntry};

#[derive(Debug)]
pub(crate) struct Family {
    /// The type with the highest version.
    pub(crate) current: &'static TypeEntry,
    pub(crate) types: BTreeMap<u32, &'static TypeEntry>,
    /// By the version that they start from.
    pub(crate) upcasters: BTreeMap<u32, &'static UpcasterEntry>,
    pub(crate) splitters: BTreeMap<u32, &'static SplitterEntry>,
    /// Its name, its aliases and its wire types.
    pub(crate) names: BTreeSet<&'static str>,
    /// Whether none of its upcasters works on JSON.
    pub(crate) is_all_typed: bool,
}

impl Family {
    /// Every version that a type or an upcaster mentions.
    pub(crate) fn versions(&self) -> BTreeSet<u32> {
        let upcast = self.upcasters.values().flat_map(|upcaster| [upcaster.from, upcaster.to]);
        self.types.keys().copied().chain(upcast).collect()
    }

    /// What that version goes out as, if not under its name. A version without one has the newest.
    #[cfg(any(feature = "rabbitmq", feature = "cli"))]
    pub(crate) fn wire_type(&self, version: u32) -> Option<&'static str> {
        self.types
            .get(&version)
            .into_iter()
            .chain(self.types.values().rev())
            .find_map(|entry| entry.wire_type)
    }

    pub(crate) fn wire_types(&self) -> BTreeSet<&'static str> {
        self.types.values().filter_map(|entry| entry.wire_type).collect()
    }

    /// The version of a message of this wire type that names none.
    #[cfg(any(feature = "rabbitmq", feature = "cli"))]
    pub(crate) fn version_of(&self, wire_type: &str) -> u32 {
        let own = self
            .types
            .values()
            .find(|entry| entry.wire_type == Some(wire_type))
            .filter(|_| self.wire_types().len() > 1);
        own.map(|entry| entry.version).or(self.versions().first().copied()).unwrap_or(1)
    }

    /// The splitter that upcasters lead to from `version`.
    pub(crate) fn splitter_for(&self, mut version: u32) -> Option<&'static SplitterEntry> {
        while let Some(upcaster) = self.upcasters.get(&version) {
            version = upcaster.to;
        }
        self.splitters.get(&version).copied()
    }

    /// Whether some version reads as none or as several events.
    pub(crate) fn has_parts(&self) -> bool {
        self.current.is_retired || !self.splitters.is_empty()
    }

    /// Whether what was stored as `version` has a way to be read.
    pub(crate) fn reads(&self, version: u32) -> bool {
        self.current.is_retired
            || self.has_path(version, self.current.version)
            || self.splitter_for(version).is_some()
    }

    /// Whether upcasters lead from version `from` exactly to version `to`.
    pub(crate) fn has_path(&self, mut from: u32, to: u32) -> bool {
        while from < to {
            match self.upcasters.get(&from) {
                Some(upcaster) => from = upcaster.to,
                None => return false,
            }
        }
        from == to
    }

    /// The version of data without a marker, where that is not in doubt.
    pub(crate) fn unmarked_version(&self) -> Option<u32> {
        let declared = self.types.values().rev().find_map(|entry| entry.unmarked);
        let only = self.types.len() == 1 && self.upcasters.is_empty();
        declared.or(only.then_some(self.current.version))
    }
}
