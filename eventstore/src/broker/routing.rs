//! The routing keys that a service's queue is bound to.

use std::collections::BTreeSet;

use crate::db::subscribers::{Interest, stream_type_of};
use crate::personal::erased::ERASURES;
use crate::registry::{Family, Kind, Registry};

pub(super) fn of_stream_type(stream_type: &str) -> String {
    format!("{stream_type}.#")
}

/// A stream type comes whole, since its sequences and its aggregates need every event. If all its
/// events have wire types, then exactly those and their names are bound.
pub(super) fn keys<'a>(registry: &Registry, interests: impl Iterator<Item = &'a Interest>) -> Vec<String> {
    let is_wire_type = |name: &str| {
        registry
            .family(Kind::Event, name)
            .is_some_and(|family| family.wire_types().contains(name) && family.current.name != name)
    };
    let mut keys = BTreeSet::new();
    for interest in interests {
        keys.extend(interest.stream_types.iter().map(|stream_type| of_stream_type(stream_type)));
        let named = interest.names.iter().filter(|name| !is_wire_type(name)).map(|name| stream_type_of(name));
        for stream_type in BTreeSet::from_iter(named.chain(interest.stream_types.iter().map(String::as_str)))
        {
            let families: Vec<&Family> = registry
                .families()
                .iter()
                .filter(|family| family.current.stream == Some(stream_type))
                .collect();
            if families.is_empty() || families.iter().any(|family| family.wire_types().is_empty()) {
                keys.insert(of_stream_type(stream_type));
                keys.extend(families.iter().flat_map(|family| family.wire_types()).map(str::to_owned));
            } else {
                keys.extend(families.iter().flat_map(|family| &family.names).map(|name| (*name).to_owned()));
            }
        }
    }
    if !keys.is_empty() {
        keys.insert(of_stream_type(ERASURES));
    }
    Vec::from_iter(keys)
}
