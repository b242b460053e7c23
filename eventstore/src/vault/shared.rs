//! The key for what may hold anyone's data, such as the error of a bulk handler. Every erasure destroys it.

use super::cipher::Key;
use super::wrapping;
use crate::db::Conn;
use crate::db::keys::{self, Lock, Subject};
use crate::runtime::Core;
use crate::{Error, Result};

const SEALED: &str = "sealed:";

/// `None` if there has been an erasure since the key had this `generation`.
pub(crate) async fn seal(
    core: &Core,
    conn: &mut Conn,
    generation: Option<i64>,
    purpose: &str,
    text: &str,
) -> Result<Option<String>> {
    let nobody = Subject::default();
    let Some(stored) = keys::shared(conn, &wrapping::create(core, &nobody)?, generation).await? else {
        return Ok(None);
    };
    let key: Key = wrapping::unwrap(core, &nobody, &stored).map_err(Error::Storage)?;
    Ok(Some(format!("{SEALED}{}", key.seal(&[purpose], text.as_bytes())?)))
}

pub(crate) fn is_sealed(text: &str) -> bool {
    text.starts_with(SEALED)
}

/// Why a text does not open.
pub(crate) enum Closed {
    /// The key is another by now.
    Erased,
    /// The key's row is missing, or this program lacks its master key.
    NoKey,
}

pub(crate) fn open(
    core: &Core,
    stored_key: Option<&str>,
    purpose: &str,
    sealed: &str,
) -> Result<String, Closed> {
    let key = wrapping::unwrap(core, &Subject::default(), stored_key.ok_or(Closed::Erased)?)
        .map_err(|_| Closed::NoKey)?;
    let opened = sealed.strip_prefix(SEALED).and_then(|sealed| key.open(&[purpose], sealed));
    opened.and_then(|bytes| String::from_utf8(bytes).ok()).ok_or(Closed::Erased)
}

pub(crate) async fn fetch_and_open(
    core: &Core,
    conn: &mut Conn,
    purpose: &str,
    sealed: &str,
) -> Result<Result<String, Closed>> {
    let row = keys::fetch(conn, None, &[Subject::default()], Lock::None).await?.pop();
    Ok(row.ok_or(Closed::NoKey).and_then(|row| open(core, row.key.as_deref(), purpose, sealed)))
}
