//! The id of a subject's key. The first key has the subject's own id. A subject that was erased and then readmitted
//! gets a key with a longer id, which is another subject to older programs and to other languages.

#![cfg_attr(not(feature = "_store"), allow(dead_code, reason = "only a store readmits"))]

pub(crate) const READMITTED: &str = "#readmitted:";
const DIGITS: usize = 16;
/// How much longer than the subject's id a later key's id is.
pub(crate) const SUFFIX_BYTES: usize = READMITTED.len() + DIGITS;

/// `micros` is the time of the readmission.
pub(crate) fn of_readmission(subject: &str, micros: i64) -> String {
    format!("{subject}{READMITTED}{:0DIGITS$}", micros.clamp(0, 9_999_999_999_999_999))
}

/// The subject, and for a later key the time of the readmission.
pub(crate) fn parse(key_id: &str) -> (&str, Option<i64>) {
    let is_time = |digits: &str| digits.len() == DIGITS && digits.bytes().all(|byte| byte.is_ascii_digit());
    match key_id.rsplit_once(READMITTED) {
        Some((subject, digits)) if !subject.is_empty() && is_time(digits) => (subject, digits.parse().ok()),
        _ => (key_id, None),
    }
}

pub(crate) fn subject_of(key_id: &str) -> &str {
    parse(key_id).0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_exact_suffix_marks_a_readmission() {
        assert_eq!(parse(&of_readmission("a#readmitted:", 42)), ("a#readmitted:", Some(42)));
        assert_eq!(parse(&of_readmission("a", -1)), ("a", Some(0)));
        for own in ["a", "a#readmitted:42", "a#readmitted:+000000000000042", "#readmitted:0000000000000042"] {
            assert_eq!(parse(own), (own, None));
        }
    }
}
