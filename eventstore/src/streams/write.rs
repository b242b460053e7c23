//! Checking encoded events, and storing them.

use std::collections::BTreeSet;

use super::append::Encoded;
use super::handling::Handling;
use super::idempotency::{Keyed, names_of};
use super::{Appended, EventId, Metadata, Recorded, limits};
use crate::db::events::{self, Appending, NewEvent};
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
    pub(crate) handling: Option<Handling<'a>>,
}

impl<'a> Options<'a> {
    /// A handler may have set a search path of its own.
    pub(crate) fn set_handler(&mut self, core: &'a Core, handling: Handling<'a>) {
        handling.events.last().into_iter().for_each(|cause| self.metadata.set_cause(cause));
        (self.schema, self.handling) = (core.found_in.get(), Some(handling));
    }

    pub(crate) fn set_cause(&mut self, cause: &Recorded) {
        self.metadata.set_cause(cause);
        if let Some(handling) = &mut self.handling {
            handling.named_cause = cause.position();
        }
    }
}

fn kinds_of(events: &[Encoded]) -> Vec<(&'static str, u32)> {
    events.iter().map(|event| (event.name, event.version)).collect()
}

pub(super) async fn write_once(
    core: &Core,
    conn: &mut Conn,
    (stream, mut keyed): (&StreamKey, Keyed<'_>),
    events: Vec<Encoded>,
    options: Options<'_>,
) -> Result<Vec<Appended>> {
    while let Some(first) = keyed.claim(conn).await? {
        if keyed.is_repeat(conn, &first, &events).await? {
            let appended: Vec<Appended> = keyed.first_result(first);
            // A replay may come after the key has expired.
            if let Some(handling) = options.handling
                && handling.replay(core, conn).await?.is_none()
            {
                handling.note_appended(&kinds_of(&events), &appended);
            }
            return Ok(appended);
        }
    }
    keyed.request.names = names_of(&events);
    let written = write_keyed(core, conn, (stream, Some(&keyed)), events, options).await;
    if !matches!(written, Err(Error::Database(_))) {
        keyed.settle(conn, written.as_deref().ok()).await?;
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
    write_keyed(core, conn, (stream, None), events, options).await
}

/// The same under a key that this transaction has claimed. A replayed handler's events are written only if they are new.
pub(crate) async fn write_keyed(
    core: &Core,
    conn: &mut Conn,
    (stream, keyed): (&StreamKey, Option<&Keyed<'_>>),
    mut events: Vec<Encoded>,
    mut options: Options<'_>,
) -> Result<Vec<Appended>> {
    let Some(handling) = options.handling else {
        return insert(core, conn, (stream, keyed), events, options).await;
    };
    let mut recalled: Vec<Option<Appended>> = vec![None; events.len()];
    if let Some(replay) = handling.replay(core, conn).await? {
        for (event, recalled) in events.iter().zip(&mut recalled) {
            *recalled = replay.event(conn, stream, event.name).await?;
        }
        (events, options.ids) = (not_recalled(events, &recalled), not_recalled(options.ids, &recalled));
    }
    let kinds: Vec<(&str, u32)> = kinds_of(&events);
    let new: Vec<Appended> = match events.is_empty() {
        true => Vec::new(),
        false => insert(core, conn, (stream, keyed), events, options).await?,
    };
    handling.note_appended(&kinds, &new);
    let mut new = new.into_iter();
    Ok(recalled.into_iter().filter_map(|recalled| recalled.or_else(|| new.next())).collect())
}

fn not_recalled<T>(items: Vec<T>, recalled: &[Option<Appended>]) -> Vec<T> {
    items.into_iter().zip(recalled).filter(|(_, recalled)| recalled.is_none()).map(|(item, _)| item).collect()
}

async fn insert(
    core: &Core,
    conn: &mut Conn,
    (stream, keyed): (&StreamKey, Option<&Keyed<'_>>),
    events: Vec<Encoded>,
    options: Options<'_>,
) -> Result<Vec<Appended>> {
    core.require_writable()?;
    let Options { expected, metadata, schema, ids, recorded_at, .. } = options;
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
    let erased: Vec<Vec<String>> =
        seal_all(core, conn, schema, events.iter_mut().map(|event| ("", &mut event.payload)).collect())
            .await?;
    if let Some(keyed) = keyed {
        keyed.prepare(conn, &Vec::from_iter(events.iter().map(|event| event.id.as_str()))).await?;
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
    count_appended(stream_type, events.len());
    let mut appended =
        Appended::ending_at(last, stream, events.into_iter().map(|event| EventId(event.id)).collect());
    appended.iter_mut().zip(erased).for_each(|(event, subjects)| event.erased_subjects = subjects);
    Ok(appended)
}

pub(crate) fn count_appended(stream_type: impl Into<metrics::SharedString>, events: usize) {
    metrics::counter!("eventstore_appended_total", "stream_type" => stream_type.into())
        .increment(events as u64);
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
