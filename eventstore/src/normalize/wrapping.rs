//! Which stored events may get a `Personal` from an upcaster, as far as their schemas tell.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use serde_json::Value;

use super::json_schema::readable_shape;
use super::keywords;
use crate::personal::envelope::MARKER;
use crate::registry::{Family, Kind, Registry, TypeEntry};

/// A version of an event or a value that seems to have fewer `Personal` fields than what it is upcast to.
#[derive(Debug)]
pub(crate) struct PlainVersion {
    pub(crate) family: &'static Family,
    pub(crate) version: u32,
    /// How many it is upcast to.
    needed: usize,
}

#[derive(Default)]
pub(crate) struct Wrapping {
    /// By stored name: the events whose upcasters may make a `Personal`, and the version that needs no upcaster.
    events: BTreeMap<&'static str, Option<u32>>,
    /// The present names of the events that have a plain version, or hold a value that has.
    with_plain_version: BTreeSet<&'static str>,
    pub(crate) plain_versions: Vec<PlainVersion>,
}

static LINKED: LazyLock<Wrapping> =
    LazyLock::new(|| Registry::linked().map(Wrapping::of).unwrap_or_default());

fn is_upcast(family: &Family) -> bool {
    !family.upcasters.is_empty() || !family.splitters.is_empty()
}

/// The versioned values that a shape names.
fn values_in(registry: &'static Registry, shape: &str) -> impl Iterator<Item = &'static Family> {
    registry.families().iter().filter(move |family| {
        family.current.kind() == Kind::Value && shape.contains(&format!("\"name\":{:?}", family.current.name))
    })
}

/// Whether some part of the shape may be anything, as a `serde_json::Value` or an untagged enum without a schema is.
fn is_opaque(mut shape: Value) -> bool {
    let mut found = shape == true;
    keywords::walk(&mut shape, &mut |keywords| {
        let is_anything =
            |schema: &Value| *schema == true || schema.as_object().is_some_and(|all| all.is_empty());
        found |= keywords.is_empty()
            || keywords.iter().any(|(keyword, value)| match (keyword.as_str(), value) {
                ("properties" | "$defs", Value::Object(named)) => named.values().any(is_anything),
                ("allOf" | "anyOf" | "oneOf" | "prefixItems", Value::Array(listed)) => {
                    listed.iter().any(is_anything)
                }
                ("items" | "additionalProperties", schema) => is_anything(schema),
                _ => false,
            });
    });
    found
}

/// The `Personal` fields of a shape, with those of the versioned values in it.
fn count_personal(registry: &'static Registry, shape: &Value) -> usize {
    let (mut open, mut seen, mut count) = (vec![shape.to_string()], BTreeSet::new(), 0);
    while let Some(shape) = open.pop() {
        count += shape.matches(&format!("\"{MARKER}\":")).count();
        let new = values_in(registry, &shape).filter(|value| seen.insert(value.current.name));
        open.extend(Vec::from_iter(new.map(|value| readable_shape(value.current).to_string())));
    }
    count
}

/// What the schemas say of one family by itself.
struct Summary {
    family: &'static Family,
    has_personal: bool,
    is_opaque: bool,
    /// The values in it, and the events that it is split into.
    inside: Vec<&'static Family>,
}

impl Summary {
    fn of(registry: &'static Registry, family: &'static Family) -> Self {
        let shapes = Vec::from_iter(family.types.values().map(|entry| readable_shape(entry)));
        let text: String = shapes.iter().map(Value::to_string).collect();
        let parts = family.splitters.values().flat_map(|splitter| splitter.parts.list());
        Self {
            family,
            has_personal: text.contains(MARKER),
            is_opaque: shapes.into_iter().any(is_opaque),
            inside: values_in(registry, &text)
                .chain(parts.filter_map(|part| registry.family_of(part)))
                .collect(),
        }
    }

    /// Itself and all that is inside it, at any depth.
    fn reach<'a>(&'a self, all: &'a [Self]) -> Vec<&'a Self> {
        let (mut reached, mut next) = (vec![self], 0);
        while let Some(&summary) = reached.get(next) {
            for other in all {
                let is_inside = summary.inside.iter().any(|inside| std::ptr::eq(*inside, other.family));
                if is_inside && reached.iter().all(|known| !std::ptr::eq(*known, other)) {
                    reached.push(other);
                }
            }
            next += 1;
        }
        reached
    }

    fn is_upcast_value(&self) -> bool {
        self.family.current.kind() == Kind::Value && is_upcast(self.family)
    }
}

fn plain_versions(registry: &'static Registry, family: &'static Family) -> Vec<PlainVersion> {
    let count = |entry: &TypeEntry| count_personal(registry, &readable_shape(entry));
    let plain = |&version: &u32| {
        let needed = match family.splitter_for(version) {
            Some(splitter) => splitter.parts.list().into_iter().map(count).max()?,
            None => count(family.current),
        };
        let present = family.types.get(&version).map_or(0, |entry| count(entry));
        (present < needed).then_some(PlainVersion { family, version, needed })
    };
    family.upcasters.keys().chain(family.splitters.keys()).filter_map(plain).collect()
}

impl Wrapping {
    pub(crate) fn linked() -> &'static Self {
        &LINKED
    }

    fn of(registry: &'static Registry) -> Self {
        let mut wrapping = Self::default();
        if !registry.families().iter().any(is_upcast) {
            return wrapping;
        }
        let all = Vec::from_iter(registry.families().iter().map(|family| Summary::of(registry, family)));
        let may_be_personal =
            |one: &Summary| one.reach(&all).iter().any(|part| part.has_personal || part.is_opaque);
        let any_value_wraps = all.iter().any(|one| one.is_upcast_value() && one.has_personal);
        let mut plain = Vec::from_iter(all.iter().flat_map(|one| plain_versions(registry, one.family)));

        for event in all.iter().filter(|one| one.family.current.kind() == Kind::Event) {
            let (Family { current, names, splitters, .. }, reached) = (event.family, event.reach(&all));
            let holds_upcast_value = reached.iter().any(|part| {
                (part.is_upcast_value() && may_be_personal(part)) || (part.is_opaque && any_value_wraps)
            });
            if holds_upcast_value || (is_upcast(event.family) && may_be_personal(event)) {
                let as_stored = !holds_upcast_value && !splitters.contains_key(&current.version);
                wrapping
                    .events
                    .extend(names.iter().map(|name| (*name, as_stored.then_some(current.version))));
            }
            let is_reached =
                |one: &PlainVersion| reached.iter().any(|part| std::ptr::eq(part.family, one.family));
            wrapping.plain_versions.extend(plain.extract_if(.., |one| is_reached(one)));
            if wrapping.plain_versions.iter().any(is_reached) {
                wrapping.with_plain_version.insert(current.name);
            }
        }
        wrapping
    }

    /// Whether decoding such an event may make a `Personal` that is not stored as one.
    #[inline]
    pub(crate) fn may_wrap(&self, name: &str, version: u32) -> bool {
        self.events.get(name).is_some_and(|as_stored| *as_stored != Some(version))
    }

    /// The names of all events for which that is so in some version.
    pub(crate) fn names(&self) -> Vec<String> {
        self.events.keys().map(|name| (*name).to_owned()).collect()
    }

    pub(crate) fn has_plain_version(&self, event: &Family) -> bool {
        self.with_plain_version.contains(event.current.name)
    }
}

impl PlainVersion {
    /// For a version whose type is gone from the code: whether the shape that a database has recorded clears it.
    pub(crate) fn is_cleared_by(&self, registry: &'static Registry, recorded: &Value) -> bool {
        count_personal(registry, recorded) >= self.needed
    }
}
