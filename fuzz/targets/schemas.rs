//! Schema comparison: a JSON list of the old shape and the new one.

#![no_main]

use eventstore::{Registry, Value, normalize};

#[normalize(name = "part")]
struct Part {
    next: Option<Box<Part>>,
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(pair) = text.parse::<Value>() {
        eventstore::__private::breaks(Registry::linked().unwrap(), &pair[0], &pair[1]);
    }
});
