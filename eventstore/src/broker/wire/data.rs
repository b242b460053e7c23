//! A message's data, as JSON.

use std::borrow::Cow;

use serde_json::Value;
use serde_json::value::RawValue;

use crate::normalize::json_text::{MAX_DEPTH, outside_strings, without_bom};
use crate::text::shorten;

fn media_type(content_type: &str) -> String {
    content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase()
}

/// No content type means JSON too.
pub(super) fn is_json(content_type: &str) -> bool {
    let media_type = media_type(content_type);
    media_type.is_empty() || media_type.ends_with("/json") || media_type.ends_with("+json")
}

/// JSON as it is, and other text as a JSON string. Also gives whether it was such text.
pub(super) fn from_bytes<'a>(bytes: &'a [u8], content_type: &str) -> Result<(Cow<'a, str>, bool), String> {
    let binary = || {
        format!(
            "the data is binary or not UTF-8, with the content type {:?}; only JSON and text are read",
            shorten(content_type, 60)
        )
    };
    let text = without_bom(std::str::from_utf8(bytes).map_err(|_| binary())?);
    let (is_json, is_compound) = (is_json(content_type), text.trim_start().starts_with(['{', '[']));
    let is_opaque = ["octet-stream", "binary", "protobuf", "avro"]
        .iter()
        .any(|word| media_type(content_type).contains(word));
    match serde_json::from_str::<&RawValue>(text) {
        _ if text.is_empty() || (is_json && text.trim().is_empty()) => Ok(("null".into(), false)),
        // Many clients leave the content type at a default.
        Ok(json) if is_json || is_compound => Ok((json.get().into(), false)),
        Err(error) if is_json && is_compound => Err(format!("the data is not JSON: {error}")),
        _ if is_opaque
            || text.contains(|one: char| one.is_ascii_control() && !"\t\n\r\x0c\x1b".contains(one)) =>
        {
            Err(binary())
        }
        _ => Ok((Value::from(text).to_string().into(), true)),
    }
}

pub(super) fn check_depth(data: &str) -> Result<(), String> {
    let mut depth = 0_usize;
    for (_, byte) in outside_strings(data) {
        match byte {
            b'[' | b'{' if depth == MAX_DEPTH => {
                return Err(format!("the data nests deeper than {MAX_DEPTH} levels"));
            }
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    Ok(())
}
