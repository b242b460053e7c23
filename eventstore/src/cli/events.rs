//! `show` and `tail`.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use futures_util::TryStreamExt;
use serde::Serialize;
use serde_json::value::RawValue;

use super::console::{Console, Exit, Outcome, Stop, stream};
use crate::admin::Admin;
use crate::db::{events, log, prune};
use crate::runtime::clock::rfc3339;
use crate::streams::trail::Trail;
use crate::streams::{Recorded, read_stream, resume_log};
use crate::text::suggest;
use crate::{Error, EventId, StreamKey};

#[derive(Serialize)]
struct Line<'a> {
    position: Option<i64>,
    id: EventId,
    #[serde(flatten)]
    stream: &'a StreamKey,
    sequence: i64,
    name: &'a str,
    version: u32,
    recorded_at: String,
    metadata: &'a BTreeMap<String, String>,
    payload: &'a RawValue,
}

fn print(console: &Console, admin: &Admin, event: &Recorded) -> Result<(), Stop> {
    let payload =
        if admin.reveals { event.clear_payload()?.to_owned() } else { event.without_personal_data() };
    let (position, sequence, name, version) =
        (event.position(), event.sequence(), event.name(), event.version());
    let time = rfc3339(event.recorded_at());
    if console.json {
        let (payload, metadata, recorded_at) =
            (serde_json::from_str(&payload).map_err(io::Error::from)?, event.metadata(), time.to_string());
        return Ok(console.json_line(&Line {
            position,
            id: event.id(),
            stream: event.stream(),
            sequence,
            name,
            version,
            recorded_at,
            metadata,
            payload,
        })?);
    }
    let position = position.map_or("-".to_owned(), |position| position.to_string());
    console.line(format_args!(
        "{position:>8}  {time:.3}  {} #{sequence}  {name} v{version}  {}",
        stream(event.stream()),
        payload
    ))?;
    if console.details {
        console.line(format_args!(
            "{:10}id {}  metadata {}",
            "",
            event.id(),
            serde_json::json!(event.metadata())
        ))?;
    }
    Ok(())
}

pub(super) async fn show(console: &Console, admin: &Admin, key: StreamKey) -> Outcome {
    let mut conn = admin.core.db.acquire().await?;
    let head = events::head(&mut *conn, None, &key).await?;
    if head.last_sequence == 0 {
        let hint = match events::streams_with_id(&mut *conn, key.stream_id()).await?.first() {
            Some(other) => format!("Did you mean `{}`?", stream(other)),
            None => match prune::stream_types(&mut *conn).await? {
                types if types.iter().any(|known| known == key.stream_type()) => "Check its id.".to_owned(),
                types => suggest(key.stream_type(), types.iter().map(String::as_str)),
            },
        };
        return Err(Error::NotFound(format!("there is no stream {key}. {hint}")).into());
    }
    drop(conn);
    if head.pruned_sequence > 0 {
        console.remark(format_args!("The events up to sequence {} were pruned.", head.pruned_sequence));
    }
    let mut events = read_stream(&admin.core, key, head.pruned_sequence);
    while let Some(event) = events.try_next().await?.filter(|_| !console.is_closed()) {
        print(console, admin, &event)?;
    }
    Ok(Exit::Fine)
}

pub(super) async fn tail(console: &Console, admin: &Admin, lines: u32, follow: bool) -> Outcome {
    let mut after = log::sequence_all(&mut *admin.core.db.acquire().await?).await? - i64::from(lines);
    let mut trail = Trail::default();
    loop {
        let mut events = resume_log(&admin.core, after, trail.clone());
        while !console.is_closed() {
            match events.try_next().await {
                Ok(Some(event)) => {
                    after = event.position().unwrap_or(after);
                    trail.note(std::slice::from_ref(&event));
                    print(console, admin, &event)?;
                }
                Ok(None) => break,
                Err(error) if follow && error.is_transient() => {
                    console.remark(format_args!("{error}; trying again"));
                    break;
                }
                Err(error) => return Err(error.into()),
            }
        }
        if !follow || console.is_closed() {
            return Ok(Exit::Fine);
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}
