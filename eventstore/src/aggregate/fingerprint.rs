//! What tells a snapshot of this program's from one that other code has folded.

use super::Aggregate;
use super::compare::in_any_order;
use super::snapshots::Snapshots;
use crate::Normalizer;
use crate::normalize::json_schema::{readable_shape, state_shape};
use crate::normalize::json_text::parse_exact;
use crate::registry::{Family, Kind};
use crate::text::stable_hash;

impl<A: Aggregate> Snapshots<A> {
    pub(crate) fn fingerprint(&self, normalizer: &Normalizer) -> i64 {
        *self
            .fingerprint
            .get_or_init(|| stable_hash(self.ingredients(normalizer).iter().map(String::as_bytes)) as i64)
    }

    /// All that the library can see of what decides the state.
    fn ingredients(&self, normalizer: &Normalizer) -> Vec<String> {
        let start = (self.write)(&A::default(), normalizer)
            .ok()
            .and_then(|text| parse_exact(&text).ok())
            .map(in_any_order);
        let mut all = vec![
            self.name.to_owned(),
            self.hash.to_string(),
            state_shape(self.schema).to_string(),
            start.unwrap_or_default().to_string(),
        ];

        let registry = normalizer.registry;
        let taken: Vec<&str> =
            A::HANDLERS.iter().flat_map(|handler| handler.events.list()).map(|event| event.name).collect();
        let is_taken = |family: &Family| taken.contains(&family.current.name);
        let events = registry
            .families()
            .iter()
            .filter(|family| family.current.kind() == Kind::Event && is_taken(family));
        let mut families: Vec<&Family> = events.chain(registry.split_into(is_taken)).collect();
        let mut seen = 0;
        while let Some(family) = families.get(seen).copied() {
            let shapes: String = family
                .types
                .values()
                .map(|entry| format!("{} {} {}", entry.version, entry.hash, readable_shape(entry)))
                .collect();
            // A shape names the versioned values that it holds.
            for value in registry.families().iter().filter(|family| family.current.kind() == Kind::Value) {
                let is_new = families.iter().all(|known| !std::ptr::eq(*known, value));
                families.extend(
                    (is_new && shapes.contains(&format!("\"name\":{:?}", value.current.name)))
                        .then_some(value),
                );
            }
            let upcasters = family.upcasters.values().map(|upcaster| (upcaster.from, upcaster.hash));
            let upcasters = Vec::from_iter(
                upcasters.chain(family.splitters.values().map(|splitter| (splitter.from, splitter.hash))),
            );
            all.push(format!("{:?} {shapes} {upcasters:?}", family.names));
            seen += 1;
        }
        all
    }
}
