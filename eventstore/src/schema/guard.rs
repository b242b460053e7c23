//! Holds the linked types against the shapes recorded for them, in a store or a lock file.

use std::collections::BTreeMap;

use serde_json::Value;

use super::compare::breaks;
use super::{details, refined};
use crate::registry::{Family, Kind, Registry, TypeEntry};
use crate::text::{LINK_HINT, stable_hash};

/// A shape that some version has had. A version keeps all of them, since data of each may exist.
#[derive(Clone, Debug)]
pub(crate) struct Record {
    pub(crate) kind: Kind,
    pub(crate) name: String,
    pub(crate) version: u32,
    pub(crate) shape: Value,
}

impl Record {
    pub(crate) fn of(entry: &TypeEntry) -> Self {
        Self {
            kind: entry.kind(),
            name: entry.name.to_owned(),
            version: entry.version,
            shape: refined::of_type(entry).clone(),
        }
    }

    pub(crate) fn belongs_to(&self, family: &Family) -> bool {
        self.kind == family.current.kind() && family.names.contains(self.name.as_str())
    }
}

/// Recorded data that may no longer read.
#[derive(Debug)]
pub(crate) struct Finding {
    pub(crate) version: u32,
    /// Accepts this change and no later one.
    pub(crate) token: String,
    message: String,
    /// The records that it conflicts with, by their key.
    pub(crate) records: Vec<usize>,
}

impl Finding {
    pub(crate) fn removal(record: &Record, key: usize, message: String) -> Self {
        let token = format!("{}@{}:dropped", record.name, record.version);
        Self { version: record.version, token, message, records: vec![key] }
    }

    pub(super) fn forgotten_alias(alias: &str, message: String) -> Self {
        Self { version: 0, token: format!("{alias}:dropped"), message, records: Vec::new() }
    }

    pub(crate) fn explain(&self, how_to_accept: impl FnOnce(&str) -> String) -> String {
        format!(
            "{}\n  If no such data is left, or you know that it still reads: {}",
            self.message,
            how_to_accept(&self.token)
        )
    }
}

/// Records by a key of the caller's choosing.
pub(crate) type Records<'a> = BTreeMap<usize, &'a Record>;

/// Whether `entry`, whose shape is `now`, still reads what the family's records of its version describe.
pub(crate) fn changed(
    registry: &Registry,
    family: &Family,
    entry: &TypeEntry,
    now: &Value,
    records: &Records<'_>,
) -> Option<Finding> {
    let mut changes: Vec<String> = Vec::new();
    let mut conflicting = Vec::new();
    for (key, record) in
        records.iter().filter(|(_, record)| record.version == entry.version && record.shape != *now)
    {
        let found = breaks(registry, &record.shape, now);
        conflicting.extend((!found.is_empty()).then_some(*key));
        if !found.is_empty() && !is_told_better(record, records) {
            changes.extend(found.into_iter().filter(|change| !changes.contains(change)).collect::<Vec<_>>());
        }
    }
    if changes.is_empty() {
        return None;
    }
    let TypeEntry { name, version, rust_name, location, .. } = entry;
    let current = family.current.version;
    let message = format!(
        "`{name}` version {version} (`{rust_name}`, {location}) no longer matches what was stored:\n    {}\n  \
         Restore that type as version {version}, put the new shape in a type with `version = {}`, \
         and write `#[upcast(from = {current})]` to it.",
        changes.join("\n    "),
        current.saturating_add(1),
    );
    // A token that format 2 gave stays good for the records of format 2.
    let is_refined = conflicting.iter().any(|key| refined::is_refined(&records[key].shape));
    let judged = if is_refined { now.to_string() } else { refined::plain(now).to_string() };
    let token = format!("{name}@{version}:{:08x}", stable_hash([judged.as_bytes()]) >> 32);
    Some(Finding { version: *version, token, message, records: conflicting })
}

/// Whether it is an earlier format's record of a shape that has since been recorded with more about it.
fn is_told_better(record: &Record, records: &Records<'_>) -> bool {
    let (bare, noted) = details::split_off(&record.shape);
    let tells_better = |other: &&Record| {
        let plain = refined::plain(&other.shape);
        let (other_bare, other_noted) = details::split_off(&plain);
        (refined::is_refined(&other.shape) && plain == record.shape)
            || (noted.is_empty() && other_bare == bare && !other_noted.is_empty())
    };
    records.values().filter(|other| other.version == record.version).any(tells_better)
}

/// The family's recorded versions from which no upcaster leads to the current one.
pub(crate) fn stranded(family: &Family, records: &Records<'_>) -> Vec<Finding> {
    let current = family.current;
    let mut findings: BTreeMap<u32, Finding> = BTreeMap::new();
    for (key, record) in records {
        let version = record.version;
        if version > current.version || family.reads(version) {
            continue;
        }
        let message = format!(
            "`{}` was stored as version {version}, and no upcaster leads from there to version {} (`{}`, {}).\n  \
             Write `#[upcast(from = {version})]`. {LINK_HINT}",
            record.name, current.version, current.rust_name, current.location
        );
        findings
            .entry(version)
            .and_modify(|finding| finding.records.push(*key))
            .or_insert_with(|| Finding::removal(record, *key, message));
    }
    findings.into_values().collect()
}
