//! A key as it is stored: in Base64, or encrypted with the application's master key.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::cipher::{Key, KeyBytes, new_key};
use crate::Result;
use crate::db::keys::Subject;
use crate::runtime::Core;

const WRAPPED: &str = "wrapped:";

fn context(subject: &Subject) -> [&str; 3] {
    ["key", &subject.source, &subject.id]
}

fn wrap(core: &Core, subject: &Subject, key: &KeyBytes) -> Result<String> {
    match core.master_keys.first() {
        Some(master) => Ok(format!("{WRAPPED}{}", Key::new(master).seal(&context(subject), key)?)),
        None => Ok(STANDARD.encode(key)),
    }
}

/// Also gives whether it is stored as a new one would be.
fn unwrap_bytes(core: &Core, subject: &Subject, stored: &str) -> Result<(KeyBytes, bool), String> {
    let whose = || format!("the key of the subject {:?}", subject.id);
    let (bytes, is_current) = match stored.strip_prefix(WRAPPED) {
        None => (STANDARD.decode(stored).unwrap_or_default(), core.master_keys.is_empty()),
        Some(wrapped) => {
            let open =
                |(index, master)| Some((Key::new(master).open(&context(subject), wrapped)?, index == 0));
            let unknown = || {
                format!(
                    "{} is wrapped by a master key that this program lacks, or is damaged; add that key to `master_keys`",
                    whose()
                )
            };
            core.master_keys.iter().enumerate().find_map(open).ok_or_else(unknown)?
        }
    };
    let bytes = bytes
        .try_into()
        .map_err(|_| format!("{} is damaged; restore `eventstore_keys` from a backup", whose()))?;
    Ok((bytes, is_current))
}

pub(super) fn create(core: &Core, subject: &Subject) -> Result<String> {
    wrap(core, subject, &new_key()?)
}

pub(super) fn unwrap(core: &Core, subject: &Subject, stored: &str) -> Result<Key, String> {
    unwrap_bytes(core, subject, stored).map(|(bytes, _)| Key::new(&bytes))
}

/// The key under the first master key. `None` if it is that already.
pub(crate) fn rewrap(core: &Core, subject: &Subject, stored: &str) -> Result<Option<String>> {
    let (bytes, is_current) = unwrap_bytes(core, subject, stored).map_err(crate::Error::Configuration)?;
    (!is_current).then(|| wrap(core, subject, &bytes)).transpose()
}
