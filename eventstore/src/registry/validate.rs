//! Builds the registry from the linked entries and finds every contradiction among them.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    AggregateEntry, Family, HandlerEntry, Kind, Registry, SplitterEntry, SubscriberRegistration, TypeEntry,
    TypeRegistration, UpcasterEntry,
};
use crate::text::LINK_HINT;

pub(super) fn collect() -> Result<Registry, Vec<String>> {
    let mut build = Build::default();
    // Link order is arbitrary; sorting keeps listings and messages stable.
    let mut types: Vec<&'static TypeEntry> =
        inventory::iter::<TypeRegistration>().map(|registration| registration.0()).collect();
    types.sort_by_key(|entry| (entry.kind(), entry.name, entry.version, entry.location));
    build.add_types(&types);
    build.registry.declared = build.registry.families.len();
    build.add_family(&[<crate::SubjectErased as super::Versioned>::entry()]);

    let mut upcasters: Vec<&'static UpcasterEntry> = inventory::iter::<UpcasterEntry>().collect();
    upcasters.sort_by_key(|upcaster| upcaster.location);
    for upcaster in upcasters {
        build.add_upcaster(upcaster);
    }
    let mut splitters: Vec<&'static SplitterEntry> = inventory::iter::<SplitterEntry>().collect();
    splitters.sort_by_key(|splitter| splitter.location);
    splitters.iter().for_each(|splitter| build.add_splitter(splitter));
    splitters.iter().for_each(|splitter| build.check_for_a_circle(splitter));
    build.registry.has_splits = build.registry.families.iter().any(Family::has_parts);
    build.check_chains();
    build.add_subscribers();
    for aggregate in inventory::iter::<AggregateEntry> {
        build.check_handlers(aggregate.rust_name, aggregate.handlers);
    }
    if build.problems.is_empty() { Ok(build.registry) } else { Err(build.problems) }
}

#[derive(Default)]
struct Build {
    registry: Registry,
    problems: Vec<String>,
}

fn at(entry: &TypeEntry) -> String {
    format!("`{}` ({})", entry.rust_name, entry.location)
}

impl Build {
    fn add_types(&mut self, types: &[&'static TypeEntry]) {
        let renames = self.renames(types);
        let mut groups: BTreeMap<(Kind, &str), Vec<&'static TypeEntry>> = BTreeMap::new();
        for entry in types {
            let mut name = entry.name;
            let mut passed = BTreeSet::from([name]);
            while let Some(renamed) = renames.get(&(entry.kind(), name)) {
                name = renamed.name;
                if !passed.insert(name) {
                    // A name that came back into use: its earlier names are one family.
                    name = passed.first().copied().unwrap_or(name);
                    break;
                }
            }
            groups.entry((entry.kind(), name)).or_default().push(entry);
            self.registry.by_type.insert((entry.type_id)(), entry);
        }
        for members in groups.into_values() {
            self.add_family(&members);
        }
    }

    /// For each alias, the type that claims it.
    fn renames(
        &mut self,
        types: &[&'static TypeEntry],
    ) -> BTreeMap<(Kind, &'static str), &'static TypeEntry> {
        let mut renames: BTreeMap<(Kind, &'static str), &'static TypeEntry> = BTreeMap::new();
        for &entry in types {
            for &alias in entry.aliases {
                let other = *renames.entry((entry.kind(), alias)).or_insert(entry);
                let related = other.name == entry.name
                    || entry.aliases.contains(&other.name)
                    || other.aliases.contains(&entry.name);
                if !related {
                    self.problems.push(format!(
                        "{} and {} both have the alias `{alias}`; remove it from one",
                        at(other),
                        at(entry)
                    ));
                }
            }
        }
        renames
    }

    fn add_family(&mut self, members: &[&'static TypeEntry]) {
        let mut types: BTreeMap<u32, &'static TypeEntry> = BTreeMap::new();
        let mut names = BTreeSet::new();
        for &entry in members {
            names.insert(entry.name);
            names.extend(entry.aliases);
            if let Some(other) = types.insert(entry.version, entry) {
                self.problems.push(format!(
                    "{} and {} are both `{}` version {}; give one another name or version",
                    at(other),
                    at(entry),
                    entry.name,
                    entry.version
                ));
            }
        }
        let Some(&current) = types.values().next_back() else { return };
        if let Some(retired) = members.iter().find(|entry| entry.is_retired && members.len() > 1) {
            self.problems.push(format!(
                "{} retires `{}`, so all its versions read as nothing; remove its other types",
                at(retired),
                retired.name
            ));
        }
        // Before an event had its wire type, such messages were stored under that.
        names.extend(members.iter().filter_map(|entry| entry.wire_type));
        let by_name = match current.kind() {
            Kind::Event => &mut self.registry.events,
            Kind::Value => &mut self.registry.values,
        };
        for name in &names {
            if let Some(other) =
                by_name.insert(name, self.registry.families.len()).map(|index| &self.registry.families[index])
                && members.iter().chain(other.types.values()).any(|entry| entry.wire_type == Some(name))
            {
                self.problems.push(format!(
                    "{} and {} both go by `{name}` on the wire; change a `wire_type`",
                    at(other.current),
                    at(current)
                ));
            }
        }
        self.registry.families.push(Family {
            current,
            types,
            upcasters: BTreeMap::new(),
            splitters: BTreeMap::new(),
            names,
            is_all_typed: true,
        });
    }

    fn add_upcaster(&mut self, upcaster: &'static UpcasterEntry) {
        let of = (upcaster.of)();
        let Some(&index) = self.registry.names(of.kind()).get(of.name) else { return };
        let family = &mut self.registry.families[index];
        family.is_all_typed &= matches!(upcaster.step, super::Step::Typed { .. });
        let UpcasterEntry { function, location, from, to, .. } = upcaster;
        if *to > family.current.version {
            self.problems.push(format!(
                "`{function}` ({location}) upcasts `{}` to version {to}, but the highest type is {}, version {}; \
                 raise its version or correct `from`",
                of.name,
                at(family.current),
                family.current.version
            ));
        } else if let Some(other) = family.upcasters.insert(*from, upcaster) {
            self.problems.push(format!(
                "`{}` ({}) and `{function}` ({location}) both upcast `{}` from version {from}; keep one",
                other.function, other.location, of.name
            ));
        }
    }

    fn add_splitter(&mut self, splitter: &'static SplitterEntry) {
        let (of, SplitterEntry { function, location, from, .. }) = ((splitter.of)(), splitter);
        let Some(&index) = self.registry.names(of.kind()).get(of.name) else { return };
        if let Some(part) = splitter.parts.list().into_iter().find(|part| part.stream != of.stream) {
            self.problems.push(format!(
                "`{function}` ({location}) can give {}, of another stream type; the parts of `{}` stay in its stream",
                at(part),
                of.name
            ));
        }
        let family = &mut self.registry.families[index];
        let rival = family.splitters.insert(*from, splitter).map(|other| (other.function, other.location));
        if let Some((other, place)) =
            rival.or(family.upcasters.get(from).map(|other| (other.function, other.location)))
        {
            self.problems.push(format!("`{other}` ({place}) and `{function}` ({location}) both upcast `{}` from version {from}; keep one", of.name));
        } else if *from > family.current.version {
            self.problems.push(format!("`{function}` ({location}) splits `{}` version {from}, but the highest type is {}; correct `from`", of.name, at(family.current)));
        }
    }

    fn check_for_a_circle(&mut self, splitter: &'static SplitterEntry) {
        let leads_back = |part: &&TypeEntry| {
            let next = self.registry.family_of(part).and_then(|family| family.splitter_for(part.version));
            next.is_some_and(|next| std::ptr::eq(next, splitter))
        };
        if let Some(part) = self.registry.reached_from(splitter).into_iter().find(leads_back) {
            let SplitterEntry { function, location, .. } = splitter;
            self.problems.push(format!("`{function}` ({location}) can give {}, which it would split again; take that out of the group", at(part)));
        }
    }

    fn check_chains(&mut self) {
        for family in &self.registry.families {
            let current = family.current;
            let mut versions = family.versions();
            versions.extend(family.types.values().filter_map(|entry| entry.unmarked));
            for &version in versions.range(..current.version) {
                if family.upcasters.contains_key(&version) || family.splitters.contains_key(&version) {
                    continue;
                }
                let arrives_by = family.upcasters.values().find(|upcaster| upcaster.to == version);
                let origin = match (family.types.get(&version), arrives_by) {
                    (Some(entry), _) => at(entry),
                    (None, Some(upcaster)) => {
                        format!("the result of `{}` ({})", upcaster.function, upcaster.location)
                    }
                    (None, None) => "the version of unmarked data".to_owned(),
                };
                self.problems.push(format!(
                    "no upcaster leads from `{}` version {version}, {origin}, towards version {}, {}; \
                     write `#[upcast(from = {version})]`. {LINK_HINT}",
                    current.name,
                    current.version,
                    at(current)
                ));
            }
        }
    }

    fn add_subscribers(&mut self) {
        let mut subscribers: Vec<_> =
            inventory::iter::<SubscriberRegistration>().map(|registration| registration.0).collect();
        subscribers.sort_by_key(|entry| (entry.name, entry.database, entry.location));
        for pair in subscribers.windows(2) {
            let (first, second) = (pair[0], pair[1]);
            if first.name == second.name && (first.runs_on(second.database) || second.runs_on(first.database))
            {
                self.problems.push(format!(
                    "`{}` ({}) and `{}` ({}) are both the subscriber `{}`; rename one",
                    first.rust_name, first.location, second.rust_name, second.location, first.name
                ));
            }
        }
        for subscriber in &subscribers {
            self.check_handlers(subscriber.rust_name, subscriber.handlers);
            if subscriber.stream.is_some() && subscriber.catch_all().is_none() {
                self.problems.push(format!(
                    "`{}` ({}) has `stream`, which is for a method that takes `Recorded`; remove it, since its events name their streams",
                    subscriber.rust_name, subscriber.location
                ));
            }
        }
        self.registry.subscribers = subscribers;
    }

    fn check_handlers(&mut self, owner: &str, handlers: &[HandlerEntry]) {
        let mut taken: BTreeMap<&str, &HandlerEntry> = BTreeMap::new();
        if let [first, second, ..] =
            handlers.iter().filter(|handler| handler.events.list().is_empty()).collect::<Vec<_>>()[..]
        {
            self.problems.push(format!(
                "`{owner}::{}` ({}) and `{owner}::{}` ({}) both take `Recorded`; merge them",
                first.method, first.location, second.method, second.location
            ));
        }
        for (handler, event) in handlers
            .iter()
            .flat_map(|handler| handler.events.list().into_iter().map(move |event| (handler, event)))
        {
            let Some(family @ Family { current, .. }) = self.registry.family_of(event) else { continue };
            let HandlerEntry { method, location, .. } = handler;
            if let Some(splitter) = family.splitter_for(event.version) {
                self.problems.push(format!(
                    "`{owner}::{method}` ({location}) takes {}, which `{}` ({}) splits; take its parts",
                    at(event),
                    splitter.function,
                    splitter.location
                ));
            } else if event.version < current.version {
                self.problems.push(format!(
                    "`{owner}::{method}` ({location}) takes `{}` version {}, which version {} supersedes; take {}",
                    event.name,
                    event.version,
                    current.version,
                    at(current)
                ));
            } else if let Some(other) = taken.insert(current.name, handler) {
                self.problems.push(format!(
                    "`{owner}::{}` ({}) and `{owner}::{method}` ({location}) both take `{}`; merge them",
                    other.method, other.location, event.name
                ));
            }
        }
    }
}
