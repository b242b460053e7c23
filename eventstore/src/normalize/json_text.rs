//! JSON text to `Value` without loss.

use std::borrow::Cow;

use serde_json::Value;

use super::error::NormalizeErrorKind;
use super::scope;

/// How deep arrays and objects may nest. serde_json stops reading at 128; envelopes need a few.
pub(crate) const MAX_DEPTH: usize = 100;

pub(crate) fn without_bom(text: &str) -> &str {
    text.strip_prefix('\u{feff}').unwrap_or(text)
}

/// Parses `text`. An integer beyond 64 bits, which `Value` would round, becomes a string of digits.
pub(crate) fn parse_exact(text: &str) -> serde_json::Result<Value> {
    // The first parse reports mistakes at their true column.
    let value: Value = serde_json::from_str(text)
        .map_err(|error| scope::fail(NormalizeErrorKind::Syntax, format!("not valid JSON: {error}")))?;
    if !may_be_rounded(&value) {
        return Ok(value);
    }
    match quote_wide_integers(text) {
        Cow::Borrowed(_) => Ok(value),
        Cow::Owned(quoted) => serde_json::from_str(&quoted),
    }
}

/// Whether some float in `value` may have been an integer beyond 64 bits.
pub(crate) fn may_be_rounded(value: &Value) -> bool {
    match value {
        Value::Number(number) => {
            number.is_f64() && number.as_f64().is_some_and(|float| float.abs() >= 9.2e18)
        }
        Value::Array(items) => items.iter().any(may_be_rounded),
        Value::Object(entries) => entries.values().any(may_be_rounded),
        _ => false,
    }
}

pub(crate) fn is_wide_integer(text: &str) -> bool {
    let digits = text.strip_prefix('-').unwrap_or(text);
    digits.len() >= 19
        && digits.bytes().all(|byte| byte.is_ascii_digit())
        && text.parse::<i64>().is_err()
        && text.parse::<u64>().is_err()
}

fn quote_wide_integers(text: &str) -> Cow<'_, str> {
    let is_numeric = |byte: u8| byte.is_ascii_digit() || b"+-.eE".contains(&byte);
    let mut quoted = String::new();
    let (mut copied, mut number_end) = (0, 0);
    for (start, byte) in outside_strings(text) {
        if start < number_end || !is_numeric(byte) {
            continue;
        }
        number_end = start + text.as_bytes()[start..].iter().take_while(|byte| is_numeric(**byte)).count();
        if is_wide_integer(&text[start..number_end]) {
            quoted.extend([&text[copied..start], "\"", &text[start..number_end], "\""]);
            copied = number_end;
        }
    }
    if copied == 0 { Cow::Borrowed(text) } else { Cow::Owned(quoted + &text[copied..]) }
}

/// The bytes of `text` that are not part of a string, with their offsets.
pub(crate) fn outside_strings(text: &str) -> impl Iterator<Item = (usize, u8)> {
    let (mut in_string, mut escaped) = (false, false);
    text.bytes().enumerate().filter(move |(_, byte)| {
        let was_in_string = in_string;
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = in_string,
            b'"' => in_string = !in_string,
            _ => {}
        }
        !was_in_string && !in_string
    })
}
