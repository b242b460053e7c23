//! Finishes a refined schema: every declared limit is put where it takes effect, and the notes about them go.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::declared::{DECLARED, ENFORCED, push};
use super::placing::{has_limits, has_type, place};
use crate::normalize::keywords::{BOUNDS, Keywords, walk};
use crate::personal::envelope;

#[derive(Default)]
pub(crate) struct Settled {
    /// Whether something was declared that the schema does not show as such.
    pub(super) is_enforced: bool,
    /// A sentence for each limit that fits nothing in its field.
    pub(super) misplaced: BTreeSet<String>,
}

pub(crate) fn settle(schema: &mut Value) -> Settled {
    let mut settled = Settled::default();
    walk(schema, &mut take_limits_off_personal);
    let root = schema.clone();
    walk(schema, &mut |keywords| {
        settled.is_enforced |= keywords.remove(ENFORCED).is_some();
        let notes = keywords.remove(DECLARED).unwrap_or_default();
        for note in notes.as_array().into_iter().flatten() {
            let (added, misplaced) = place(&note["limits"], &keywords.clone().into(), &root);
            add(keywords, added);
            let field = note["field"].as_str().unwrap_or("a `Personal` field");
            settled.misplaced.extend(misplaced.into_iter().map(|kind| {
                format!(
                    "the `{kind}` on {field} cannot be enforced, since it fits nothing that is stored there; remove it. \
                     A length is for text, lists and maps, a range for numbers and decimals, and a pattern for text"
                )
            }));
        }
    });
    walk(schema, &mut round_single_precision);
    settled
}

/// A `Personal` poses as every type, so that schemars keeps its field's limits. They are meant for the value in it.
fn take_limits_off_personal(keywords: &mut Keywords) {
    const LIMITS: [&str; 8] =
        ["minLength", "maxLength", "minItems", "maxItems", "minimum", "maximum", "pattern", "items"];
    const AS_WRITTEN: [&str; 10] = [
        "enum",
        "const",
        "not",
        "uniqueItems",
        "contains",
        "multipleOf",
        "exclusiveMinimum",
        "exclusiveMaximum",
        "minProperties",
        "maxProperties",
    ];
    if keywords.get("properties").is_none_or(|fields| fields.get(envelope::MARKER).is_none()) {
        return;
    }
    let is_nullable = has_type(&json!({ "type": keywords.get("type") }), "null");
    keywords.insert("type".to_owned(), if is_nullable { json!(["object", "null"]) } else { json!("object") });
    let [limits, as_written] = [&LIMITS[..], &AS_WRITTEN]
        .map(|names| Keywords::from_iter(names.iter().filter_map(|name| keywords.remove_entry(*name))));
    if !as_written.is_empty() {
        let value = json!({ envelope::MARKER: { "properties": { "value": as_written } } });
        add(keywords, Keywords::from_iter([("properties".to_owned(), value)]));
    }
    let limits = Value::Object(limits);
    if has_limits(&limits) {
        push(keywords, DECLARED, json!({ "limits": limits }));
    }
}

/// Makes `added` hold as well. What is there already is not said twice.
fn add(keywords: &mut Keywords, added: Keywords) {
    for (keyword, value) in added {
        // Beside `prefixItems` or named keys, a keyword for the children would apply only to the rest.
        let is_partial = is_partial(keywords, &keyword);
        match (keywords.get_mut(&keyword), value) {
            (None, value) if !is_partial => drop(keywords.insert(keyword, value)),
            (Some(present), value) if *present == value => {}
            (Some(Value::Object(fields)), Value::Object(more)) if keyword == "properties" => {
                for (name, more) in more {
                    add_to(fields.entry(name).or_insert(true.into()), more);
                }
            }
            (Some(children), value)
                if !is_partial && ["items", "additionalProperties"].contains(&&*keyword) =>
            {
                add_to(children, value);
            }
            (_, value) => push(keywords, "allOf", json!({ keyword: value })),
        }
    }
}

fn is_partial(keywords: &Keywords, keyword: &str) -> bool {
    match keyword {
        "items" => keywords.contains_key("prefixItems"),
        "additionalProperties" => {
            keywords.contains_key("properties") || keywords.contains_key("patternProperties")
        }
        _ => false,
    }
}

fn add_to(schema: &mut Value, added: Value) {
    match (schema, added) {
        (Value::Object(keywords), Value::Object(added)) => add(keywords, added),
        (schema @ Value::Bool(true), added) => *schema = added,
        _ => {}
    }
}

/// An `f32` of 0.1 is written as 0.1, while the same as a bound has been widened to 0.10000000149.
fn round_single_precision(keywords: &mut Keywords) {
    fn round(value: &mut Value) {
        if let Value::Array(choices) = value {
            choices.iter_mut().for_each(round);
        } else if let Some(wide) =
            value.as_f64().filter(|wide| value.is_f64() && f64::from(*wide as f32) == *wide)
            && let Ok(as_written) = (wide as f32).to_string().parse::<f64>()
        {
            *value = as_written.into();
        }
    }
    if keywords.get("format").is_some_and(|format| format == "float") {
        let is_number =
            |keyword: &str| BOUNDS.contains(&keyword) || ["const", "enum", "multipleOf"].contains(&keyword);
        keywords.iter_mut().filter(|(keyword, _)| is_number(keyword)).for_each(|(_, value)| round(value));
    }
}
