//! What happened and cannot be undone, such as a producer that lost events.

use std::time::SystemTime;

use serde::Serialize;

use super::{Admin, Finding};
use crate::db::incidents::{self, IncidentKind, Report};
use crate::db::{Conn, Purpose, StreamKey, imports};
use crate::runtime::clock::{from_micros, serialize_time};
use crate::streams::EventId;
use crate::{Error, Result};

/// How many of each kind a status names.
const NAMED: u32 = 10;

/// Something that an operator should know of. It stays in the status until it is acknowledged.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Incident {
    /// Its number.
    pub id: i64,
    /// What kind of thing happened.
    pub kind: IncidentKind,
    /// The stream, if it is about one.
    pub stream: Option<StreamKey>,
    /// The event's sequence in this store, if it is about one.
    pub sequence: Option<i64>,
    /// That event's id.
    pub event_id: Option<EventId>,
    /// What happened, in words.
    pub message: String,
    /// When it was noticed.
    #[serde(serialize_with = "serialize_time")]
    pub noticed_at: SystemTime,
}

impl Admin {
    /// At most `limit` incidents that are not acknowledged, the oldest first.
    pub async fn incidents(&self, limit: u32) -> Result<Vec<Incident>> {
        let describe = |(id, report): (i64, Report)| {
            let is_one_event = matches!(report.kind, IncidentKind::LostByProducer | IncidentKind::OutOfOrder)
                && !report.detail.is_empty();
            Incident {
                id,
                kind: report.kind,
                message: format!("{}{}", headline(report.kind, 1), subject(&report)),
                sequence: is_one_event.then_some(report.sequence),
                event_id: is_one_event.then_some(EventId(report.detail)),
                noticed_at: from_micros(report.noticed_at),
                stream: Some(report.stream).filter(|stream| !stream.stream_type.is_empty()),
            }
        };
        Ok(incidents::open(&mut *self.core.db.acquire().await?, limit)
            .await?
            .into_iter()
            .map(describe)
            .collect())
    }

    /// Takes one incident out of the status, or with `None` all. Gives their number. No event is changed.
    pub async fn acknowledge(&self, id: Option<i64>) -> Result<u64> {
        let mut conn = self.core.db.acquire().await?;
        // The inbox changes the same rows, in another order.
        let mut tx = imports::begin(&mut *conn, Purpose::Maintenance).await?;
        let count = incidents::acknowledge(&mut *tx, id).await?;
        self.finish(tx).await?;
        match id {
            Some(id) if count == 0 => {
                Err(Error::NotFound(format!("there is no open incident {id}; list them for their ids")))
            }
            _ => Ok(count),
        }
    }
}

/// A line for each kind of open incident.
pub(super) async fn summarize(conn: &mut Conn) -> Result<Vec<Finding>> {
    use IncidentKind::{Blanked, LogRestarted, LossyState, PossibleRename, SchemaNotFirst, TurnedAway};
    let mut findings = Vec::new();
    for (count, first) in incidents::summary(conn, NAMED).await? {
        let Some(kind) = first.first().map(|(_, report)| report.kind) else { continue };
        let mut named: Vec<String> = first.iter().map(|(_, report)| subject(report)).collect();
        named.extend((count > i64::from(NAMED)).then(|| format!("and {} more", count - i64::from(NAMED))));
        let line = format!(
            "{}{}. List and acknowledge with `eventstore incidents`",
            headline(kind, count),
            named.join("; ")
        );
        let is_warning = matches!(
            kind,
            SchemaNotFirst | TurnedAway | PossibleRename | LogRestarted | LossyState | Blanked
        );
        findings.push(Finding { is_problem: !is_warning, ..Finding::problem(kind.as_str(), line) });
    }
    Ok(findings)
}

fn headline(kind: IncidentKind, count: i64) -> String {
    match kind {
        IncidentKind::LostByProducer => {
            format!(
                "the producer went back in time, and no longer has {count} event(s) that were imported here: "
            )
        }
        IncidentKind::NeverArrived => {
            "the producer went back in time, and lost events that never arrived here: ".to_owned()
        }
        IncidentKind::OutOfOrder => {
            format!(
                "{count} event(s) had been stranded, and are delivered out of order, after later ones of their streams: "
            )
        }
        _ => String::new(),
    }
}

fn subject(Report { kind, stream, sequence, last_sequence, detail, .. }: &Report) -> String {
    match kind {
        IncidentKind::LostByProducer if detail.is_empty() => {
            format!("sequences {sequence} to {last_sequence} of {stream}, pruned here")
        }
        IncidentKind::LostByProducer | IncidentKind::OutOfOrder => {
            format!("sequence {sequence} of {stream}, id {detail:?}")
        }
        IncidentKind::NeverArrived => {
            format!("some or all of its sequences {sequence} to {last_sequence} of {stream}")
        }
        IncidentKind::TurnedAway => format!(
            "a queue that was full or down turned away events between positions {sequence} and {last_sequence}. \
             Consumers that use this library fetch them by themselves; for others, \
             run `eventstore republish --from {sequence} --to {last_sequence}`"
        ),
        _ => detail.clone(),
    }
}
