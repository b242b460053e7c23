//! `export` and `import`: the events alone, as lines of CloudEvents.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::io::{self, BufReader};
use std::path::Path;

use futures_util::TryStreamExt;

use super::console::{Console, Exit, Outcome, Progress, Stop};
use super::entries::Entries;
use super::known_ids::{KnownIds, SOURCE};
use crate::admin::Admin;
use crate::broker::lines::{self, Line};
use crate::db::events::{self, EventRow, StreamHead};
use crate::db::keys::Subject;
use crate::db::{Conn, Purpose, StreamKey, imports, log, service};
use crate::runtime::Core;
use crate::streams::metadata::HISTORY;
use crate::streams::{limits, read_log};
use crate::vault::seal_imported;
use crate::{Error, SubjectErased, Versioned, erase};

const BATCH: usize = 500;
const BATCH_BYTES: usize = 8 << 20;

pub(super) async fn export(console: &Console, admin: &Admin) -> Outcome {
    let mut conn = admin.core.db.acquire().await?;
    let source = service::get(&mut *conn).await?.map_or("eventstore".to_owned(), |service| service.source);
    let head = log::sequence_all(&mut *conn).await?;
    drop(conn);
    let (mut events, mut progress) = (read_log(&admin.core, 0), Progress::new());
    while let Some(event) = events.try_next().await?.filter(|_| !console.is_closed()) {
        let position = event.position().unwrap_or_default();
        if !admin.reveals && event.has_personal_data() {
            return Err(Stop::Usage(format!(
                "the event at position {position} has personal values, which an export holds in the clear; pass --personal"
            )));
        }
        let line = lines::write(&source, &event).map_err(|reason| {
            Error::Storage(format!("the event at position {position} cannot be exported: {reason}"))
        })?;
        console.json_line(&line)?;
        if !io::IsTerminal::is_terminal(&io::stdout()) {
            progress.bar(position, head, "Exporting");
        }
    }
    Ok(Exit::Fine)
}

/// In one transaction.
pub(super) async fn import(
    console: &Console,
    admin: &Admin,
    file: &Path,
    as_history: bool,
    allows_pruned: bool,
) -> Outcome {
    let unreadable =
        |error: io::Error| io::Error::new(error.kind(), format!("cannot read {}: {error}", file.display()));
    let (core, opened) = (&*admin.core, std::fs::File::open(file).map_err(unreadable)?);
    let size = opened.metadata().map_err(unreadable)?.len();
    let longest = core.max_payload_bytes.saturating_mul(2).saturating_add(1 << 20);
    let mut entries = Entries::new(BufReader::new(opened), longest);
    let mut conn = core.db.acquire().await?;
    let empty = || Batch { allows_pruned, ..Batch::default() };
    let mut tx = imports::begin(&mut *conn, Purpose::Maintenance).await?;
    let (mut batch, mut known, mut progress) = (empty(), KnownIds::default(), Progress::new());
    let (mut count, mut skipped) = (0_u64, 0_u64);
    while let Some((position, text)) = entries.next().map_err(unreadable)? {
        let bad = |reason: String| {
            Error::InvalidInput(format!(
                "{position} of {} cannot be imported, so nothing was: {reason}",
                file.display()
            ))
        };
        let line = text.and_then(|text| read(core, &text, as_history)).map_err(bad)?;
        if line.event.sequence == 0 && known.has(&mut *tx, &line.event, &batch.events).await? {
            skipped += 1;
            continue;
        }
        known.add(&line.event);
        batch.add(&mut *tx, line).await?.map_err(bad)?;
        count += 1;
        if batch.events.len() >= BATCH || batch.bytes >= BATCH_BYTES {
            std::mem::replace(&mut batch, empty()).store(core, &mut *tx).await?;
            progress.bar(entries.bytes_read as i64, size as i64, format_args!("Imported {count} events"));
        }
    }
    batch.store(core, &mut *tx).await?;
    tx.commit().await?;
    drop(progress);
    match skipped {
        0 => console.done(format_args!("Imported {count} event(s).")),
        _ => console
            .done(format_args!("Imported {count} event(s). Skipped {skipped} that the store already has.")),
    }
}

/// Reads one event, and adds the metadata that an import gives it.
fn read(core: &Core, text: &[u8], as_history: bool) -> Result<Line, String> {
    let mut line = lines::read(text, core.normalizer.registry, core.max_payload_bytes, core.now())?;
    let metadata = &mut line.event.metadata.0;
    metadata.extend(as_history.then(|| (HISTORY.to_owned(), "true".to_owned())));
    if let Some(source) = line.dropped_source.take().filter(|_| line.event.sequence == 0) {
        metadata.entry(SOURCE.to_owned()).or_insert(source);
    }
    limits::check_metadata(metadata).map(|()| line)
}

#[derive(Default)]
struct Batch {
    events: Vec<EventRow>,
    bytes: usize,
    allows_pruned: bool,
    /// With the sequences of `events`.
    heads: HashMap<StreamKey, StreamHead>,
}

impl Batch {
    /// The inner error is what is wrong with the event.
    async fn add(&mut self, conn: &mut Conn, line: Line) -> crate::Result<Result<(), String>> {
        let Line { mut event, has_time, .. } = line;
        let (stream, is_own) = (&event.stream, event.stream.source().is_none());
        if is_own && let Err(reason) = limits::check_id("stream id", stream.stream_id()) {
            return Ok(Err(reason));
        }
        let stored = match self.heads.entry(stream.clone()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                events::lock(conn, None, stream).await?;
                unknown.insert(events::head(conn, None, stream).await?)
            }
        };
        let head = stored.last_sequence;
        // The ids went with the pruned events, so only a later time shows that this is not one of them.
        let may_be_pruned =
            stored.pruned_sequence > 0 && (!has_time || event.recorded_at <= stored.pruned_time);
        match event.sequence {
            0 if may_be_pruned && !self.allows_pruned => {
                return Ok(Err(format!(
                    "{stream} was pruned, and this event may have been in it; remove the events that were imported before, \
                     or pass --pruned if there are none"
                )));
            }
            0 => event.sequence = head + 1,
            sequence if sequence > 1 && head == 0 && !self.allows_pruned => {
                return Ok(Err(format!(
                    "{stream} begins with sequence {sequence}; import its earlier events first, or pass --pruned if they are gone"
                )));
            }
            sequence if sequence > 1 && head == 0 => {
                imports::begin_after(conn, stream, sequence - 1, event.recorded_at).await?
            }
            // An imported stream may have had a hole that was accepted.
            sequence if sequence == head + 1 || (sequence > head && !is_own) => {}
            sequence => {
                return Ok(Err(format!(
                    "its `streamsequence` is {sequence}, and the next of {stream} is {}; has the file been imported before?",
                    head + 1
                )));
            }
        }
        stored.last_sequence = event.sequence;
        self.bytes += event.payload.len();
        self.events.push(event);
        Ok(Ok(()))
    }

    async fn store(mut self, core: &Core, conn: &mut Conn) -> crate::Result<()> {
        for event in self.events.iter().filter(|event| event.name == SubjectErased::NAME) {
            erase::destroy(core, conn, None, &Subject::new(&event.stream.source, &event.stream.stream_id))
                .await?;
        }
        seal_imported(
            core,
            conn,
            None,
            self.events.iter_mut().map(|event| (event.stream.source.as_str(), &mut event.payload)).collect(),
        )
        .await?;
        // A message without a sequence that comes again is known by these.
        let imported =
            self.events.iter().filter_map(|event| Some((event.stream.source()?, event.event_id.as_str())));
        imports::mark_received(
            conn,
            &Vec::from_iter(std::collections::BTreeSet::from_iter(imported)),
            core.now(),
        )
        .await?;
        Ok(imports::append(conn, &Vec::from_iter(self.events.iter().map(|event| (event, event.sequence))))
            .await?)
    }
}
