//! How generated code finds one field's schema.
//!
//! `(&&&Pick::<T>::NEW).describe(..)` prefers the type's own `JsonSchema`, then what its
//! `Deserialize` asks for, so a plain serde type needs no further derive.

#![allow(missing_docs, reason = "public only for generated code")]

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{generate, trace};
use crate::normalize::field::Pick;

/// Where a field's schema goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Placement {
    Nested,
    /// Merged into its parent, so it cannot be a reference.
    Flattened,
}

pub trait DescribeDeclared {
    fn describe(&self, generator: &mut SchemaGenerator, placement: Placement) -> Schema;
}

impl<T: JsonSchema> DescribeDeclared for &&Pick<T> {
    fn describe(&self, generator: &mut SchemaGenerator, placement: Placement) -> Schema {
        match placement {
            Placement::Nested => generator.subschema_for::<T>(),
            Placement::Flattened => T::json_schema(generator),
        }
    }
}

pub trait DescribeTraced {
    fn describe(&self, generator: &mut SchemaGenerator, placement: Placement) -> Schema;
}

impl<T: DeserializeOwned> DescribeTraced for &Pick<T> {
    fn describe(&self, generator: &mut SchemaGenerator, placement: Placement) -> Schema {
        trace::schema_of::<T>(generator, placement)
    }
}

pub trait DescribeUnknown {
    fn describe(&self, _: &mut SchemaGenerator, _: Placement) -> Schema {
        true.into()
    }
}

impl<T> DescribeUnknown for Pick<T> {}

/// For a struct whose every key may be absent.
pub fn without_required(mut schema: Schema) -> Schema {
    schema.remove("required");
    schema
}

pub fn add_computed(schema: &mut Schema, key: &str, computed: Schema) {
    generate::add_property(schema.ensure_object(), key, Value::from(computed));
}

pub fn one_of(choices: Vec<Schema>) -> Schema {
    schemars::json_schema!({ "oneOf": choices })
}
