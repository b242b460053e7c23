//! How generated code finds one field's schema.
//!
//! `(&&&&Pick::<T>::NEW).describe(..)` prefers the type's own `JsonSchema`, then what its
//! `Deserialize` asks for, so a plain serde type needs no further derive.

#![allow(missing_docs, reason = "public only for generated code")]

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::{details, trace, unguaranteed};
use crate::normalize::constraints::declared::with_own_limits;
use crate::normalize::field::Pick;
use crate::normalize::json_schema::add_property;
use crate::normalize::keywords::{ABSENT, IGNORED};

/// Where a field's schema goes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Placement {
    Nested,
    /// Merged into its parent or given constraints, so it cannot be a reference.
    InPlace,
}

pub trait DescribeBoth {
    fn describe(&self, generator: &mut SchemaGenerator, placement: Placement) -> Schema;
}

// The choice among these impls ignores lifetimes, so `DeserializeOwned` would be picked for `&str` and then fail.
impl<T: JsonSchema + serde::Deserialize<'static>> DescribeBoth for &&&Pick<T> {
    fn describe(&self, generator: &mut SchemaGenerator, placement: Placement) -> Schema {
        let mut schema = declared::<T>(generator, placement);
        unguaranteed::enforce_if_any(&mut schema, generator, trace::start::<T>);
        details::attach(schema, generator, Some(trace::start::<T>), true)
    }
}

pub trait DescribeDeclared {
    /// For an annotated type's own copy. Unlike `describe`, it compiles no code for a reference.
    fn describe_body(&self, generator: &mut SchemaGenerator) -> Schema;
    fn describe(&self, generator: &mut SchemaGenerator, placement: Placement) -> Schema;
}

impl<T: JsonSchema> DescribeDeclared for &&Pick<T> {
    fn describe_body(&self, generator: &mut SchemaGenerator) -> Schema {
        T::json_schema(generator)
    }

    fn describe(&self, generator: &mut SchemaGenerator, placement: Placement) -> Schema {
        declared::<T>(generator, placement)
    }
}

fn declared<T: JsonSchema>(generator: &mut SchemaGenerator, placement: Placement) -> Schema {
    match placement {
        Placement::Nested => generator.subschema_for::<T>(),
        Placement::InPlace if T::inline_schema() => T::json_schema(generator),
        Placement::InPlace => with_own_limits(T::json_schema(generator)),
    }
}

pub trait DescribeTraced {
    fn describe(&self, generator: &mut SchemaGenerator, placement: Placement) -> Schema;
}

impl<T: DeserializeOwned> DescribeTraced for &Pick<T> {
    fn describe(&self, generator: &mut SchemaGenerator, placement: Placement) -> Schema {
        details::attach(
            trace::schema_of::<T>(generator, placement),
            generator,
            Some(trace::start::<T>),
            false,
        )
    }
}

pub trait DescribeUnknown {
    /// Only beside a compile error of schemars'.
    fn describe_body(&self, _: &mut SchemaGenerator) -> Schema {
        true.into()
    }

    fn describe(&self, generator: &mut SchemaGenerator, _: Placement) -> Schema {
        details::attach(true.into(), generator, None, false)
    }
}

impl<T> DescribeUnknown for Pick<T> {}

/// For a struct whose every key may be absent.
pub fn without_required(mut schema: Schema) -> Schema {
    schema.remove("required");
    schema
}

/// Its required keys move into `allOf`, where a default of the parent's does not make them optional.
pub fn flattened(mut schema: Schema, is_optional: bool) -> Schema {
    if is_optional {
        let keys =
            schema.get("properties").and_then(Value::as_object).into_iter().flat_map(|fields| fields.keys());
        let absent = json!({ ABSENT: keys.collect::<Vec<_>>() });
        return json_schema!({ "allOf": [{ "anyOf": [schema, absent] }] });
    }
    if let Some(required) = schema.remove("required")
        && let Value::Array(all) = schema.ensure_object().entry("allOf").or_insert(json!([]))
    {
        all.push(json!({ "required": required }));
    }
    schema
}

pub fn nullable(mut schema: Schema) -> Schema {
    match schema.get("type").cloned() {
        Some(Value::String(name)) if schema.get("enum").is_none() && schema.get("const").is_none() => {
            schema.insert("type".to_owned(), json!([name, "null"]));
            schema
        }
        _ => json_schema!({ "anyOf": [schema, { "type": "null" }] }),
    }
}

pub fn add_computed(schema: &mut Schema, key: &str, computed: Schema, generator: &SchemaGenerator) {
    if generator.contract().is_serialize() {
        add_property(schema.ensure_object(), key, computed.into());
    } else if let Value::Object(ignored) = schema.ensure_object().entry(IGNORED).or_insert(json!({})) {
        ignored.insert(key.to_owned(), computed.into());
    }
}

pub fn one_of(choices: Vec<Schema>) -> Schema {
    json_schema!({ "oneOf": choices })
}
