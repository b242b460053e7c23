//! All that is held about a subject.

use serde::Serialize;
use serde_json::Value;

use super::Admin;
use crate::db::events::EventRow;
use crate::db::{StreamKey, log, remains};
use crate::normalize::json_text::parse_exact;
use crate::personal::envelope::{self, Content, Envelope};
use crate::runtime::clock::rfc3339;
use crate::streams::{Recorded, limits};
use crate::vault::subjects_in;
use crate::{Error, Result};

/// How many positions one query looks through.
const SCAN: i64 = 50_000;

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
    pub payload: Value,
}

impl Admin {
    /// Everything with personal values of this subject, from this service or another. It reads the whole log.
    pub async fn held_about(&self, subject: &str) -> Result<Vec<HeldAbout>> {
        limits::check_id("subject", subject).map_err(Error::InvalidInput)?;
        let (conn, text) = (&mut *self.core.db.acquire().await?, serde_json::json!(subject).to_string());
        let mut rows: Vec<(HeldIn, EventRow)> = Vec::new();
        // These first, since they may become events meanwhile.
        for (place, stream, name, payload) in remains::others_with(conn, &text).await? {
            rows.push((
                if place == "timer" { HeldIn::Timer } else { HeldIn::Held },
                EventRow::unstored(stream, &name, 1, payload),
            ));
        }
        let (mut after, head) = (0, log::sequence_all(conn).await?);
        while after < head {
            let through = head.min(after + SCAN);
            let page = remains::events_with(conn, &text, after, through, 1000).await?;
            after = page
                .rows
                .last()
                .and_then(|(last, ())| last.position)
                .filter(|_| page.more)
                .unwrap_or(through);
            rows.extend(page.rows.into_iter().map(|(row, ())| (HeldIn::Event, row)));
        }
        let (places, rows): (Vec<HeldIn>, Vec<EventRow>) =
            rows.into_iter().filter(|(_, row)| subjects_in(&row.payload).contains(subject)).unzip();

        let mut all = Vec::new();
        for (place, event) in
            places.into_iter().zip(Recorded::open_all(&self.core, conn, None, rows, false).await?)
        {
            let (is_stored, opened) = (place == HeldIn::Event, event.clear_payload()?);
            if subjects_in(opened).contains(subject) {
                all.push(HeldAbout {
                    place,
                    id: is_stored.then(|| event.id().into()),
                    stream: Some(event.stream().clone()),
                    name: Some(event.name().to_owned()),
                    recorded_at: is_stored.then(|| rfc3339(event.recorded_at()).to_string()),
                    payload: parse_exact(&only_of(subject, opened)).map_err(|_| {
                        Error::Storage(format!("a payload in {} is not JSON", event.stream()))
                    })?,
                });
            }
        }
        let mut after = 0;
        while let Some((id, body)) = remains::next_quarantined(conn, after, &text).await? {
            after = id;
            if subjects_in(&String::from_utf8_lossy(&body)).contains(subject) {
                all.push(HeldAbout {
                    place: HeldIn::Quarantine,
                    id: Some(id.to_string()),
                    stream: None,
                    name: None,
                    recorded_at: None,
                    payload: Value::Null,
                });
            }
        }
        Ok(all)
    }
}

/// Of another subject's value, only what is this subject's inside it is kept.
fn only_of(subject: &str, opened: &str) -> String {
    let keep = |Envelope { subject: owner, content, .. }: &Envelope<'_>| {
        Ok::<_, std::convert::Infallible>(match content {
            Content::Clear(value) if owner == subject => {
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
        Content::Clear(value) if owner == subject => vec![only_of(subject, value)],
        Content::Clear(value) => own_values(subject, value),
        _ => Vec::new(),
    };
    envelope::find(text).flatten().flat_map(own).collect()
}
