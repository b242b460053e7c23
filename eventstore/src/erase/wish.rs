//! An old wish to be forgotten must not erase what the person has told since they came back.

use crate::Result;
use crate::db::keys::{self, Subject};
use crate::db::{Conn, Schema, StreamKey, events};
use crate::personal::erased::ERASURES;
use crate::personal::key_id;
use crate::streams::Recorded;
use crate::streams::trace_context::CAUSATION_ID;

/// The events whose handler erases a subject.
#[derive(Clone, Copy)]
pub(crate) struct Wish<'a> {
    pub(crate) events: &'a [Recorded],
    pub(crate) is_replayed: bool,
}

impl Wish<'_> {
    /// Whether the key is from a readmission that came after this wish was fulfilled.
    pub(super) async fn spares(
        self,
        conn: &mut Conn,
        schema: Option<&Schema>,
        key: &Subject,
    ) -> Result<bool> {
        let (subject, Some(readmitted_at)) = key_id::parse(&key.id) else { return Ok(false) };
        // Any event of a batch may be the wish.
        let times = self.events.iter().map(|event| event.row().recorded_at);
        let wished_at: Option<i64> = if self.is_replayed { times.min() } else { times.max() };
        // Whole milliseconds, since the last digits also tell apart readmissions at one time.
        if wished_at.is_none_or(|time| readmitted_at / 1000 <= time / 1000) {
            return Ok(false);
        }
        if self.is_replayed {
            return Ok(true);
        }
        // A handler that is behind may have readmitted the subject after the wish was recorded. So the times
        // count only if this wish has led to an erasure before, or if no handler has erased the subject.
        let (first, mut causes): (Subject, Vec<String>) = (Subject::new("", subject), Vec::new());
        let later = keys::readmissions(conn, schema, &first).await?.into_iter().map(|row| row.subject);
        for key in later.chain([first]) {
            let erasure = events::read(conn, schema, &StreamKey::new(ERASURES, key.id), 0, 1, 1).await?;
            causes.extend(
                erasure.rows.into_iter().filter_map(|(mut row, ())| row.metadata.0.remove(CAUSATION_ID)),
            );
        }
        Ok(causes.is_empty() || self.events.iter().any(|event| causes.contains(&event.row().event_id)))
    }
}
