//! The registry as plain data.

use std::collections::BTreeSet;

use serde::Serialize;

use super::{Family, Kind, Members, Registry, Split, Step};

/// An event or a normalized value, with all its versions.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TypeInfo {
    /// The stored name.
    pub name: &'static str,
    /// The stream type of an event.
    pub stream: Option<&'static str>,
    /// Earlier names.
    pub aliases: Vec<&'static str>,
    /// Its names in other systems.
    pub wire_types: Vec<&'static str>,
    /// The highest linked version.
    pub current_version: u32,
    /// The versions that have a Rust type, oldest first.
    pub versions: Vec<VersionInfo>,
    /// Its upcasters, oldest first.
    pub upcasters: Vec<UpcasterInfo>,
    /// Whether it is an event that reads as none.
    pub is_retired: bool,
}

/// One annotated type.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct VersionInfo {
    /// Its version.
    pub version: u32,
    /// The Rust type's name.
    pub rust_name: &'static str,
    /// Its file and line.
    pub location: String,
}

/// One `#[upcast]` function.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct UpcasterInfo {
    /// The version that it takes.
    pub from: u32,
    /// The version that it returns; the one that it takes, if it splits.
    pub to: u32,
    /// The events that it can give, if it splits.
    pub parts: Vec<&'static str>,
    /// Whether it works on raw JSON.
    pub on_json: bool,
    /// The function's name.
    pub function: &'static str,
    /// Its file and line.
    pub location: String,
}

/// One `#[subscriber]` or `#[reactor]` block.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct SubscriberInfo {
    /// Its name.
    pub name: &'static str,
    /// Its earlier names.
    pub aliases: Vec<&'static str>,
    /// The database that it is written for, or `any`.
    pub database: &'static str,
    /// Whether it is a reactor.
    pub is_reactor: bool,
    /// The events that it has handlers for.
    pub events: Vec<&'static str>,
    /// The stream type that it takes as `Recorded`.
    pub stream: Option<&'static str>,
    /// Whether it takes all stream types as `Recorded`.
    pub takes_everything: bool,
    /// The events that open it for a stream.
    pub starts_on: Vec<&'static str>,
    /// The events that close it for a stream.
    pub ends_on: Vec<&'static str>,
    /// Its file and line.
    pub location: String,
}

impl Registry {
    /// The stream types, in order of name.
    pub fn streams(&self) -> Vec<&'static str> {
        let streams = self.families().iter().filter_map(|family| family.current.stream);
        streams.collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// The events, in order of name.
    pub fn events(&self) -> Vec<TypeInfo> {
        self.list(Kind::Event)
    }

    /// The normalized values, in order of name.
    pub fn values(&self) -> Vec<TypeInfo> {
        self.list(Kind::Value)
    }

    /// The reactors, and the subscribers of every database, in order of name.
    pub fn subscribers(&self) -> Vec<SubscriberInfo> {
        let names = |events: &[Members]| {
            events.iter().flat_map(|events| events.list()).map(|event| event.name).collect()
        };
        self.subscribers
            .iter()
            .map(|entry| SubscriberInfo {
                name: entry.name,
                aliases: entry.aliases.to_vec(),
                database: entry.database,
                is_reactor: entry.concurrency.is_some(),
                events: names(&Vec::from_iter(entry.handlers.iter().map(|handler| handler.events))),
                stream: entry.stream,
                takes_everything: entry.stream.is_none() && entry.catch_all().is_some(),
                starts_on: names(entry.starts_on),
                ends_on: names(entry.ends_on),
                location: entry.location.to_string(),
            })
            .collect()
    }

    fn list(&self, kind: Kind) -> Vec<TypeInfo> {
        self.families().iter().filter(|family| family.current.kind() == kind).map(describe).collect()
    }
}

fn describe(family: &Family) -> TypeInfo {
    let current = family.current;
    let versions = family.types.values().map(|entry| VersionInfo {
        version: entry.version,
        rust_name: entry.rust_name,
        location: entry.location.to_string(),
    });
    let upcasters = family.upcasters.values().map(|upcaster| UpcasterInfo {
        from: upcaster.from,
        to: upcaster.to,
        parts: Vec::new(),
        on_json: matches!(upcaster.step, Step::Json(_)),
        function: upcaster.function,
        location: upcaster.location.to_string(),
    });
    let splitters = family.splitters.values().map(|splitter| UpcasterInfo {
        from: splitter.from,
        to: splitter.from,
        parts: splitter.parts.list().iter().map(|part| part.name).collect(),
        on_json: matches!(splitter.split, Split::Json(_)),
        function: splitter.function,
        location: splitter.location.to_string(),
    });
    TypeInfo {
        name: current.name,
        stream: current.stream,
        aliases: family
            .names
            .iter()
            .copied()
            .filter(|name| *name != current.name && !family.wire_types().contains(name))
            .collect(),
        wire_types: Vec::from_iter(family.wire_types()),
        current_version: current.version,
        versions: versions.collect(),
        upcasters: upcasters.chain(splitters).collect(),
        is_retired: current.is_retired,
    }
}
