//! What generated code calls to note a declared constraint in a refined schema. [`super::settle`] acts on the notes.

#![allow(missing_docs, reason = "public only for generated code")]

use std::borrow::Cow;

use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde_json::{Value, json};

use crate::normalize::keywords::{Keywords, declares_constraints};
use crate::registry::Location;
use crate::registry::refining::{is_refining, unlimited};

/// A list of `{"field": .., "limits": ..}` that are yet to be placed.
pub(super) const DECLARED: &str = "x-declared";
/// The type must be validated, although its schema may look as if the Rust types guaranteed it all.
pub(super) const ENFORCED: &str = "x-enforced";

#[derive(Debug)]
pub struct Unlimited;

impl JsonSchema for Unlimited {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Unlimited".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        unlimited()
    }
}

/// `L` is an [`Unlimited`] with one of the field's limits.
pub fn declare<L: JsonSchema>(schema: &mut Schema, field: &str, location: Location) {
    if is_refining() {
        let limits = L::json_schema(&mut SchemaGenerator::default());
        let note = json!({ "field": format!("`{field}` ({location})"), "limits": limits });
        push(schema.ensure_object(), DECLARED, note);
    }
}

pub fn enforce(schema: &mut Schema) {
    if is_refining() {
        schema.insert(ENFORCED.to_owned(), true.into());
    }
}

/// For a schema that a function of the user's has made or changed.
pub fn enforce_choices(schema: &mut Schema) {
    if ["enum", "const", "uniqueItems"].iter().any(|keyword| schema.get(*keyword).is_some()) {
        enforce(schema);
    }
}

pub fn forbid_null(schema: &mut Schema) {
    if is_refining() {
        push(schema.ensure_object(), "allOf", json!({ "not": { "type": "null" } }));
    }
}

/// For a type's schema that stands in place of a reference, where the field's limits would overwrite its own.
pub(crate) fn with_own_limits(mut schema: Schema) -> Schema {
    const LIMITS: [&str; 7] =
        ["minLength", "maxLength", "pattern", "minItems", "maxItems", "minimum", "maximum"];
    let Some(keywords) = schema.as_object_mut().filter(|_| is_refining()) else { return schema };
    let is_limit = |(keyword, value): &(&String, &Value)| {
        LIMITS.contains(&keyword.as_str()) || (*keyword == "items" && declares_constraints(value))
    };
    let mut own: Keywords =
        keywords.iter().filter(is_limit).map(|(key, value)| (key.clone(), value.clone())).collect();
    if !own.is_empty() {
        own.extend(keywords.get_key_value("format").map(|(key, value)| (key.clone(), value.clone())));
        push(keywords, "allOf", own.into());
    }
    schema
}

pub(super) fn push(keywords: &mut Keywords, list: &str, item: Value) {
    if let Value::Array(items) = keywords.entry(list).or_insert_with(|| json!([])) {
        items.push(item);
    }
}
