//! Numbers that are stored as text.

use std::cmp::Ordering;

use serde_json::{Value, json};

use crate::normalize::keywords::{BOUNDS, Keywords, NUMERIC, walk};

/// How schemars describes a written `Decimal` or `BigDecimal`, and nothing else.
const PATTERN: &str = r"^-?\d+(\.\d+)?$";

fn is_decimal(keywords: &Keywords) -> bool {
    keywords.get("pattern").is_some_and(|pattern| pattern == PATTERN)
}

fn allow_numbers(keywords: &mut Keywords) {
    match keywords.get_mut("type") {
        Some(Value::Array(types)) if !types.contains(&json!("number")) => types.push("number".into()),
        Some(only) if only == "string" => *only = json!(["string", "number"]),
        _ => {}
    }
}

/// schemars takes a decimal for text, but any crate of the program can turn on rust_decimal's `serde-float`.
pub(crate) fn describe_as_written(schema: &mut Value) {
    #[cfg(feature = "rust_decimal")]
    let are_numbers = serde_json::to_value(rust_decimal::Decimal::ONE).is_ok_and(|one| one.is_number());
    #[cfg(not(feature = "rust_decimal"))]
    let are_numbers = false;
    walk(schema, &mut |keywords| {
        if are_numbers && is_decimal(keywords) {
            allow_numbers(keywords);
        }
    });
}

/// Lets each decimal be text or a number, within its range.
///
/// schemars keeps a decimal's range only in the schema of what is read, where it may be a number. `read` gives that schema.
pub(super) fn prepare(written: &mut Value, read: impl FnOnce() -> Value) {
    let mut has_decimals = false;
    walk(written, &mut |keywords| has_decimals |= is_decimal(keywords));
    if has_decimals {
        prepare_in_step(written, &read());
    }
}

fn prepare_in_step(written: &mut Value, read: &Value) {
    match written {
        Value::Object(keywords) if is_decimal(keywords) => {
            allow_numbers(keywords);
            // Its own `Serialize` guarantees the pattern. One that the user has declared is in both schemas.
            if read["pattern"] != PATTERN {
                keywords.remove("pattern");
            }
            for (bound, value) in BOUNDS.into_iter().filter_map(|bound| Some((bound, read.get(bound)?))) {
                keywords.entry(bound).or_insert_with(|| value.clone());
            }
            if BOUNDS.iter().any(|bound| keywords.contains_key(*bound)) {
                keywords.insert(NUMERIC.to_owned(), true.into());
            }
        }
        Value::Object(entries) => {
            entries.iter_mut().for_each(|(key, value)| prepare_in_step(value, &read[key]))
        }
        Value::Array(items) => {
            items.iter_mut().enumerate().for_each(|(index, item)| prepare_in_step(item, &read[index]));
        }
        _ => {}
    }
}

/// A number of any precision: 0.`digits` times ten to the `exponent`.
#[derive(Debug)]
pub(super) struct Exact {
    /// -1, 0 or 1.
    sign: i8,
    exponent: i64,
    /// Without zeros at either end.
    digits: String,
}

impl Exact {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (sign, text) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
        let (number, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let all = [whole, fraction].concat();
        if all.is_empty() || !all.bytes().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let significant = all.trim_start_matches('0');
        let exponent =
            i64::from(exponent.parse::<i32>().ok()?) + significant.len() as i64 - fraction.len() as i64;
        let digits = significant.trim_end_matches('0').to_owned();
        Some(if digits.is_empty() {
            Self { sign: 0, exponent: 0, digits }
        } else {
            Self { sign, exponent, digits }
        })
    }

    pub(super) fn compare(&self, other: &Self) -> Ordering {
        let by_size = (self.exponent, &self.digits).cmp(&(other.exponent, &other.digits));
        self.sign.cmp(&other.sign).then(if self.sign < 0 { by_size.reverse() } else { by_size })
    }
}

#[cfg(test)]
mod tests {
    use super::Exact;

    #[test]
    fn numbers_as_text_are_ordered_by_their_exact_values() {
        let rising: [&[&str]; 8] = [
            &["-1e3", "-1000.0"],
            &["-9.5"],
            &["-0", "0.000", "0e9"],
            &["0.0999999999999999999999999"],
            &["0.1", "1e-1", "00.10"],
            &["9"],
            &["10", "1E+1"],
            &["10.000000000000000000000001"],
        ];
        let all =
            || rising.iter().enumerate().flat_map(|(rank, texts)| texts.iter().map(move |text| (rank, text)));
        for ((left_rank, left), (right_rank, right)) in
            all().flat_map(|left| all().map(move |right| (left, right)))
        {
            let order = Exact::parse(left).unwrap().compare(&Exact::parse(right).unwrap());
            assert_eq!(order, left_rank.cmp(&right_rank), "{left} and {right}");
        }
        assert!(
            ["", "-", ".", "1e", "NaN", "1.2.3", "١", "1e99999999999"]
                .iter()
                .all(|text| Exact::parse(text).is_none())
        );
    }
}
