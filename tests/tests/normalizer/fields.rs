use eventstore::{json, normalize};

use crate::{assert_stored_as, failure, marked, normalizer};

#[normalize(name = "invoice", computed(nbLines = Self::line_count, "is-empty" = Invoice::is_empty))]
#[derive(Debug, PartialEq)]
struct Invoice {
    #[normalize(rename = "ID")]
    id: u32,
    #[normalize(default)]
    lines: Vec<u8>,
    #[normalize(default = euros)]
    currency: String,
    #[normalize(skip)]
    cache: Option<std::time::Instant>,
    #[normalize(write = as_percent, read = from_percent)]
    rate: u8,
    #[normalize(read = trimmed)]
    note: String,
}

impl Invoice {
    fn line_count(&self) -> usize {
        self.lines.len()
    }

    fn is_empty(&self) -> bool {
        self.lines.is_empty()
    }
}

fn euros() -> String {
    "EUR".into()
}

fn as_percent(rate: &u8) -> String {
    format!("{rate}%")
}

fn from_percent(text: String) -> Result<u8, std::num::ParseIntError> {
    text.trim_end_matches('%').parse()
}

fn trimmed(text: String) -> String {
    text.trim().to_owned()
}

fn invoice(lines: Vec<u8>) -> Invoice {
    Invoice { id: 1, lines, currency: euros(), cache: None, rate: 19, note: "hi".into() }
}

#[test]
fn fields_are_renamed_skipped_transformed_and_computed() {
    let stored = json!({ "ID": 1, "lines": [5, 6], "currency": "EUR", "rate": "19%", "note": "hi", "nbLines": 2, "is-empty": false });
    assert_stored_as(&invoice(vec![5, 6]), marked("invoice", 1, stored));
    assert_eq!(eventstore::json_schema::<Invoice>()["properties"]["nbLines"]["type"], "integer");
}

#[test]
fn absent_keys_take_their_default_and_other_keys_are_ignored() {
    let stored =
        json!({ "ID": 1, "rate": "19%", "note": " hi ", "nbLines": "wrong", "cache": 1, "other": {} });
    assert_eq!(normalizer().denormalize::<Invoice>(stored).unwrap(), invoice(Vec::new()));
}

#[test]
fn a_missing_key_without_a_default_and_a_failed_transform_are_errors() {
    failure(
        normalizer().denormalize::<Invoice>(json!({ "rate": "1", "note": "" })),
        &["`invoice` version 1", "missing field `ID`"],
    );
    failure(normalizer().denormalize::<Invoice>(json!({ "rate": "high" })), &["$.rate", "invalid digit"]);
}
