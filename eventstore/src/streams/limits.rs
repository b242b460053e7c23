//! What an event may hold.

use std::collections::BTreeMap;

use crate::text::shorten;

const ID_BYTES: usize = 255;
/// Enough for the names of stored objects, and small enough for PostgreSQL's indexes.
pub(crate) const IMPORTED_STREAM_ID_BYTES: usize = 1280;
const METADATA_BYTES: usize = 16 << 10;
const METADATA_ENTRIES: usize = 64;

/// Checks text that becomes part of a key. `what` names it in the refusal.
pub(crate) fn check_id(what: &str, id: &str) -> Result<(), String> {
    check_id_up_to(ID_BYTES, what, id)
}

/// Another system chooses the id of an imported stream, so that may be longer.
pub(crate) fn check_stream_id(id: &str, is_imported: bool) -> Result<(), String> {
    check_id_up_to(if is_imported { IMPORTED_STREAM_ID_BYTES } else { ID_BYTES }, "stream id", id)
}

fn check_id_up_to(limit: usize, what: &str, id: &str) -> Result<(), String> {
    if id.is_empty() {
        Err(format!("the {what} is empty; give it 1 to {limit} bytes of text"))
    } else if id.len() > limit {
        Err(format!("the {what} {:?} has {} bytes; the limit is {limit}", shorten(id, 40), id.len()))
    } else if id.contains('\0') {
        Err(format!("the {what} {id:?} holds a NUL character, which databases cannot store; remove it"))
    } else {
        Ok(())
    }
}

pub(crate) fn check_payload(name: &str, bytes: usize, limit: usize) -> Result<(), String> {
    if bytes <= limit {
        return Ok(());
    }
    Err(format!(
        "the payload of `{name}` has {bytes} bytes and the limit is {limit}; store a reference to the large part, \
         or raise `max_payload_bytes` on the builder"
    ))
}

pub(crate) fn check_metadata(metadata: &BTreeMap<String, String>) -> Result<(), String> {
    metadata.keys().try_for_each(|key| check_id("metadata key", key))?;
    let bytes: usize = metadata.iter().map(|(key, value)| key.len() + value.len()).sum();
    if bytes <= METADATA_BYTES && metadata.len() <= METADATA_ENTRIES {
        return Ok(());
    }
    Err(format!(
        "the metadata has {} entries and {bytes} bytes; the limits are {METADATA_ENTRIES} and {METADATA_BYTES}. \
         Move the rest into the payload",
        metadata.len()
    ))
}
