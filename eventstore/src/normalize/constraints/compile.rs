//! Makes a schema ready for use: its patterns compiled, its references found, its limits checked.

use std::collections::HashMap;

use serde_json::Value;

use super::pattern::Pattern;
use crate::normalize::keywords::{BOUNDS, Keywords};

const COUNTS: [&str; 8] = [
    "minLength",
    "maxLength",
    "minItems",
    "maxItems",
    "minContains",
    "maxContains",
    "minProperties",
    "maxProperties",
];
pub(super) const REFERENCES: [&str; 2] = ["$ref", "$dynamicRef"];

/// Checks JSON against a schema of draft 2020-12. The `jsonschema` crate would add forty crates to every build.
pub(super) struct Validator {
    pub(super) schema: Value,
    pub(super) patterns: HashMap<String, Pattern>,
    /// By the text of the reference.
    pub(super) targets: HashMap<String, Value>,
}

impl Validator {
    pub(super) fn compile(schema: Value) -> Result<Self, String> {
        let (mut patterns, mut targets, mut all) = (HashMap::new(), HashMap::new(), Vec::new());
        collect(&schema, &mut all);
        let mut next = 0;
        while let Some(&keywords) = all.get(next) {
            next += 1;
            check_limits(keywords)?;
            let text = |keyword: &str| keywords.get(keyword).and_then(Value::as_str);
            let for_keys = keywords.get("patternProperties").and_then(Value::as_object);
            for pattern in
                for_keys.into_iter().flatten().map(|(pattern, _)| pattern.as_str()).chain(text("pattern"))
            {
                patterns.insert(pattern.to_owned(), Pattern::compile(pattern)?);
            }
            for reference in REFERENCES.into_iter().filter_map(text) {
                if !targets.contains_key(reference) {
                    let target = find(&schema, &all, reference).ok_or_else(|| {
                        format!(
                            "the reference {reference:?} leads to nothing in the schema, and none is fetched"
                        )
                    })?;
                    targets.insert(reference.to_owned(), target);
                    collect(pointed_at(&schema, reference).unwrap_or(&Value::Null), &mut all);
                }
            }
        }
        Ok(Self { schema, patterns, targets })
    }
}

/// `schema` and every schema in it.
fn collect<'a>(schema: &'a Value, all: &mut Vec<&'a Keywords>) {
    let Value::Object(keywords) = schema else { return };
    all.push(keywords);
    for (keyword, value) in keywords {
        match (keyword.as_str(), value) {
            (
                "properties" | "patternProperties" | "dependentSchemas" | "dependencies" | "$defs",
                Value::Object(named),
            ) => named.values().for_each(|schema| collect(schema, all)),
            ("allOf" | "anyOf" | "oneOf" | "prefixItems", Value::Array(listed)) => {
                listed.iter().for_each(|schema| collect(schema, all))
            }
            (
                "items"
                | "unevaluatedItems"
                | "contains"
                | "additionalProperties"
                | "unevaluatedProperties"
                | "propertyNames"
                | "not"
                | "if"
                | "then"
                | "else",
                schema,
            ) => collect(schema, all),
            _ => {}
        }
    }
}

fn check_limits(keywords: &Keywords) -> Result<(), String> {
    for (keyword, value) in keywords {
        let number = value.as_f64();
        let (is_valid, wanted) = match keyword.as_str() {
            "uniqueItems" => (value.is_boolean(), "true or false"),
            "items" | "contains" | "additionalProperties" => {
                (value.is_object() || value.is_boolean(), "a schema")
            }
            "allOf" | "anyOf" | "oneOf" | "prefixItems" | "required" | "enum" => (value.is_array(), "a list"),
            "pattern" => (value.is_string(), "a text"),
            "multipleOf" => (number.is_some_and(|number| number > 0.0), "a number above 0"),
            name if BOUNDS.contains(&name) => (number.is_some(), "a number"),
            name if COUNTS.contains(&name) => (
                number.is_some_and(|number| number >= 0.0 && number.fract() == 0.0),
                "a whole number from 0 up",
            ),
            _ => continue,
        };
        if !is_valid {
            return Err(format!("`{keyword}` is {value}, and must be {wanted}"));
        }
    }
    Ok(())
}

fn find(root: &Value, all: &[&Keywords], reference: &str) -> Option<Value> {
    let is_named = |keywords: &&&Keywords| {
        let has = |keyword: &str, name: &str| keywords.get(keyword).is_some_and(|own| own == name);
        has("$id", reference)
            || reference
                .strip_prefix('#')
                .is_some_and(|name| has("$anchor", name) || has("$dynamicAnchor", name))
    };
    pointed_at(root, reference)
        .cloned()
        .or_else(|| all.iter().find(is_named).map(|found| Value::Object((*found).clone())))
}

pub(super) fn pointed_at<'a>(root: &'a Value, reference: &str) -> Option<&'a Value> {
    let mut pieces = reference.strip_prefix('#')?.split('%');
    let mut pointer: Vec<u8> = pieces.next()?.into();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        pointer.push(u8::from_str_radix(digits, 16).ok()?);
        pointer.extend(rest.bytes());
    }
    root.pointer(str::from_utf8(&pointer).ok()?)
}
