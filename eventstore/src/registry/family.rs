//! All versions of one event or value.

use std::collections::{BTreeMap, BTreeSet};

use super::{TypeEntry, UpcasterEntry};

#[derive(Debug)]
pub(crate) struct Family {
    /// The type with the highest version.
    pub(crate) current: &'static TypeEntry,
    pub(crate) types: BTreeMap<u32, &'static TypeEntry>,
    /// By the version that they start from.
    pub(crate) upcasters: BTreeMap<u32, &'static UpcasterEntry>,
    /// Its name and all its aliases.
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
