//! Blanking fields that were stored in the clear. Nothing else ever changes a stored event.

use std::collections::BTreeMap;

use serde_json::value::{RawValue, to_raw_value};

use super::Admin;
use super::privacy::drop_old_pages;
use crate::db::events::{self, EventRow};
use crate::db::incidents::{self, IncidentKind, Report};
use crate::db::{Conn, Purpose, StreamKey, keys, remains, snapshots};
use crate::normalize::NormalizeError;
use crate::personal::envelope::{self, MARKER};
use crate::streams::Recorded;
use crate::streams::read::Place;
use crate::{Error, Result};

impl Admin {
    /// Empties fields in a stream's stored events, for good, and gives how many events changed. It is recorded as an incident.
    ///
    /// A field is a JSON pointer into the stored payload, such as `/guest/name`, in which `*` stands for every item or key.
    /// Text becomes empty, a number 0, a list empty and a flag false. With `event_name`, only those events change.
    /// Nothing changes if this program could then no longer read one of them.
    pub async fn blank(&self, stream: &StreamKey, event_name: Option<&str>, fields: &[&str]) -> Result<u64> {
        let paths: Vec<Vec<String>> = fields.iter().map(|field| path_of(field)).collect::<Result<_>>()?;
        let mut conn = self.core.db.acquire().await?;
        remains::overwrite_freed_space(&mut *conn).await?;
        let mut tx = conn.begin(Purpose::Maintenance).await?;
        let mut place = Place::new(&self.core, None, stream.clone());
        place.after = if stream.is_storable() {
            events::head(&mut *tx, None, stream).await?.pruned_sequence
        } else {
            0
        };
        let (mut found, mut changed, mut more) = (vec![false; paths.len()], Vec::new(), true);
        while more {
            let page;
            (page, more) = place.next_page(&mut *tx).await?;
            for event in page.iter().filter(|event| event_name.is_none_or(|name| name == event.name())) {
                let mut payload = event.payload().to_owned();
                for (path, is_found) in paths.iter().zip(&mut found) {
                    if let Some(blanked) = blank_at(&payload, path) {
                        (payload, *is_found) = (blanked, true);
                    }
                }
                if payload != event.payload() {
                    self.store_if_readable(&mut *tx, EventRow { payload, ..event.row().clone() }).await?;
                    changed.push(event.sequence());
                }
            }
        }
        if let Some((field, _)) = fields.iter().zip(found).find(|(_, is_found)| !is_found) {
            return Err(Error::NotFound(format!(
                "no such event of {stream} has the field {field:?}; `eventstore show` prints what is stored"
            )));
        }
        let (Some(&first), Some(&last)) = (changed.first(), changed.last()) else { return Ok(0) };
        keys::destroy_shared(&mut *tx, None).await?;
        snapshots::delete(&mut *tx, &[stream]).await?;
        remains::set_reasons(
            &mut *tx,
            stream,
            "(the error's text was removed when fields of this stream were blanked)",
        )
        .await?;
        let message = format!(
            "{} were blanked in {} event(s) of {stream}, between sequences {first} and {last}",
            fields.join(" and "),
            changed.len()
        );
        let record = Report::about(
            IncidentKind::Blanked,
            &uuid::Uuid::now_v7().to_string(),
            crate::text::storable(&message),
            self.core.now(),
        );
        incidents::raise(&mut *tx, &record).await?;
        tx.commit().await?;
        drop_old_pages(&mut *conn).await.map(|()| changed.len() as u64)
    }

    async fn store_if_readable(&self, conn: &mut Conn, row: EventRow) -> Result<()> {
        for event in Recorded::open_all(&self.core, conn, None, vec![row], false).await? {
            event.read_as_current().map_err(|error| {
                let cause = if let Error::Normalize(error) = &error {
                    NormalizeError::path(error).to_owned()
                } else {
                    error.to_string()
                };
                Error::InvalidInput(format!(
                    "sequence {} of {} would no longer read ({cause}), so nothing was blanked",
                    event.sequence(),
                    event.stream()
                ))
            })?;
            remains::set_payload(conn, event.stream(), event.sequence(), event.payload()).await?;
        }
        Ok(())
    }
}

fn path_of(pointer: &str) -> Result<Vec<String>> {
    let keys = pointer.strip_prefix('/').ok_or_else(|| {
        Error::InvalidInput(format!("{pointer:?} is no JSON pointer; write it as in /guest/name"))
    })?;
    Ok(keys.split('/').map(|key| key.replace("~1", "/").replace("~0", "~")).collect())
}

/// `None` if there is nothing at the path. Raw values keep the numbers exact.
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

/// Replaces the items or values for which `change` gives something. It keeps the text if none changes.
fn map_children(json: &str, mut change: impl FnMut(&str, &str) -> Option<String>) -> Option<String> {
    let mut has_changed = false;
    let mut visit = |key: &str, child: &mut Box<RawValue>| {
        if let Some(new) = change(key, child.get())
            .filter(|new| new != child.get())
            .and_then(|new| RawValue::from_string(new).ok())
        {
            (*child, has_changed) = (new, true);
        }
    };
    let written = if let Ok(mut items) = serde_json::from_str::<Vec<Box<RawValue>>>(json) {
        items.iter_mut().enumerate().for_each(|(index, item)| visit(&index.to_string(), item));
        to_raw_value(&items)
    } else {
        let mut entries: BTreeMap<String, Box<RawValue>> = serde_json::from_str(json).ok()?;
        entries.iter_mut().for_each(|(key, value)| visit(key, value));
        to_raw_value(&entries)
    };
    Some(if has_changed { written.ok()?.get().to_owned() } else { json.to_owned() })
}
