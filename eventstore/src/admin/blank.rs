//! Blanking fields that were stored in the clear. Nothing else ever changes a stored event.

use super::Admin;
use super::privacy::drop_old_pages;
use crate::db::events::{self, EventRow};
use crate::db::incidents::{self, IncidentKind, Report};
use crate::db::remains::{self, Table};
use crate::db::{Conn, Purpose, StreamKey, Tx, imports, keys, snapshots};
use crate::normalize::NormalizeError;
use crate::normalize::json_edit::map_children;
use crate::personal::envelope::{self, MARKER};
use crate::streams::Recorded;
use crate::streams::read::Place;
use crate::{Error, Result};

/// What a blanking has changed.
#[derive(Default)]
pub(super) struct Changed {
    /// With timers and held events.
    pub(super) count: u64,
    /// The first and the last of the stored events.
    sequences: Option<(i64, i64)>,
}

impl Admin {
    /// Empties fields in a stream's stored events, timers and held events, for good, and gives how many changed.
    /// It is recorded as an incident.
    ///
    /// A field is a JSON pointer into the stored payload, such as `/guest/name`, in which `*` stands for every item or key.
    /// Text becomes empty, a number 0, a list empty and a flag false. With `event_name`, only those events change.
    /// Nothing changes if this program could then no longer read one of them.
    pub async fn blank(&self, stream: &StreamKey, event_name: Option<&str>, fields: &[&str]) -> Result<u64> {
        let paths: Vec<Vec<String>> = fields.iter().map(|field| path_of(field)).collect::<Result<_>>()?;
        let mut conn = self.core.db.acquire().await?;
        let (mut tx, mut found) = (begin(&mut *conn, stream).await?, vec![false; paths.len()]);
        let blank_fields = |event: &Recorded| {
            let mut payload = event.payload().to_owned();
            let is_meant = event_name.is_none_or(|name| is_named(event, name));
            for (path, is_found) in paths.iter().zip(&mut found).filter(|_| is_meant) {
                if let Some(blanked) = blank_at(&payload, path) {
                    (payload, *is_found) = (blanked, true);
                }
            }
            payload
        };
        let Changed { count, sequences } = self.rewrite(&mut *tx, stream, blank_fields).await?;
        if let Some((field, _)) = fields.iter().zip(found).find(|(_, is_found)| !is_found) {
            return Err(Error::NotFound(format!(
                "no such event of {stream} has the field {field:?}; `eventstore show` prints what is stored"
            )));
        }
        if count == 0 {
            return Ok(0);
        }
        let range = sequences
            .map_or(String::new(), |(first, last)| format!(", between sequences {first} and {last}"));
        let message = format!("{} were blanked in {count} event(s) of {stream}{range}", fields.join(" and "));
        self.record_blanking(&mut *tx, &uuid::Uuid::now_v7().to_string(), &message).await?;
        tx.commit().await?;
        drop_old_pages(&mut *conn).await.map(|()| count)
    }

    /// Gives each of the stream's events the payload that `change` returns, and removes what was made from the old ones.
    pub(super) async fn rewrite(
        &self,
        conn: &mut Conn,
        stream: &StreamKey,
        mut change: impl FnMut(&Recorded) -> String,
    ) -> Result<Changed> {
        let (mut place, mut changed) = (Place::new(&self.core, None, stream.clone()), Changed::default());
        // Timers and held events first, since they may become stored events meanwhile.
        let mut after = None;
        while stream.is_storable() {
            let (table, rows) = remains::waiting_in(conn, stream, after.as_ref()).await?;
            let Some(last) = rows.last().cloned() else {
                place.after = events::head(conn, None, stream).await?.pruned_sequence;
                break;
            };
            after = Some(last);
            for event in Recorded::open_all(&self.core, conn, None, rows, false).await? {
                changed.count += u64::from(self.store_if_changed(conn, table, &event, change(&event)).await?);
            }
        }
        let mut more = true;
        while more {
            let page;
            (page, more) = place.next_page(conn).await?;
            for event in &page {
                if self.store_if_changed(conn, Table::Events, event, change(event)).await? {
                    let first = changed.sequences.map_or(event.sequence(), |(first, _)| first);
                    changed =
                        Changed { count: changed.count + 1, sequences: Some((first, event.sequence())) };
                }
            }
        }
        if changed.count > 0 {
            keys::destroy_shared(conn, None).await?;
            snapshots::delete(conn, &[stream]).await?;
            let reason = "(the error's text was removed when fields of this stream were blanked)";
            remains::set_reasons(conn, stream, reason).await?;
        }
        Ok(changed)
    }

    /// Records with one `id` are one incident.
    pub(super) async fn record_blanking(&self, conn: &mut Conn, id: &str, message: &str) -> Result<()> {
        let record =
            Report::about(IncidentKind::Blanked, id, crate::text::storable(message), self.core.now());
        Ok(incidents::raise(conn, &record).await.map(drop)?)
    }

    /// Fails if the event would no longer read.
    async fn store_if_changed(
        &self,
        conn: &mut Conn,
        table: Table,
        old: &Recorded,
        payload: String,
    ) -> Result<bool> {
        if payload == old.payload() {
            return Ok(false);
        }
        let row = EventRow { payload, ..old.row().clone() };
        for event in Recorded::open_all(&self.core, conn, None, vec![row], false).await? {
            event.read_as_current().map_err(|error| {
                let cause = if let Error::Normalize(error) = &error {
                    NormalizeError::path(error).to_owned()
                } else {
                    error.to_string()
                };
                Error::InvalidInput(format!(
                    "{} would no longer read ({cause}), so nothing was blanked",
                    describe(&event)
                ))
            })?;
            remains::set_payload(conn, table, event.row()).await?;
        }
        Ok(true)
    }
}

/// The transaction in which a stream is rewritten.
pub(super) async fn begin<'c>(conn: &'c mut Conn, stream: &StreamKey) -> Result<Tx<'c>> {
    remains::overwrite_freed_space(conn).await?;
    Ok(match stream.source() {
        // The inbox must not store a held event that it has read before the change.
        Some(_) => imports::begin(conn, Purpose::Maintenance).await?,
        None => conn.begin(Purpose::Maintenance).await?,
    })
}

pub(super) fn describe(event: &Recorded) -> String {
    match event.sequence() {
        0 => format!("the timer {} of {}", event.id(), event.stream()),
        sequence => format!("sequence {sequence} of {}", event.stream()),
    }
}

/// An event's present name also stands for those that it had before it was renamed.
fn is_named(event: &Recorded, name: &str) -> bool {
    event.name() == name || event.family().is_some_and(|family| family.current.name == name)
}

fn path_of(pointer: &str) -> Result<Vec<String>> {
    let keys = pointer.strip_prefix('/').ok_or_else(|| {
        Error::InvalidInput(format!("{pointer:?} is no JSON pointer; write it as in /guest/name"))
    })?;
    Ok(keys.split('/').map(|key| key.replace("~1", "/").replace("~0", "~")).collect())
}

/// `None` if there is nothing at the path.
fn blank_at(json: &str, path: &[String]) -> Option<String> {
    let Some((step, rest)) = path.split_first() else { return Some(blank(json, MOST_LEVELS)) };
    let mut is_found = false;
    let changed = map_children(json, |key, child| {
        let blanked = (step == "*" || step == key).then(|| blank_at(child, rest)).flatten();
        is_found |= blanked.is_some();
        blanked
    });
    changed.filter(|_| is_found)
}

/// Stored payloads nest less deeply.
const MOST_LEVELS: usize = 128;

fn blank(json: &str, levels: usize) -> String {
    let of_child =
        |key: &str, child: &str| (key != crate::normalize::marked::MARKER).then(|| blank(child, levels - 1));
    match json.trim_start().bytes().next() {
        Some(b'"') => "\"\"".to_owned(),
        Some(b'[') => "[]".to_owned(),
        Some(b't' | b'f') => "false".to_owned(),
        Some(b'{') if json.trim_start()[1..].trim_start().starts_with(&format!("\"{MARKER}\"")) => {
            let Ok(erased) = envelope::replace(json, |one| {
                Ok::<_, std::convert::Infallible>(envelope::Content::Erased.write(&one.subject))
            });
            erased
        }
        Some(b'{') if levels > 0 => map_children(json, of_child).unwrap_or_else(|| "null".to_owned()),
        Some(b'-' | b'0'..=b'9') => "0".to_owned(),
        _ => "null".to_owned(),
    }
}
