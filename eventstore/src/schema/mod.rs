//! JSON Schemas: generation, compatibility, the lock file, export.

mod adjacent;
mod alternatives;
#[cfg(feature = "cli")]
pub(crate) mod asyncapi;
pub(crate) mod compare;
pub(crate) mod describe;
pub(crate) mod details;
pub(crate) mod guard;
mod lock;
#[cfg(feature = "cli")]
pub(crate) mod losses;
mod probe;
pub(crate) mod refined;
mod trace;
mod unguaranteed;

pub use lock::{SchemaLock, assert_schemas_locked};
use serde_json::Value;

use crate::normalize::json_schema::exported;
use crate::registry::{Kind, Registry, Versioned};

/// The JSON Schema (draft 2020-12) of what a `T` is stored as.
pub fn json_schema<T: Versioned>() -> Value {
    exported(T::entry())
}

impl Registry {
    /// The JSON Schema of an event's payload, if that version has a Rust type.
    pub fn event_schema(&self, name: &str, version: u32) -> Option<Value> {
        self.family(Kind::Event, name)?.types.get(&version).map(|entry| exported(entry))
    }

    /// The JSON Schema of a normalized value, if that version has a Rust type.
    pub fn value_schema(&self, name: &str, version: u32) -> Option<Value> {
        self.family(Kind::Value, name)?.types.get(&version).map(|entry| exported(entry))
    }
}
