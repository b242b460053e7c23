//! Stored data that reads, but not as it was written.

use std::collections::{BTreeSet, HashMap};

use serde_json::Value;

use crate::normalize::json_schema::readable_shape;
use crate::normalize::keywords::{self, FIELD_ALIASES, VARIANT_ALIASES};
use crate::normalize::marked::MARKER;
use crate::registry::TypeEntry;

/// An object with more keys is a map, whose keys have no aliases.
const MOST_FIELDS: usize = 200;

/// Knows each type's aliases, which change the text and lose nothing.
#[derive(Default)]
pub(crate) struct Losses(HashMap<(&'static str, u32), BTreeSet<String>>);

impl Losses {
    /// The first place at which `stored` has something that `again`, the same read and written, lacks. It quotes no value.
    pub(crate) fn find(&mut self, entry: &TypeEntry, stored: &Value, again: &Value) -> Option<String> {
        let aliases = self.0.entry((entry.name, entry.version)).or_insert_with(|| {
            let mut aliases = BTreeSet::new();
            keywords::walk(&mut readable_shape(entry), &mut |keywords| {
                let listed = [FIELD_ALIASES, VARIANT_ALIASES]
                    .into_iter()
                    .filter_map(|keyword| keywords.get(keyword)?.as_array())
                    .flatten();
                aliases.extend(listed.filter_map(Value::as_str).map(str::to_owned));
            });
            aliases
        });
        loss(stored, again, aliases).map(|loss| format!("${loss}"))
    }
}

/// What `skip_serializing_if` usually leaves out.
fn is_blank(value: &Value) -> bool {
    value.is_null()
        || *value == false
        || *value == ""
        || value.as_array().is_some_and(Vec::is_empty)
        || value.as_object().is_some_and(|all| all.is_empty())
}

fn loss(stored: &Value, again: &Value, aliases: &BTreeSet<String>) -> Option<String> {
    match (stored, again) {
        _ if stored == again => None,
        // An upcaster has been at work, and may change anything.
        (_, Value::Object(new)) if new.contains_key(MARKER) && stored.get(MARKER) != new.get(MARKER) => None,
        (Value::Object(old), Value::Object(new)) => old.iter().find_map(|(key, value)| {
            let is_moved = || {
                new.iter()
                    .take(MOST_FIELDS)
                    .any(|(other, moved)| !old.contains_key(other) && loss(value, moved, aliases).is_none())
            };
            match new.get(key) {
                Some(now) => loss(value, now, aliases).map(|loss| format!(".{key}{loss}")),
                None => (!is_blank(value) && !aliases.contains(key) && !is_moved())
                    .then(|| format!(".{key} is dropped")),
            }
        }),
        (Value::Array(old), Value::Array(new)) if old.len() != new.len() => {
            Some(format!(" has {} item(s) and reads as {}", old.len(), new.len()))
        }
        (Value::Array(old), Value::Array(new)) => {
            // A set has an order of its own.
            let sorted = |items: &[Value]| BTreeSet::from_iter(items.iter().map(Value::to_string));
            let in_order = old
                .iter()
                .zip(new)
                .enumerate()
                .find_map(|(index, (old, new))| Some(format!("[{index}]{}", loss(old, new, aliases)?)));
            in_order.filter(|_| sorted(old) != sorted(new))
        }
        (Value::Number(old), Value::Number(new))
            if old.as_f64() == new.as_f64()
                && old
                    .as_i128()
                    .is_none_or(|whole| new.as_f64().is_some_and(|float| float as i128 == whole))
                && old.is_f64() != new.is_f64() =>
        {
            None
        }
        (Value::String(old), _) if aliases.contains(old) => None,
        _ => Some(" reads as another value".to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    #[test]
    fn only_what_is_dropped_or_changed_is_a_loss() {
        let loss = |stored, again| super::loss(&stored, &again, &["Old".to_owned()].into());
        assert_eq!(
            loss(
                json!({ "a": [2, 1], "b": 1, "c": null, "d": "Old", "e": 5 }),
                json!({ "a": [1, 2], "b": 1.0, "d": "New", "f": 5 })
            ),
            None
        );
        assert_eq!(loss(json!({ "a": [{ "b": 1 }] }), json!({ "a": [{}] })).unwrap(), ".a[0].b is dropped");
        assert_eq!(loss(json!([1, 1]), json!([1])).unwrap(), " has 2 item(s) and reads as 1");
        assert!(
            loss(json!(u64::MAX), json!(u64::MAX as f64)).is_some()
                && loss(json!("A"), json!("Other")).is_some()
        );
    }
}
