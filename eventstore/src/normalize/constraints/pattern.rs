//! A schema's `pattern`. It is ECMAScript's kind, in which `\d` and `\w` are ASCII.

use fancy_regex::Regex;
use jsonschema_regex::{RepeatedClass, Search, search_form, split_leading_lookaheads, to_rust_regex};

/// A regex holds a copy of a class for each repeat, so one such as `^\p{L}{1,500}$` needs the other forms.
pub(super) enum Pattern {
    Regex(Regex),
    Counted(RepeatedClass),
    All(Vec<Self>),
}

impl Pattern {
    pub(super) fn compile(pattern: &str) -> Result<Self, String> {
        let parts = split_leading_lookaheads(pattern).filter(|_| !has_backreference(pattern));
        let parts = parts.and_then(|parts| parts.iter().map(|part| Self::whole(part).ok()).collect());
        parts.map_or_else(|| Self::whole(pattern), |parts| Ok(Self::All(parts)))
    }

    fn whole(pattern: &str) -> Result<Self, String> {
        let invalid = format!("{pattern:?} is not a regular expression");
        let translated = to_rust_regex(pattern).map_err(|()| invalid.clone())?;
        let regex = match search_form(pattern, &translated) {
            Some(Search::RepeatedClass(class)) => return Ok(Self::Counted(class)),
            Some(Search::Collapsed(shorter)) => Regex::new(&shorter),
            None => Regex::new(&translated),
        };
        regex.map(Self::Regex).map_err(|error| format!("{invalid}: {error}"))
    }

    /// It fails if a lookaround or a backreference takes too many steps.
    pub(super) fn is_match(&self, text: &str) -> fancy_regex::Result<bool> {
        match self {
            Self::Regex(regex) => regex.is_match(text),
            Self::Counted(class) => Ok(class.is_match(text)),
            Self::All(parts) => {
                parts.iter().try_fold(true, |so_far, part| Ok(so_far && part.is_match(text)?))
            }
        }
    }
}

/// In a part of the pattern, its number would mean another group.
fn has_backreference(pattern: &str) -> bool {
    pattern
        .split('\\')
        .skip(1)
        .any(|escaped| escaped.starts_with(|first: char| first == 'k' || first.is_ascii_digit()))
}
