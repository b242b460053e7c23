//! Encrypting and decrypting stored text without a database, for fuzzers.

use super::cipher::Key;
use super::keyring::{Keyring, State, subjects_in, subjects_to_seal};
use crate::db::keys::Subject;

/// The subject `erased` has no key, and all others have the same.
fn keyring(text: &str) -> Keyring {
    let state = |id: &str| if id == "erased" { State::Erased } else { State::Live(Key::new(&[7; 32])) };
    Keyring(
        subjects_in(text)
            .iter()
            .chain(&subjects_to_seal(text).unwrap_or_default())
            .map(|id| (Subject::new("", id), state(id)))
            .collect(),
    )
}

/// What an append or an import would store.
pub fn seal_text(text: &str) -> Result<String, String> {
    subjects_to_seal(text)?;
    keyring(text).seal("", text).map_err(|error| error.to_string())
}

/// What a reader would decode.
pub fn open_text(stored: &str) -> Result<String, String> {
    keyring(stored).open("", stored)
}
