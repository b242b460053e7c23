//! The stored names that a timer's `unless` stands for, by this release and by the others.

use std::collections::{BTreeSet, HashMap};

use crate::Result;
use crate::db::Conn;
use crate::db::event_names::{self, Reading};
use crate::registry::{Family, Registry};

fn declared(registry: &Registry) -> BTreeSet<Reading> {
    let mut readings: BTreeSet<Reading> = BTreeSet::new();
    for family in registry.families().iter().filter(|family| family.current.stream.is_some()) {
        let wholes = registry.has_splits.then(|| registry.split_into(|part| std::ptr::eq(part, family)));
        let others = wholes.into_iter().flatten().filter(|whole: &&Family| !std::ptr::eq(*whole, family));
        let splits = others.map(|whole| (whole, whole.splitters.keys().last().copied().map(i64::from)));
        for (stored, split_through) in splits.chain([(family, None)]) {
            for name in &stored.names {
                let reading = |reads_as: &&str| Reading {
                    name: (*name).to_owned(),
                    reads_as: (*reads_as).to_owned(),
                    split_through,
                };
                readings.extend(family.names.iter().filter(|reads_as| *reads_as != name).map(reading));
            }
        }
    }
    readings
}

/// Tells the other releases of this one's renames and splits, before it appends anything.
pub(crate) async fn announce(conn: &mut Conn, registry: &Registry) -> Result<()> {
    let mut new: BTreeSet<Reading> = declared(registry);
    if !new.is_empty() {
        event_names::all(conn).await?.iter().for_each(|known| _ = new.remove(known));
    }
    if !new.is_empty() {
        event_names::add(conn, &Vec::from_iter(new)).await?;
    }
    Ok(())
}

/// How an event with some stored name bears on a timer.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Bearing {
    Prevents,
    /// This release splits it, and one of the parts may prevent the timer.
    Split,
    /// Only another release knows how to split it, up to this version.
    SplitElsewhere(i64),
}

pub(super) struct Names {
    declared: BTreeSet<Reading>,
    /// By the name that they read as.
    stored: HashMap<String, Vec<(String, Bearing)>>,
}

impl Names {
    pub(super) fn new(registry: &Registry) -> Self {
        Self { declared: declared(registry), stored: HashMap::new() }
    }

    pub(super) async fn refresh(&mut self, conn: &mut Conn) -> Result<()> {
        let mut all: BTreeSet<Reading> = event_names::all(conn).await?.into_iter().collect();
        all.extend(self.declared.iter().cloned());
        self.stored.clear();
        for reading in all {
            let bearing: Bearing = match (reading.split_through, self.declared.contains(&reading)) {
                (None, _) => Bearing::Prevents,
                (Some(_), true) => Bearing::Split,
                (Some(version), false) => Bearing::SplitElsewhere(version),
            };
            self.stored.entry(reading.reads_as).or_default().push((reading.name, bearing));
        }
        Ok(())
    }

    /// A name may come several times.
    pub(super) fn bearing_on<'a>(&'a self, unless: &'a [String]) -> impl Iterator<Item = (&'a str, Bearing)> {
        let others = unless.iter().filter_map(|name| self.stored.get(name)).flatten();
        let own = unless.iter().map(|name| (name.as_str(), Bearing::Prevents));
        own.chain(others.map(|(name, bearing)| (name.as_str(), *bearing)))
    }
}
