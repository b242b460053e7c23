//! Finding the stored fields that an upcaster turns into a subject's `Personal` values.
//!
//! An upcaster is any code, so this experiments. It empties one field after another and decodes the event again.
//! A field is the subject's if that changes the subject's values and nothing else.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use serde_json::Value;

use super::Recorded;
use crate::aggregate::compare::in_any_order;
use crate::normalize::json_edit::{map_children, set_at};
use crate::normalize::json_text::parse_exact;
use crate::normalize::marked;
use crate::personal::envelope::{self, MARKER};

/// What one event stores in the clear about some subjects.
#[derive(Default)]
pub(crate) struct ClearText {
    /// The path of each field, and the JSON that can take its place.
    blankable: Vec<(Vec<String>, String)>,
    /// Fields that the event cannot be read without, such as the variant of an enum.
    pub(crate) needed: Vec<String>,
}

impl ClearText {
    /// `subjects` are as the upcasters name them.
    pub(crate) fn of(event: &Recorded, subjects: &Arc<BTreeSet<String>>) -> Self {
        let start = || {
            let payload = event.clear_payload().ok().filter(|_| !subjects.is_empty())?.to_owned();
            let mut search = Search {
                event,
                subjects,
                payload,
                values: Value::Null,
                rest: Value::Null,
                found: Self::default(),
            };
            (search.values, search.rest) =
                (search.values_in(&search.payload)?, search.read(&search.payload, subjects)?);
            Some(search)
        };
        let Some(mut search) = start() else { return Self::default() };
        search.visit(&mut Vec::new(), &search.payload.clone());
        search.found
    }

    /// What it still stores about those who are erased.
    pub(crate) fn of_erased(event: &Recorded) -> Self {
        event.wrapped().map(|wrapped| Self::of(event, &wrapped.erased)).unwrap_or_default()
    }

    /// JSON pointers into the stored payload.
    pub(crate) fn fields(&self) -> Vec<String> {
        self.blankable.iter().map(|(path, _)| pointer(path)).chain(self.needed.iter().cloned()).collect()
    }

    pub(crate) fn blank(&self, payload: &str) -> String {
        self.blankable.iter().fold(payload.to_owned(), |payload, (path, blank)| set_at(&payload, path, blank))
    }
}

/// The decrypted payload for another service or an export, which must not get the plain fields of an erased subject.
#[cfg(any(feature = "rabbitmq", feature = "cli"))]
pub(crate) fn payload_to_send(event: &Recorded) -> crate::Result<std::borrow::Cow<'_, str>> {
    let (payload, erased) = (event.clear_payload()?, ClearText::of_erased(event));
    Ok(if erased.blankable.is_empty() { payload.into() } else { erased.blank(payload).into() })
}

fn pointer(path: &[String]) -> String {
    path.iter().map(|key| format!("/{}", key.replace('~', "~0").replace('/', "~1"))).collect()
}

/// What may take the place of this JSON, the emptiest first.
fn blanks_for(json: &str) -> Vec<String> {
    let simple: &[&str] = match json.trim_start().bytes().next() {
        _ if envelope::is_marked(json) => &[],
        Some(b'"') => {
            let text: String = serde_json::from_str(json).unwrap_or_default();
            return vec!["\"\"".to_owned(), "null".to_owned(), Value::from(mask(&text)).to_string()];
        }
        Some(b'[') => &["[]"],
        Some(b'{') => &["{}"],
        Some(b't' | b'f') => &["false"],
        Some(b'n') => &[],
        _ => &["0", "1"],
    };
    simple.iter().map(|blank| (*blank).to_owned()).collect()
}

/// Text of the same form, for a field that must still parse as a date, a uuid or an address.
fn mask(text: &str) -> String {
    let is_time = text.contains(':') && text.chars().all(|one| !one.is_alphabetic() || "TZ".contains(one));
    let mask_one = |one: char| match one {
        _ if one.is_numeric() => '1',
        _ if one.is_alphabetic() && !is_time => 'a',
        _ => one,
    };
    text.chars().map(mask_one).collect()
}

fn has_leaf(json: &Value, leaf: &Value) -> bool {
    match json {
        Value::Array(items) => items.iter().any(|item| has_leaf(item, leaf)),
        Value::Object(entries) => entries.values().any(|value| has_leaf(value, leaf)),
        _ => json == leaf,
    }
}

struct Search<'a> {
    event: &'a Recorded,
    subjects: &'a Arc<BTreeSet<String>>,
    /// Decrypted, and with the fields that were found so far blanked.
    payload: String,
    /// The subjects' values in the event as it reads from `payload`.
    values: Value,
    /// The event as it reads with the subjects erased.
    rest: Value,
    found: ClearText,
}

impl Search<'_> {
    fn read(&self, payload: &str, erased: &Arc<BTreeSet<String>>) -> Option<Value> {
        let parts = catch_unwind(AssertUnwindSafe(|| self.event.upcast_to_json(payload, erased))).ok()??;
        parts.iter().map(|part| parse_exact(part).ok().map(in_any_order)).collect()
    }

    fn values_in(&self, payload: &str) -> Option<Value> {
        let (mut open, mut values) = (vec![self.read(payload, &Arc::default())?], Vec::new());
        while let Some(mut json) = open.pop() {
            if json[MARKER]["subject"].as_str().is_some_and(|subject| self.subjects.contains(subject)) {
                values.push(json[MARKER]["value"].take());
                continue;
            }
            match json {
                Value::Array(items) => open.extend(items),
                Value::Object(entries) => open.extend(entries.into_values()),
                _ => {}
            }
        }
        Some(in_any_order(values.into()))
    }

    fn visit(&mut self, path: &mut Vec<String>, json: &str) {
        for blank in blanks_for(json) {
            if blank == json {
                return;
            }
            let payload = set_at(&self.payload, path, &blank);
            let Some(values) = self.values_in(&payload) else { continue };
            if values == self.values {
                return;
            }
            if self.read(&payload, self.subjects).as_ref() == Some(&self.rest) {
                (self.payload, self.values) = (payload, values);
                return self.found.blankable.push((path.clone(), blank));
            }
        }
        let has_children = map_children(json, |key, child| {
            if key != MARKER && key != marked::MARKER {
                path.push(key.to_owned());
                self.visit(path, child);
                path.pop();
            }
            None
        });
        if has_children.is_none()
            && parse_exact(json).is_ok_and(|leaf| !leaf.is_null() && has_leaf(&self.values, &leaf))
        {
            self.found.needed.push(pointer(path));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::mask;

    #[test]
    fn a_mask_keeps_only_the_form() {
        for (text, masked) in [
            ("1987-06-05T04:03:02Z", "1111-11-11T11:11:11Z"),
            ("Zoë.T@example.org", "aaa.a@aaaaaaa.aaa"),
            ("0190f5c2-7d", "1111a1a1-1a"),
        ] {
            assert_eq!([mask(text), mask(masked)], [masked; 2]);
        }
    }
}
