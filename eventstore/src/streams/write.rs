//! Checking encoded events, and storing them.

use std::collections::BTreeSet;

use super::append::Encoded;
use super::{Appended, EventId, Metadata, idempotency, limits};
use crate::db::events::{self, Appending, NewEvent};
use crate::db::idempotency::{Key, UNCONFIRMED};
use crate::db::{Conn, Schema, StreamKey};
use crate::personal::erased::ERASURES;
use crate::runtime::Core;
use crate::vault::seal_all;
use crate::{Error, Result};

/// All but the events.
#[derive(Clone, Default)]
pub(crate) struct Options<'a> {
    pub(crate) expected: Option<i64>,
    pub(crate) metadata: Metadata,
    pub(crate) schema: Option<&'a Schema>,
    /// For the first events; the others get new ones.
    pub(super) ids: Vec<String>,
    pub(super) recorded_at: Option<i64>,
    /// An idempotency key that this transaction has claimed.
    pub(crate) claimed: Option<String>,
}

pub(super) async fn write_once(
    core: &Core,
    conn: &mut Conn,
    key: Key<'_>,
    events: Vec<Encoded>,
    options: Options<'_>,
) -> Result<Vec<Appended>> {
    if let Some(first) = idempotency::claim(core, conn, key).await? {
        return Ok(first);
    }
    let written =
        write(core, conn, key.stream, events, Options { claimed: Some(key.key.to_owned()), ..options }).await;
    if !matches!(written, Err(Error::Database(_))) {
        idempotency::settle(conn, key, written.as_deref().ok()).await?;
    }
    written
}

/// The events have passed [`check`], and there is at least one.
pub(crate) async fn write(
    core: &Core,
    conn: &mut Conn,
    stream: &StreamKey,
    events: Vec<Encoded>,
    options: Options<'_>,
) -> Result<Vec<Appended>> {
    core.require_writable()?;
    let Options { expected, metadata, schema, ids, recorded_at, claimed } = options;
    if !ids.is_empty() {
        // One may wait for events with these very ids, of a transaction that rolled back.
        core.saves.cancel(stream);
    }
    let (metadata, now, mut ids) = (metadata.into_text()?, core.now(), ids.into_iter());
    let stream_type = events.first().map_or("", |event| event.stream_type);
    let new = |Encoded { name, version, payload, .. }| NewEvent {
        id: ids.next().unwrap_or_else(|| EventId::generate(now).0),
        name: name.into(),
        version,
        payload,
    };
    let mut events: Vec<NewEvent> = events.into_iter().map(new).collect();
    seal_all(core, conn, schema, events.iter_mut().map(|event| ("", &mut event.payload)).collect()).await?;
    if let Some(key) = &claimed {
        let ids = Vec::from_iter(events.iter().map(|event| event.id.as_str()));
        Key { schema, stream, key }.complete(conn, UNCONFIRMED, &ids).await?;
    }
    let _waiting = (!conn.has_transaction()).then(|| core.signals.wait_to_write());
    let appending = Appending {
        stream,
        events: &events,
        expected,
        recorded_at: recorded_at.unwrap_or(now),
        metadata: metadata.as_deref(),
        notify: core.signals.may_notify(),
        schema,
    };
    let Some(last) = events::append(conn, appending).await? else {
        let actual = events::head(conn, schema, stream).await?.last_sequence;
        metrics::counter!("eventstore_conflicts_total", "stream_type" => stream_type).increment(1);
        let StreamKey { stream_type, stream_id, .. } = stream.clone();
        return Err(Error::Conflict {
            stream_type,
            stream_id,
            expected: expected.unwrap_or_default(),
            actual,
        });
    };
    core.signals.poke();
    metrics::counter!("eventstore_appended_total", "stream_type" => stream_type)
        .increment(events.len() as u64);
    Ok(Appended::ending_at(last, stream, events.into_iter().map(|event| EventId(event.id)).collect()))
}

pub(crate) fn refuse_erasure(event: &Encoded) -> Result<(), String> {
    match event.stream_type {
        ERASURES => Err("appending `SubjectErased` would erase nothing here; call `erase`".to_owned()),
        _ => Ok(()),
    }
}

pub(crate) fn check(
    core: &Core,
    stream_id: &str,
    events: &[Encoded],
    options: &Options<'_>,
) -> Result<(), String> {
    const STATEMENT_BYTES: usize = 256 << 20;
    limits::check_id("stream id", stream_id)?;
    for event in events {
        refuse_erasure(event)?;
        limits::check_payload(event.name, event.payload.len(), core.max_payload_bytes)?;
    }
    if let Some([first, other]) = events.windows(2).find(|pair| pair[0].stream_type != pair[1].stream_type) {
        return Err(format!(
            "`{}` and `{}` belong to different stream types; `append_all` writes to one stream, so call it for each",
            first.name, other.name
        ));
    }
    if events.iter().map(|event| event.payload.len()).sum::<usize>() > STATEMENT_BYTES {
        return Err(format!(
            "the events have more than {STATEMENT_BYTES} bytes together; append them in several calls"
        ));
    }
    options.ids.iter().try_for_each(|id| limits::check_id("event id", id))?;
    if !options.ids.is_empty()
        && (options.ids.len() != events.len() || BTreeSet::from_iter(&options.ids).len() != events.len())
    {
        return Err(format!(
            "there are {} ids for {} events; give each event one of its own",
            options.ids.len(),
            events.len()
        ));
    }
    match options.expected {
        Some(sequence) if sequence < 0 => {
            Err(format!("the expected sequence is {sequence}; use 0 for a new stream"))
        }
        _ => Ok(()),
    }
}
