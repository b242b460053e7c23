//! Small helpers for names and messages.

use std::error::Error;
use std::fmt::Display;

/// FNV-1a. Its results are stored, so it must never change.
pub(crate) fn stable_hash<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> u64 {
    let mut hash: u64 = 0xcbf2_9ce4_8422_2325;
    for part in parts {
        for byte in part.iter().chain(&[0xff]) {
            hash = (hash ^ u64::from(*byte)).wrapping_mul(0x0100_0000_01b3);
        }
    }
    hash
}

/// A sentence that offers the known name nearest to `given`, or lists them.
pub(crate) fn suggest<'a>(given: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let mut known: Vec<&str> = known.into_iter().collect();
    known.sort_unstable();
    known.dedup();
    let given = shorten(given, 200);
    let nearest = known
        .iter()
        .map(|name| (strsim::damerau_levenshtein(&given, name), name))
        .min()
        .filter(|(distance, name)| *distance <= (name.len() / 3).max(2));
    match nearest {
        Some((_, name)) => format!("Did you mean {name:?}?"),
        None if known.is_empty() => "There are none.".to_owned(),
        None => format!("Known: {}.", shorten(&known.join(", "), 400)),
    }
}

/// At most `max_bytes` of `text`, with an ellipsis where it was cut.
pub(crate) fn shorten(text: &str, max_bytes: usize) -> String {
    if text.len() <= max_bytes {
        return text.to_owned();
    }
    format!("{}…", &text[..text.floor_char_boundary(max_bytes)])
}

/// An error with its causes, leaving out those that its message already quotes.
pub(crate) fn with_causes(error: &(dyn Error + 'static)) -> String {
    let mut message = error.to_string();
    for cause in std::iter::successors(error.source(), |cause| (*cause).source()).take(16) {
        let cause = cause.to_string();
        if !message.contains(&cause) {
            message = format!("{message}: {cause}");
        }
    }
    message
}

/// The first of `cause` and its own causes that `message` does not already quote.
pub(crate) fn unquoted_cause<'a>(
    message: &str,
    cause: &'a (dyn Error + 'static),
) -> Option<&'a (dyn Error + 'static)> {
    std::iter::successors(Some(cause), |cause| (*cause).source())
        .take(16)
        .find(|cause| !message.contains(&cause.to_string()))
}

pub(crate) fn bullets(items: &[impl Display]) -> String {
    items.iter().map(|item| format!("\n- {item}")).collect()
}

/// The linker drops a crate that no code names, and its registrations with it.
pub(crate) const LINK_HINT: &str =
    "If it is declared in another crate, make sure that crate is linked: `use that_crate as _;`";

/// Text from elsewhere, cut to a size fit for a column and without NUL, which PostgreSQL refuses.
#[cfg(feature = "_store")]
pub(crate) fn storable(text: &str) -> String {
    shorten(text, 4000).replace('\0', "\\0")
}

/// Service names are parts of routing keys, so they hold no wildcard.
#[cfg(feature = "_store")]
pub(crate) fn is_service_name(name: &str) -> bool {
    name.len() <= 100
        && name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
}
