//! Personal values in stored text. Any text may fail to open, but what was encrypted must open, with the same values.

#![no_main]

use eventstore::__private::{open_text, seal_text};
use eventstore::Value;

/// Whether a marker anywhere in it still has its `value`.
fn shows_a_value(json: &Value) -> bool {
    match json {
        Value::Array(items) => items.iter().any(shows_a_value),
        Value::Object(entries) => {
            json["__personal__"].get("value").is_some() || entries.values().any(shows_a_value)
        }
        _ => false,
    }
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    let unsealed = open_text(text);
    let (Ok(_), Ok(stored)) = (text.parse::<Value>(), seal_text(text)) else { return };
    assert!(!shows_a_value(&stored.parse().unwrap()), "{stored}");
    // Opening text that is in the clear only erases values, and spells the markers alike.
    assert_eq!(open_text(&stored).unwrap(), unsealed.unwrap());
});
