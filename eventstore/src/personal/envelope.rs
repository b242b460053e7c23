//! Finding and replacing the personal values in JSON text. All the rest of the text stays as it is, byte for byte.

#![cfg_attr(not(feature = "_store"), allow(dead_code, reason = "only a store replaces them"))]

use std::ops::Range;

use serde::Deserialize;
use serde_json::value::RawValue;

pub(crate) const MARKER: &str = "__personal__";

pub(crate) struct Envelope<'a> {
    /// From the marker's opening quote to the end of its value.
    span: Range<usize>,
    pub(crate) subject: String,
    pub(crate) content: Content<'a>,
}

pub(crate) enum Content<'a> {
    Clear(&'a str),
    /// With the subjects of the values that are encrypted inside it, so that one query finds all the keys.
    Sealed(String, Vec<String>),
    Erased,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields<'a> {
    subject: String,
    #[serde(default, borrow, deserialize_with = "super::present")]
    value: Option<&'a RawValue>,
    sealed: Option<String>,
    #[serde(default)]
    inside: Vec<String>,
    #[serde(default)]
    erased: bool,
}

/// Quick, and right for whatever this library has written.
#[inline]
pub(crate) fn is_marked(text: &str) -> bool {
    text.contains(MARKER)
}

/// For text from elsewhere, which may spell the marker with escapes.
pub(crate) fn may_be_marked(text: &str) -> bool {
    is_marked(text) || text.contains("\\u00")
}

/// The outermost ones, in order. An error never quotes the text.
pub(crate) fn find(text: &str) -> impl Iterator<Item = Result<Envelope<'_>, String>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        loop {
            let start = at + text[at..].find('"')?;
            at = string_end(text, start)?;
            let Some(rest) =
                text[at..].trim_start().strip_prefix(':').filter(|_| is_marker(&text[start..at]))
            else {
                continue;
            };
            let mut values = serde_json::Deserializer::from_str(rest).into_iter::<&RawValue>();
            let Some((subject, content)) = values.next().and_then(|raw| parse(raw.ok()?)) else {
                return Some(Err(format!(
                    "the key `{MARKER}` is reserved for a `subject` with either a `value` or `\"erased\": true`"
                )));
            };
            at = text.len() - rest.len() + values.byte_offset();
            return Some(Ok(Envelope { span: start..at, subject, content }));
        }
    })
}

/// The index after the string that opens at `start`.
fn string_end(text: &str, start: usize) -> Option<usize> {
    let mut is_escaped = false;
    let closes = |byte: &u8| {
        !std::mem::replace(&mut is_escaped, false) && {
            is_escaped = *byte == b'\\';
            *byte == b'"'
        }
    };
    text.as_bytes()[start + 1..].iter().position(closes).map(|length| start + length + 2)
}

fn is_marker(string: &str) -> bool {
    match string.contains('\\') {
        true => {
            string.len() <= 6 * MARKER.len() + 2
                && serde_json::from_str::<String>(string).is_ok_and(|text| text == MARKER)
        }
        false => string[1..string.len() - 1] == *MARKER,
    }
}

fn parse(raw: &RawValue) -> Option<(String, Content<'_>)> {
    let Fields { subject, value, sealed, inside, erased } = serde_json::from_str(raw.get()).ok()?;
    let content = match (value, sealed, erased) {
        (Some(value), None, false) => Content::Clear(value.get()),
        (None, Some(sealed), false) => Content::Sealed(sealed, inside),
        (None, None, true) => Content::Erased,
        _ => return None,
    };
    Some((subject, content))
}

impl Content<'_> {
    /// The marker and its value.
    pub(crate) fn write(&self, subject: &str) -> String {
        let content = match self {
            Self::Clear(value) => format!("\"value\":{value}"),
            Self::Sealed(sealed, inside) if inside.is_empty() => format!("\"sealed\":\"{sealed}\""),
            Self::Sealed(sealed, inside) => {
                format!("\"sealed\":\"{sealed}\",\"inside\":{}", serde_json::json!(inside))
            }
            Self::Erased => "\"erased\":true".to_owned(),
        };
        format!("\"{MARKER}\":{{\"subject\":{},{content}}}", serde_json::json!(subject))
    }
}

/// Puts what `change` gives in the place of each envelope. One that is malformed is left as it is.
pub(crate) fn replace<E>(
    text: &str,
    mut change: impl FnMut(&Envelope<'_>) -> Result<String, E>,
) -> Result<String, E> {
    let (mut changed, mut copied) = (String::with_capacity(text.len() + 100), 0);
    for envelope in find(text).flatten() {
        changed.extend([&text[copied..envelope.span.start], &change(&envelope)?]);
        copied = envelope.span.end;
    }
    Ok(changed + &text[copied..])
}

/// With nothing left of any value, for showing.
pub(crate) fn hidden(text: &str) -> String {
    let hide = |Envelope { subject, content, .. }: &Envelope<'_>| match content {
        Content::Erased => Ok::<_, std::convert::Infallible>(content.write(subject)),
        _ => Ok(format!("\"{MARKER}\":{{\"subject\":{},\"hidden\":true}}", serde_json::json!(subject))),
    };
    let Ok(hidden) = replace(text, hide);
    hidden
}

pub(crate) fn has_clear_value(text: &str) -> bool {
    is_marked(text) && find(text).flatten().any(|envelope| matches!(envelope.content, Content::Clear(_)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn erased(text: &str) -> String {
        replace(text, |envelope| Ok::<_, ()>(Content::Erased.write(&envelope.subject))).unwrap()
    }

    #[test]
    fn only_a_key_is_a_marker_however_it_is_spelt_or_spaced() {
        let gone = r#"{"__personal__":{"subject":"é\"","erased":true}}"#;
        for spelt in [
            r#"{"__personal__":{"subject":"é\"","value":null}}"#,
            r#"{"\u005f_personal__" : { "value": ["}"], "subject": "é\"" }}"#,
        ] {
            assert_eq!(
                erased(&format!(r#"["a\\", 1e400, {spelt}, {spelt}]"#)),
                format!(r#"["a\\", 1e400, {gone}, {gone}]"#)
            );
        }
        for text in [
            r#"["__personal__", {"a": "\"__personal__\":{\"subject\":\"s\",\"value\":1}"}]"#,
            "\"",
            "\"\\",
            "",
        ] {
            assert_eq!((find(text).count(), erased(text).as_str()), (0, text));
        }
    }

    #[test]
    fn a_marker_that_is_neither_one_thing_nor_the_other_is_an_error() {
        for inner in [
            "5",
            r#"{"subject":"s"}"#,
            r#"{"subject":"s","value":1,"erased":true}"#,
            r#"{"subject":"s","value":1,"more":2}"#,
            "{",
        ] {
            assert!(find(&format!(r#"{{"__personal__":{inner}}}"#)).next().unwrap().is_err(), "{inner}");
        }
    }
}
