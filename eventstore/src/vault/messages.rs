//! A quarantined message that is too broken for its personal values to be found is encrypted whole, with the shared key.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::shared::{self, Closed};
use crate::Result;
use crate::db::Conn;
use crate::runtime::Core;

const PURPOSE: &str = "message";
const ENCRYPTED: &str = "(encrypted, since it may hold personal data) ";

#[cfg(feature = "rabbitmq")]
pub(crate) async fn seal(core: &Core, conn: &mut Conn, body: &[u8]) -> Result<Vec<u8>> {
    let sealed = shared::seal(core, conn, None, PURPOSE, &STANDARD.encode(body)).await?;
    Ok(format!("{ENCRYPTED}{}", sealed.unwrap_or_default()).into_bytes())
}

/// `None` if it is not such a body.
pub(crate) async fn open(
    core: &Core,
    conn: &mut Conn,
    body: &[u8],
) -> Result<Option<Result<Vec<u8>, Closed>>> {
    let Some(sealed) = body.strip_prefix(ENCRYPTED.as_bytes()) else { return Ok(None) };
    let opened = shared::fetch_and_open(core, conn, PURPOSE, &String::from_utf8_lossy(sealed)).await?;
    Ok(Some(opened.and_then(|text| STANDARD.decode(text).map_err(|_| Closed::NoKey))))
}
