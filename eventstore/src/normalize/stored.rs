//! An annotated type's stored form, without the marker.

#![allow(missing_docs, reason = "public only for generated code")]

use std::any::{Any, TypeId};
use std::sync::OnceLock;

use schemars::{Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_json::Value;

use super::tree::Tree;
use crate::registry::{Erased, Location, TypeEntry, Versioned};

/// The key that holds a body which has no keys of its own.
pub(crate) const WRAPPER: &str = "value";

#[derive(Serialize, Deserialize)]
struct Wrapper<B> {
    value: B,
}

struct Body<T>(T);

impl<T: Versioned> Serialize for Body<&T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.write_body(serializer)
    }
}

impl<'de, T: Versioned> Deserialize<'de> for Body<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::read_body(deserializer).map(Self)
    }
}

pub(crate) struct Stored<T>(pub(crate) T);

impl<T: Versioned> Serialize for Stored<&T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if T::WRAPPED {
            Wrapper { value: Body(self.0) }.serialize(serializer)
        } else {
            self.0.write_body(serializer)
        }
    }
}

impl<'de, T: Versioned> Deserialize<'de> for Stored<T> {
    #[inline]
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if T::WRAPPED {
            Wrapper::<Body<T>>::deserialize(deserializer).map(|wrapper| Self(wrapper.value.0))
        } else {
            T::read_body(deserializer).map(Self)
        }
    }
}

impl TypeEntry {
    pub const fn new<T: Versioned>(
        rust_name: &'static str,
        location: Location,
        unmarked: Option<u32>,
        hash: u64,
        wire_type: Option<&'static str>,
    ) -> Self {
        Self {
            stream: T::STREAM_TYPE,
            name: T::NAME,
            version: T::VERSION,
            aliases: T::ALIASES,
            unmarked,
            wrapped: T::WRAPPED,
            is_retired: T::IS_RETIRED,
            rust_name,
            location,
            hash,
            wire_type,
            type_id: TypeId::of::<T>,
            #[cfg(feature = "_store")]
            from_text: from_text::<T>,
            from_json: from_json::<T>,
            to_text: to_text::<T>,
            schema: schema::<T>,
            validator: OnceLock::new(),
            shape: OnceLock::new(),
            family: OnceLock::new(),
        }
    }
}

#[cfg(feature = "_store")]
fn from_text<T: Versioned>(text: &str) -> serde_json::Result<Erased> {
    Ok(Box::new(serde_json::from_str::<Stored<T>>(text)?.0))
}

fn from_json<T: Versioned>(json: Value) -> serde_json::Result<Erased> {
    Ok(Box::new(Stored::<T>::deserialize(Tree(json))?.0))
}

fn to_text<T: Versioned>(value: &dyn Any) -> serde_json::Result<String> {
    serde_json::to_string(&Stored(value.downcast_ref::<T>().ok_or_else(other_type)?))
}

fn schema<T: Versioned>(generator: &mut SchemaGenerator) -> Schema {
    let body = T::body_schema(generator);
    if T::WRAPPED { wrapped(body) } else { body }
}

fn wrapped(body: Schema) -> Schema {
    json_schema!({ "type": "object", "properties": { WRAPPER: body }, "required": [WRAPPER] })
}

pub fn unerase<T: 'static>(value: Erased) -> serde_json::Result<T> {
    value.downcast().map(|value| *value).map_err(|_| other_type())
}

pub(super) fn other_type() -> serde_json::Error {
    serde::de::Error::custom("two Rust types claim this name and version")
}
