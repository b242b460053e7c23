//! What the keywords of a generated schema mean to this library.

use serde_json::{Map, Value};

/// Stands for a nested versioned value in a recorded shape.
pub(crate) const NORMALIZED: &str = "x-normalized";
/// A field's `#[serde(alias)]` names.
pub(crate) const FIELD_ALIASES: &str = "x-aliases";
/// A variant's `#[serde(alias)]` names.
pub(crate) const VARIANT_ALIASES: &str = "x-variant-aliases";

/// Marks the alternative in which a flattened option is `None`, and lists the keys that it would have.
pub(crate) const ABSENT: &str = "x-absent";
/// Keys that are written and not read.
pub(crate) const IGNORED: &str = "x-ignored";
/// What probing a field's `Deserialize` has shown beyond its schema, by path.
pub(crate) const DETAILS: &str = "x-details";
/// The fields that may be absent on reading, and are always written.
pub(crate) const WRITTEN: &str = "x-written";
/// Text that is a number, so that the bounds beside this keyword hold for it.
pub(crate) const NUMERIC: &str = "x-numeric";
pub(crate) const BOUNDS: [&str; 4] = ["minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum"];
/// Those of [`SAMPLE_TEXTS`] that an `as_string` field parses.
pub(crate) const ACCEPTS: &str = "x-accepts";
/// Recorded shapes quote these, so the list must never change.
pub(crate) const SAMPLE_TEXTS: [&str; 16] = [
    "",
    "a",
    "ab",
    "true",
    "1",
    "-1",
    "255",
    "65535",
    "4294967295",
    "18446744073709551615",
    "1.5",
    "127.0.0.1",
    "::1",
    "2000-01-01",
    "2000-01-01T00:00:00Z",
    "00000000-0000-0000-0000-000000000001",
];

pub(crate) type Keywords = Map<String, Value>;

/// Visits `schema` and every schema in it. A property named like a keyword is not mistaken for one.
pub(crate) fn walk(schema: &mut Value, visit: &mut impl FnMut(&mut Keywords)) {
    let Value::Object(keywords) = schema else { return };
    visit(keywords);
    for (keyword, value) in keywords {
        match (keyword.as_str(), value) {
            ("properties" | "patternProperties" | "$defs" | IGNORED, Value::Object(named)) => {
                named.values_mut().for_each(|schema| walk(schema, visit));
            }
            ("allOf" | "anyOf" | "oneOf" | "prefixItems", Value::Array(listed)) => {
                listed.iter_mut().for_each(|schema| walk(schema, visit));
            }
            (
                "items"
                | "additionalProperties"
                | "unevaluatedProperties"
                | "propertyNames"
                | "contains"
                | "not",
                schema,
            ) => walk(schema, visit),
            _ => {}
        }
    }
}

pub(crate) fn strip_annotations(schema: &mut Value) {
    const ANNOTATIONS: [&str; 8] =
        ["title", "description", "default", "examples", "deprecated", "readOnly", "writeOnly", "$comment"];
    walk(schema, &mut |keywords| {
        keywords.retain(|keyword, _| !ANNOTATIONS.contains(&keyword.as_str()));
        if let Some(Value::Array(required)) = keywords.get_mut("required") {
            required.sort_by_key(Value::to_string);
        }
    });
}

/// The range of the Rust number type that a `format` names.
pub(crate) fn format_range(keywords: &Keywords) -> (f64, f64) {
    let format = keywords.get("format").and_then(Value::as_str).unwrap_or_default();
    let bits = |digits: &str| digits.parse::<i32>().unwrap_or(64).clamp(1, 128);
    if let Some(digits) = format.strip_prefix("uint") {
        (0.0, 2_f64.powi(bits(digits)) - 1.0)
    } else if let Some(digits) = format.strip_prefix("int") {
        (-(2_f64.powi(bits(digits) - 1)), 2_f64.powi(bits(digits) - 1) - 1.0)
    } else if format == "float" {
        (f32::MIN.into(), f32::MAX.into())
    } else {
        (f64::MIN, f64::MAX)
    }
}

/// Whether the schema demands anything that the Rust types do not already guarantee.
pub(crate) fn declares_constraints(schema: &Value) -> bool {
    const ALWAYS: [&str; 15] = [
        "not",
        "if",
        "dependentRequired",
        "dependentSchemas",
        "dependencies",
        NUMERIC,
        "minLength",
        "maxLength",
        "exclusiveMinimum",
        "exclusiveMaximum",
        "multipleOf",
        "minProperties",
        "maxProperties",
        "contains",
        "pattern",
    ];
    let mut found = false;
    walk(&mut schema.clone(), &mut |keywords| {
        let number = |keyword: &str| keywords.get(keyword).and_then(Value::as_f64);
        let (lowest, highest) = format_range(keywords);
        found |= ALWAYS.iter().any(|keyword| keywords.contains_key(*keyword))
            || number("minimum").is_some_and(|minimum| minimum > lowest)
            || number("maximum").is_some_and(|maximum| maximum < highest)
            || (number("minItems").or(number("maxItems")).is_some() && !keywords.contains_key("prefixItems"));
    });
    found
}
