//! Changing parts of JSON text. Raw values keep the numbers exact.

use std::collections::BTreeMap;

use serde_json::value::{RawValue, to_raw_value};

/// Puts `value` at a path that has no wildcards.
pub(crate) fn set_at(json: &str, path: &[String], value: &str) -> String {
    let Some((step, rest)) = path.split_first() else { return value.to_owned() };
    map_children(json, |key, child| (key == step).then(|| set_at(child, rest, value)))
        .unwrap_or_else(|| json.to_owned())
}

/// Replaces the items or values for which `change` gives something. It keeps the text if none changes.
pub(crate) fn map_children(
    json: &str,
    mut change: impl FnMut(&str, &str) -> Option<String>,
) -> Option<String> {
    let mut has_changed = false;
    let mut visit = |key: &str, child: &mut Box<RawValue>| {
        if let Some(new) = change(key, child.get())
            .filter(|new| new != child.get())
            .and_then(|new| RawValue::from_string(new).ok())
        {
            (*child, has_changed) = (new, true);
        }
    };
    let written = if let Ok(mut items) = serde_json::from_str::<Vec<Box<RawValue>>>(json) {
        items.iter_mut().enumerate().for_each(|(index, item)| visit(&index.to_string(), item));
        to_raw_value(&items)
    } else {
        let mut entries: BTreeMap<String, Box<RawValue>> = serde_json::from_str(json).ok()?;
        entries.iter_mut().for_each(|(key, value)| visit(key, value));
        to_raw_value(&entries)
    };
    Some(if has_changed { written.ok()?.get().to_owned() } else { json.to_owned() })
}
