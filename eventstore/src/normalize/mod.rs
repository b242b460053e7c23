//! Values to and from JSON: upcast chains, injection, definitions.

mod any;
mod chain;
mod check;
pub(crate) mod constraints;
mod definition;
mod error;
#[cfg(feature = "_store")]
mod events;
pub(crate) mod field;
pub(crate) mod form;
#[cfg(feature = "_store")]
pub(crate) mod json_edit;
pub(crate) mod json_schema;
pub(crate) mod json_text;
pub(crate) mod keywords;
pub(crate) mod marked;
pub(crate) mod parts;
pub(crate) mod scope;
pub(crate) mod services;
pub(crate) mod stored;
pub(crate) mod tree;
#[cfg(feature = "_store")]
pub(crate) mod wrapping;

use std::any::{Any, TypeId};
use std::sync::Arc;

pub use any::{AnyValue, read_one_of};
pub use definition::{Definition, Fields};
pub use error::{NormalizeError, NormalizeErrorKind};
pub use form::StoredForm;
use scope::{Direction, Scope};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use services::Services;
pub use services::{Container, ServiceRequest};
use tree::Tree;

use crate::Result;
use crate::registry::{Registry, Versioned};

/// Writes values as JSON and reads them back, whichever version was stored.
///
/// It takes `#[normalize]` values, events and any serde type that holds them. Cloning is cheap.
#[derive(Clone, Debug)]
pub struct Normalizer {
    pub(crate) registry: &'static Registry,
    pub(crate) services: Arc<Services>,
}

/// Collects the services for a [`Normalizer`].
#[derive(Debug, Default)]
#[must_use]
pub struct NormalizerBuilder {
    services: Services,
}

impl NormalizerBuilder {
    /// Gives a service to `inject` fields. For an `Arc<dyn Trait>` field, give an `Arc<dyn Trait>`.
    pub fn provide<T: Send + Sync + 'static>(mut self, service: T) -> Self {
        self.services.provide(service);
        self
    }

    /// Adds a container to ask for services that were not provided.
    pub fn container(mut self, container: impl Container) -> Self {
        self.services.add_container(container);
        self
    }

    /// Checks the registry and makes the normalizer.
    pub fn build(self) -> Result<Normalizer> {
        Ok(Normalizer { registry: Registry::linked()?, services: Arc::new(self.services) })
    }
}

impl Normalizer {
    /// A normalizer without services.
    pub fn new() -> Result<Self> {
        Self::builder().build()
    }

    /// Starts a normalizer with services.
    pub fn builder() -> NormalizerBuilder {
        NormalizerBuilder::default()
    }

    /// The stored form of `value`. An integer beyond 64 bits appears as a string of digits.
    pub fn normalize<T: Serialize + ?Sized + 'static>(&self, value: &T) -> Result<Value> {
        let text = self.to_json(value)?;
        Scope::default().explain(Direction::Write, || json_text::parse_exact(&text))
    }

    /// The stored form of `value`, as text.
    ///
    /// It refuses a [`Personal`](crate::Personal) that is not erased, since it has no key to encrypt that with.
    pub fn to_json<T: Serialize + ?Sized + 'static>(&self, value: &T) -> Result<String> {
        let text = self.to_clear_json(value)?;
        refuse_personal(&text).map(|()| text)
    }

    pub(crate) fn to_clear_json<T: Serialize + ?Sized + 'static>(&self, value: &T) -> Result<String> {
        self.scope(true).explain(Direction::Write, || check::check(value))?;
        let text = self.scope(false).explain(Direction::Write, || serde_json::to_string(value))?;
        if let Some(event) = self.registry.entry_of(TypeId::of::<T>()).filter(|entry| entry.stream.is_some())
        {
            self.scope(true).explain(Direction::Write, || {
                constraints::enforce_on_text(event, &text)
                    .inspect_err(|_| scope::blame(event.name, event.version))
            })?;
        }
        Ok(text)
    }

    #[cfg(feature = "_store")]
    pub(crate) fn write_erased(
        &self,
        entry: &crate::registry::TypeEntry,
        value: &crate::registry::Erased,
    ) -> Option<String> {
        self.scope(false).run(|| (entry.to_text)(&**value)).ok()
    }

    /// Reads a `T`, upcasting each versioned value in it.
    pub fn denormalize<T: DeserializeOwned + 'static>(&self, json: Value) -> Result<T> {
        self.scope(true).explain(Direction::Read, || {
            refuse_deep(&json, 0)?;
            self.checked(T::deserialize(Tree(json)))
        })
    }

    /// Reads a `T` from text, upcasting each versioned value in it.
    pub fn from_json<T: DeserializeOwned + 'static>(&self, text: &str) -> Result<T> {
        let text = json_text::without_bom(text);
        let quick = Scope { quick: true, ..self.scope(true) };
        quick.run(|| self.checked(serde_json::from_str(text))).or_else(|_| {
            // The second pass is slower, but it is exact and knows where a fault is.
            let exact =
                || self.checked(json_text::parse_exact(text).and_then(|json| T::deserialize(Tree(json))));
            self.scope(true).explain(Direction::Read, exact)
        })
    }

    /// Reads data that has no marker and is known to be of `version`. A marker, if present, wins.
    pub fn denormalize_version<T: Versioned>(&self, json: Value, version: u32) -> Result<T> {
        self.scope(true).explain(Direction::Read, || {
            refuse_deep(&json, 0)?;
            stored::unerase(marked::read_json(T::entry(), json, Some(version))?)
        })
    }

    /// [`denormalize_version`](Self::denormalize_version) for text.
    pub fn from_json_version<T: Versioned>(&self, text: &str, version: u32) -> Result<T> {
        let parse = || json_text::parse_exact(json_text::without_bom(text));
        self.denormalize_version(Scope::default().explain(Direction::Read, parse)?, version)
    }

    /// Writes `value` as `definition` says.
    pub fn normalize_with<T: 'static>(&self, definition: &Definition<T>, value: &T) -> Result<Value> {
        let json = self.scope(true).explain(Direction::Write, || definition.write(value))?;
        refuse_personal(&json.to_string()).map(|()| json)
    }

    /// Builds a value as `definition` says.
    pub fn denormalize_with<T: 'static>(&self, definition: &Definition<T>, json: Value) -> Result<T> {
        self.scope(true).explain(Direction::Read, || {
            refuse_deep(&json, 0)?;
            definition.read(json)
        })
    }

    fn scope(&self, enforce: bool) -> Scope {
        Scope { services: Some(Arc::clone(&self.services)), enforce, ..Scope::default() }
    }

    /// Values check and name themselves as they are read. An event is plain serde, so it is done here.
    fn checked<T: Any>(&self, read: serde_json::Result<T>) -> serde_json::Result<T> {
        match self.registry.entry_of(TypeId::of::<T>()).filter(|entry| entry.stream.is_some()) {
            Some(event) => read
                .and_then(|value| constraints::enforce(event, &value).map(|()| value))
                .inspect_err(|_| scope::blame(event.name, event.version)),
            None => read,
        }
    }
}

fn refuse_personal(text: &str) -> Result<()> {
    let message = "it holds a `Personal` value, which only a store can encrypt; put it in an event, or take it out with `get`";
    match crate::personal::envelope::has_clear_value(text) {
        true => Scope::default().explain(Direction::Write, || Err(serde::ser::Error::custom(message))),
        false => Ok(()),
    }
}

/// A `Value` built in code has no depth limit; this gives it the one that serde_json gives text.
fn refuse_deep(json: &Value, depth: usize) -> serde_json::Result<()> {
    const READ_LIMIT: usize = 128;
    match json {
        _ if depth >= READ_LIMIT => {
            Err(serde::de::Error::custom(format!("it nests {READ_LIMIT} levels or deeper")))
        }
        Value::Array(items) => items.iter().try_for_each(|item| refuse_deep(item, depth + 1)),
        Value::Object(entries) => entries.values().try_for_each(|value| refuse_deep(value, depth + 1)),
        _ => Ok(()),
    }
}
