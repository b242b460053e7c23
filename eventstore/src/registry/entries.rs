//! What the attributes submit at link time.

#![allow(missing_docs, reason = "public only for generated code")]

use std::any::{Any, TypeId};
use std::fmt;
use std::sync::OnceLock;

use schemars::{Schema, SchemaGenerator};
use serde_json::Value;

use super::Members;
use crate::{BoxError, Normalizer};

/// Where an annotated item stands in the source.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Location {
    pub file: &'static str,
    pub line: u32,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file, self.line)
    }
}

/// Events and values have separate sets of names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Event,
    Value,
}

impl Kind {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Event => "event",
            Self::Value => "value",
        }
    }
}

/// A value of some annotated type.
pub type Erased = Box<dyn Any>;

/// One annotated type. Its functions work on the stored form without the marker.
#[derive(Debug)]
pub struct TypeEntry {
    pub(crate) stream: Option<&'static str>,
    pub(crate) name: &'static str,
    pub(crate) version: u32,
    pub(crate) aliases: &'static [&'static str],
    pub(crate) wire_type: Option<&'static str>,
    pub(crate) unmarked: Option<u32>,
    pub(crate) wrapped: bool,
    pub(crate) is_retired: bool,
    pub(crate) rust_name: &'static str,
    pub(crate) location: Location,
    /// Of the text of its declaration.
    pub(crate) hash: u64,
    pub(crate) type_id: fn() -> TypeId,
    /// Only a store reads text through the entry, and it is a quarter of the code for each type.
    #[cfg(feature = "_store")]
    pub(crate) from_text: fn(&str) -> serde_json::Result<Erased>,
    pub(crate) from_json: fn(Value) -> serde_json::Result<Erased>,
    pub(crate) to_text: fn(&dyn Any) -> serde_json::Result<String>,
    pub(crate) schema: fn(&mut SchemaGenerator) -> Schema,
    /// The normalizer's, built on first use; `None` for a type without constraints.
    pub(crate) validator: OnceLock<Result<Option<Box<dyn Any + Send + Sync>>, String>>,
    /// What the schema guard records, generated on first use.
    pub(crate) shape: OnceLock<Value>,
    /// Its place among the registry's families, found on first use.
    pub(crate) family: OnceLock<Option<usize>>,
}

impl TypeEntry {
    pub(crate) fn kind(&self) -> Kind {
        if self.stream.is_some() { Kind::Event } else { Kind::Value }
    }
}

/// Constants cannot name another crate's statics through a trait, so entries refer by function.
pub type TypeRef = fn() -> &'static TypeEntry;

#[derive(Debug)]
pub struct TypeRegistration(pub TypeRef);

#[derive(Debug)]
pub struct UpcasterEntry {
    pub function: &'static str,
    pub location: Location,
    /// Some version of the event or value that it belongs to.
    pub of: TypeRef,
    pub from: u32,
    pub to: u32,
    pub step: Step,
    /// Of its source text.
    pub hash: u64,
}

#[derive(Debug)]
pub enum Step {
    Typed { old: TypeRef, run: fn(Erased) -> Result<Erased, BoxError> },
    Json(fn(Value) -> Result<Value, BoxError>),
}

/// An upcaster that gives any number of events.
#[derive(Debug)]
pub struct SplitterEntry {
    pub function: &'static str,
    pub location: Location,
    pub of: TypeRef,
    pub from: u32,
    pub parts: Members,
    pub split: Split,
    pub hash: u64,
}

type Parts = Result<Vec<Box<dyn Part>>, BoxError>;

#[derive(Debug)]
pub enum Split {
    Typed(fn(Erased) -> Parts),
    Json(fn(Value) -> Parts),
}

/// An event that came out of a split.
pub trait Part {
    /// Its type, and its payload.
    fn write(&self, normalizer: &Normalizer) -> crate::Result<(&'static TypeEntry, String)>;
}

/// A method of a subscriber or an aggregate, and the events that it takes.
#[derive(Debug)]
pub struct HandlerEntry {
    pub method: &'static str,
    pub location: Location,
    /// None for a method that takes `Recorded`.
    pub events: Members,
}

#[derive(Debug)]
pub struct SubscriberEntry {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub rust_name: &'static str,
    pub location: Location,
    /// sqlx's name for it, or [`ANY_DATABASE`].
    pub database: &'static str,
    /// Only a reactor has one.
    pub concurrency: Option<u32>,
    pub handlers: &'static [HandlerEntry],
    pub is_bulk: bool,
    /// The stream type that its method for `Recorded` is confined to.
    pub stream: Option<&'static str>,
    pub starts_on: &'static [Members],
    pub ends_on: &'static [Members],
    pub from_now: bool,
    pub lanes: u32,
    pub batch: Option<u32>,
}

pub const ANY_DATABASE: &str = "any";

impl SubscriberEntry {
    /// The index of the method that takes `Recorded`.
    pub(crate) fn catch_all(&self) -> Option<usize> {
        self.handlers.iter().position(|handler| handler.events.list().is_empty())
    }

    pub(crate) fn runs_on(&self, database: &str) -> bool {
        [database, ANY_DATABASE].contains(&self.database)
    }
}

#[derive(Debug)]
pub struct SubscriberRegistration(pub &'static SubscriberEntry);

#[derive(Debug)]
pub struct AggregateEntry {
    pub rust_name: &'static str,
    pub handlers: &'static [HandlerEntry],
}

inventory::collect!(TypeRegistration);
inventory::collect!(UpcasterEntry);
inventory::collect!(SplitterEntry);
inventory::collect!(SubscriberRegistration);
inventory::collect!(AggregateEntry);
