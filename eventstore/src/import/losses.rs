//! Acts on what a producer says it no longer has.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use sqlx::Result;

use super::lineage::Lineage;
use super::{place_held, read_streams, release, release_as_lost};
use crate::db::branches::{self, Loss};
use crate::db::incidents::{self, IncidentKind, Report};
use crate::db::{Conn, StreamKey, events, held, holes};
use crate::runtime::clock::micros;

/// How long a lost event stays held, in case its predecessors are still on their way through another process.
const ORPHAN_DELAY: Duration = Duration::from_secs(10);

/// An event about which the producer disagrees with this store.
pub(crate) struct Correction<'a> {
    pub(crate) stream: StreamKey,
    pub(crate) event_id: &'a str,
    pub(crate) producer_sequence: i64,
    /// `None` if it is held.
    pub(crate) stored_sequence: Option<i64>,
    pub(crate) is_lost: bool,
}

/// The store's clock dates what an operator sees. Real time paces the work, since that clock may stand still.
#[derive(Clone, Copy)]
pub(crate) struct Times {
    pub(crate) now: i64,
    pub(crate) real: i64,
}

/// Records the corrections, and expects each stream to reach its `producer_heads`.
pub(crate) async fn correct(
    conn: &mut Conn,
    corrections: &[Correction<'_>],
    producer_heads: &HashMap<StreamKey, i64>,
    Times { now, real }: Times,
) -> Result<()> {
    let places: Vec<(&StreamKey, i64)> =
        corrections.iter().map(|one| (&one.stream, one.stored_sequence.unwrap_or(0))).collect();
    let mut corrected: BTreeMap<&StreamKey, Vec<Loss>> = BTreeMap::new();
    for (correction, stored_id) in corrections.iter().zip(events::ids_at(conn, &places).await?) {
        let Correction { stream, event_id, producer_sequence: at, stored_sequence, is_lost } = correction;
        match (*stored_sequence, is_lost) {
            (None, true) => drop(held::mark_lost(conn, stream, (*at, *at), Some(event_id), real).await?),
            // This database may itself have gone back since it asked.
            (Some(stored), _) if stored_id.as_deref() == Some(event_id) => {
                let losses = corrected.entry(stream).or_default();
                match is_lost {
                    true => losses.push(Loss { sequences: stored..=stored, recorded_until: i64::MAX }),
                    false => branches::withdraw_loss(conn, stream, stored).await?,
                }
            }
            _ => {}
        }
    }
    for (stream, losses) in &corrected {
        branches::report_lost(conn, stream, losses, now).await?;
    }
    let corrected = Vec::from_iter(corrected.into_keys());
    for (key, mut stream) in read_streams(conn, &corrected).await? {
        stream.follow_survivors(conn, &key, producer_heads.get(&key).copied().unwrap_or(i64::MAX)).await?;
        if stream.has_held {
            let next = stream.lineage.tip() + 1;
            let waiting = held::between(conn, &[(&key, next, next)]).await?;
            let plan = place_held(conn, waiting, Lineage::place, now).await?;
            release(conn, plan, now).await?;
        }
    }
    holes::review(conn, &corrected).await?;
    let heads: Vec<(&StreamKey, i64)> = producer_heads.iter().map(|(stream, head)| (stream, *head)).collect();
    holes::expect(conn, &heads, now, real).await.map(drop)
}

/// The producer has refused to fill the stream's hole, with `reason`, since its stream ends at `end`.
pub(crate) async fn stream_ends(
    conn: &mut Conn,
    key: &StreamKey,
    end: i64,
    reason: &str,
    Times { now, real }: Times,
) -> Result<()> {
    let Some((through, earlier)) = holes::reach(conn, key).await?.filter(|(through, _)| *through > end)
    else {
        return Ok(());
    };
    // The stream may have grown since the answer. News of that clears the reason, so the same answer twice is certain.
    if earlier.as_deref() != Some(reason) {
        return holes::set_reach(conn, key, through, Some(reason)).await;
    }
    let first =
        read_streams(conn, &[key]).await?.get(key).map_or(0, |stream| stream.lineage.tip()).max(end) + 1;
    let arrived = held::mark_lost(conn, key, (first, through), None, real).await?;
    if (arrived as i64) < through - first + 1 {
        let (kind, stream) = (IncidentKind::NeverArrived, key.clone());
        let report = Report {
            kind,
            stream,
            sequence: first,
            last_sequence: through,
            detail: String::new(),
            noticed_at: now,
        };
        incidents::raise(conn, &report).await?;
    }
    holes::set_reach(conn, key, end, None).await?;
    holes::review(conn, &[key]).await
}

/// Stores held events that their producer has lost, along with what they were waiting for. Gives whether there were any.
pub(crate) async fn release_orphans(conn: &mut Conn, Times { now, real }: Times) -> Result<bool> {
    let orphans = held::orphans(conn, real - micros(ORPHAN_DELAY), 500).await?;
    let has_any = !orphans.is_empty();
    release_as_lost(conn, orphans, now).await.map(|()| has_any)
}
