//! All that is held about a subject.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::Serialize;
use serde_json::Value;

use super::Admin;
use crate::db::StreamKey;
use crate::db::remains::{self, Scan, Table};
use crate::normalize::json_text::parse_exact;
use crate::normalize::wrapping::Wrapping;
use crate::personal::envelope::{self, Content, Envelope};
use crate::personal::key_id::subject_of;
use crate::runtime::clock::rfc3339;
use crate::streams::clear_text::ClearText;
use crate::streams::{Recorded, limits};
use crate::vault::subjects_in;
use crate::{Error, Result};

/// Where a store keeps something.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum HeldIn {
    /// A stored event.
    Event,
    /// An event that waits for its time.
    Timer,
    /// An imported event that waits for its predecessors.
    Held,
    /// A quarantined message, which is only pointed to.
    Quarantine,
}

/// One thing that has personal values of a subject.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct HeldAbout {
    /// What it is.
    pub place: HeldIn,
    /// The id of the event or of the quarantined message.
    pub id: Option<String>,
    /// The event's stream.
    pub stream: Option<StreamKey>,
    /// The event's name.
    pub name: Option<String>,
    /// When a stored event was appended, as RFC 3339.
    pub recorded_at: Option<String>,
    /// The payload as it was stored, with this subject's values in the clear, and those of others left out.
    /// If an upcaster makes those values, it is what the upcaster gives, and a list if that splits the event.
    pub payload: Value,
    /// JSON pointers to the stored fields that have this subject's data in the clear, for an upcaster to wrap.
    /// An erasure leaves them stored, and [`Admin::blank_erased`] then empties them.
    pub clear_fields: Vec<String>,
}

impl Admin {
    /// Everything with personal values of this subject, from this service or another. It reads the whole log.
    pub async fn held_about(&self, subject: &str) -> Result<Vec<HeldAbout>> {
        limits::check_id("subject", subject).map_err(Error::InvalidInput)?;
        let (conn, quoted) = (&mut *self.core.db.acquire().await?, serde_json::json!(subject).to_string());
        // Without its closing quote, it also finds the ids of the subject's later keys.
        let (text, wrapping) = (&quoted[..quoted.len() - 1], Wrapping::linked());
        let (names, mut all) = (wrapping.names(), Vec::new());
        let mut scan = Scan::new(Some(text), &names);
        while let Some((table, mut rows)) = scan.next(conn).await? {
            rows.retain(|row| {
                wrapping.may_wrap(&row.name, row.version) || has_value_of(subject, &row.payload)
            });
            for event in Recorded::open_all(&self.core, conn, None, rows, false).await? {
                all.extend(held_in(table, &event, subject)?);
            }
        }
        let mut after = 0;
        while let Some((id, body)) = remains::next_quarantined(conn, after, text).await? {
            after = id;
            if has_value_of(subject, &String::from_utf8_lossy(&body)) {
                all.push(HeldAbout {
                    place: HeldIn::Quarantine,
                    id: Some(id.to_string()),
                    stream: None,
                    name: None,
                    recorded_at: None,
                    payload: Value::Null,
                    clear_fields: Vec::new(),
                });
            }
        }
        Ok(all)
    }
}

fn is_key_of(subject: &str, key_id: &str) -> bool {
    key_id == subject || subject_of(key_id) == subject
}

fn has_value_of(subject: &str, text: &str) -> bool {
    subjects_in(text).iter().any(|key_id| is_key_of(subject, key_id))
}

/// `None` if the event has nothing of the subject's, or no longer has.
fn held_in(table: Table, event: &Recorded, subject: &str) -> Result<Option<HeldAbout>> {
    let is_encrypted =
        has_value_of(subject, event.payload()) && has_value_of(subject, event.clear_payload()?);
    let is_shown =
        event.wrapped().is_some_and(|wrapped| wrapped.shown.iter().any(|key_id| is_key_of(subject, key_id)));
    let mut clear_fields = Vec::new();
    if is_shown || event.wrapped().is_some_and(|wrapped| wrapped.erased.contains(subject)) {
        clear_fields = ClearText::of(event, &Arc::new(BTreeSet::from([subject.to_owned()]))).fields();
    }
    if !is_encrypted && !is_shown && clear_fields.is_empty() {
        return Ok(None);
    }
    let opened = event.clear_payload()?;
    let upcast = (!is_encrypted || !clear_fields.is_empty())
        .then(|| event.upcast_to_json(opened, &Arc::default()))
        .flatten();
    let payload = match upcast.as_deref() {
        None => opened.to_owned(),
        Some([only]) => only.clone(),
        Some(parts) => format!("[{}]", parts.join(",")),
    };
    let is_stored = table == Table::Events;
    Ok(Some(HeldAbout {
        place: match table {
            Table::Timers => HeldIn::Timer,
            Table::Held => HeldIn::Held,
            Table::Events => HeldIn::Event,
        },
        id: is_stored.then(|| event.id().into()),
        stream: Some(event.stream().clone()),
        name: Some(event.name().to_owned()),
        recorded_at: is_stored.then(|| rfc3339(event.recorded_at()).to_string()),
        payload: parse_exact(&only_of(subject, &payload))
            .map_err(|_| Error::Storage(format!("a payload in {} is not JSON", event.stream())))?,
        clear_fields,
    }))
}

/// Of another subject's value, only what is this subject's inside it is kept.
fn only_of(subject: &str, opened: &str) -> String {
    let keep = |Envelope { subject: owner, content, .. }: &Envelope<'_>| {
        Ok::<_, std::convert::Infallible>(match content {
            Content::Clear(value) if is_key_of(subject, owner) => {
                Content::Clear(&only_of(subject, value)).write(owner)
            }
            Content::Clear(value) => format!(
                "\"{}\":{{\"hidden\":true,\"inside\":[{}]}}",
                envelope::MARKER,
                own_values(subject, value).join(",")
            ),
            _ => format!("\"{}\":{{\"erased\":true}}", envelope::MARKER),
        })
    };
    let Ok(kept) = envelope::replace(opened, keep);
    kept
}

fn own_values(subject: &str, text: &str) -> Vec<String> {
    let own = |Envelope { subject: owner, content, .. }| match content {
        Content::Clear(value) if is_key_of(subject, &owner) => vec![only_of(subject, value)],
        Content::Clear(value) => own_values(subject, value),
        _ => Vec::new(),
    };
    envelope::find(text).flatten().flat_map(own).collect()
}
