//! Giving a repeated append or command the result of the first.

use super::{Appended, EventId, limits};
use crate::db::idempotency::Key;
use crate::db::{Conn, events};
use crate::runtime::{Core, clock};
use crate::{Error, Result};

/// Gives the first result if this is a repeat. Otherwise the key is this transaction's, until [`settle`].
pub(crate) async fn claim(core: &Core, conn: &mut Conn, key: Key<'_>) -> Result<Option<Vec<Appended>>> {
    limits::check_id("idempotency key", key.key).map_err(Error::InvalidInput)?;
    // The stream first, since a transaction that has it may go on to claim this key.
    events::lock(conn, key.schema, key.stream).await?;
    let now = core.now();
    let first = key.claim(conn, now, now.saturating_add(clock::micros(core.idempotency_window))).await?;
    Ok(first.map(|(last, ids)| Appended::ending_at(last, key.stream, ids.into_iter().map(EventId).collect())))
}

/// Keeps the result for repeats. Without one, nothing was appended, and a repeat starts afresh.
pub(crate) async fn settle(conn: &mut Conn, key: Key<'_>, result: Option<&[Appended]>) -> Result<()> {
    let Some(appended) = result else { return Ok(key.release(conn).await?) };
    let ids: Vec<&str> = appended.iter().map(|event| event.id.as_str()).collect();
    Ok(key.complete(conn, appended.last().map_or(0, |last| last.sequence), &ids).await?)
}
