//! Holds a subscriber's effects against the ledger. It knows nothing of the library.

use std::collections::HashMap;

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
    /// Effects that came after a later one of their account.
    pub reordered: usize,
}

/// `effects` are in the order in which they were written.
pub fn check(ledger: &[Entry], effects: &[Entry]) -> Violations {
    let mut seen: HashMap<&Entry, bool> = ledger.iter().map(|entry| (entry, false)).collect();
    let (mut violations, mut latest) = (Violations::default(), HashMap::new());
    for effect in effects {
        match seen.get_mut(effect).map(|seen| std::mem::replace(seen, true)) {
            None => violations.invented += 1,
            Some(true) => violations.doubled += 1,
            Some(false) => {
                let latest = latest.entry(effect.account).or_insert(0);
                violations.reordered += usize::from(effect.number < *latest);
                *latest = effect.number.max(*latest);
            }
        }
    }
    Violations { lost: seen.values().filter(|seen| !**seen).count(), ..violations }
}
