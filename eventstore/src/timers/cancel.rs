//! Cancelling a timer by its key, in the caller's transaction.

use crate::db::follow_ups::Action;
use crate::db::{Conn, Schema, StreamKey, timers};
use crate::runtime::Core;
use crate::streams::handling::Handling;
use crate::streams::limits;
use crate::{Error, Result};

fn check(stream: &StreamKey, key: &str) -> Result<()> {
    [("stream type", stream.stream_type()), ("stream id", stream.stream_id()), ("timer's key", key)]
        .into_iter()
        .try_for_each(|(what, id)| limits::check_id(what, id))
        .map_err(Error::InvalidInput)
}

/// Gives whether there was such a timer.
pub(crate) async fn cancel(
    conn: &mut Conn,
    schema: Option<&Schema>,
    stream: StreamKey,
    key: &str,
) -> Result<bool> {
    check(&stream, key)?;
    Ok(timers::cancel(conn, schema, (&stream, key), None).await?)
}

/// In a replay, it leaves alone a timer that was set later, and also gives `true` if it did the first time.
pub(crate) async fn cancel_for_handler(
    core: &Core,
    conn: &mut Conn,
    handling: Handling<'_>,
    stream: StreamKey,
    key: &str,
) -> Result<bool> {
    check(&stream, key)?;
    let replay = handling.replay(core, conn).await?;
    let set_before: Option<i64> = replay.and_then(|replay| replay.timers_set_before(&stream, key));
    let was_there: bool = timers::cancel(conn, core.found_in.get(), (&stream, key), set_before).await?;
    if replay.is_some_and(|replay| replay.has_cancelled(&stream, key)) {
        return Ok(true);
    }
    if was_there {
        handling.note(&stream, Action::Cancelled { key: key.to_owned() });
    }
    Ok(was_there)
}
