//! Holds a subscriber's effects against the events that ever committed. It knows nothing of the library.

use std::collections::{BTreeMap, HashMap, HashSet};

/// One change of one account.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Entry {
    pub account: i64,
    pub number: i64,
    pub cents: i64,
    pub token: i64,
}

/// All zero if the promises were kept.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Violations {
    pub lost: usize,
    pub doubled: usize,
    /// Effects of events that were never committed.
    pub invented: usize,
    /// Effects that came after a later one of their account, in a ledger that had both.
    pub reordered: usize,
}

/// Every event that the bank has ever committed.
#[derive(Clone, Copy)]
pub struct History<'a> {
    /// The ledger at the end of the run.
    pub surviving: &'a [Entry],
    /// The whole ledger as it was each time before the bank's database went back in time.
    pub abandoned: &'a [Vec<Entry>],
}

impl History<'_> {
    /// The events that were committed, and that the bank no longer has.
    pub fn undone(&self) -> HashSet<Entry> {
        let surviving: HashSet<&Entry> = self.surviving.iter().collect();
        self.abandoned.iter().flatten().filter(|entry| !surviving.contains(entry)).copied().collect()
    }

    /// A surviving event must take effect once. An undone one may never have been published, so it
    /// need not. `effects` are in the order in which they were written.
    pub fn check(&self, effects: &[Entry]) -> Violations {
        let places: Places<'_> = first_places(effects);
        let committed: HashSet<&usize> =
            self.ledgers().flatten().filter_map(|entry| places.get(entry)).collect();
        Violations {
            lost: self.surviving.iter().filter(|entry| !places.contains_key(entry)).count(),
            doubled: effects.len() - places.len(),
            invented: places.len() - committed.len(),
            reordered: self.overtaken(effects).len(),
        }
    }

    /// By its place, each effect that came too late, and the place of a later event's that came before it.
    pub fn overtaken(&self, effects: &[Entry]) -> BTreeMap<usize, usize> {
        let places: Places<'_> = first_places(effects);
        let mut overtaken: BTreeMap<usize, usize> = BTreeMap::new();
        for ledger in self.ledgers() {
            let mut own: Vec<usize> = ledger.iter().filter_map(|entry| places.get(entry)).copied().collect();
            own.sort_unstable();
            let mut furthest: HashMap<i64, usize> = HashMap::new();
            for place in own {
                let furthest: &mut usize = furthest.entry(effects[place].account).or_insert(place);
                if effects[place].number < effects[*furthest].number {
                    overtaken.insert(place, *furthest);
                } else {
                    *furthest = place;
                }
            }
        }
        overtaken
    }

    /// The oldest first.
    pub fn ledgers(&self) -> impl Iterator<Item = &[Entry]> {
        self.abandoned.iter().map(Vec::as_slice).chain([self.surviving])
    }
}

/// Where each distinct effect first occurs.
type Places<'a> = HashMap<&'a Entry, usize>;

fn first_places(effects: &[Entry]) -> Places<'_> {
    let mut places: Places<'_> = HashMap::new();
    for (place, effect) in effects.iter().enumerate() {
        places.entry(effect).or_insert(place);
    }
    places
}
