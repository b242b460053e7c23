//! The schema guard in a store: `open` refuses a program that could not read what is stored.

use std::collections::BTreeSet;

use crate::db::schemas::{self, SchemaRow};
use crate::db::{Conn, Db, Purpose, migrations};
use crate::registry::{Family, Kind, Registry};
use crate::schema::guard::{self, Finding, Record, Records};
use crate::{Error, Result};

const ACTIVE: &str = "active";
const UNUSED: &str = "unused";
const ACCEPTED: &str = "accepted";

#[derive(Default)]
struct Changes {
    added: Vec<Record>,
    states: Vec<(i64, &'static str)>,
    forgotten: Vec<i64>,
    refused: Vec<String>,
}

/// Records the linked shapes, or refuses if stored data may no longer read.
pub(crate) async fn guard_schemas(db: &Db, registry: &Registry, accepted: &BTreeSet<String>) -> Result<()> {
    let mut conn = db.acquire().await?;
    // A program that has started here before needs no lock and writes nothing.
    let changes = review(&mut *conn, registry, accepted).await?;
    if changes.added.is_empty() && changes.states.is_empty() {
        return Ok(());
    }
    let mut tx = conn.begin(Purpose::Maintenance).await?;
    migrations::lock(&mut *tx).await?;
    let changes = review(&mut *tx, registry, accepted).await?;
    for (id, state) in changes.states {
        schemas::set_schema_state(&mut *tx, id, state).await?;
    }
    for id in changes.forgotten {
        schemas::forget_schema(&mut *tx, id).await?;
    }
    for record in &changes.added {
        schemas::add_schema(&mut *tx, record).await?;
    }
    Ok(tx.commit().await?)
}

/// Refuses as [`guard_schemas`] does, and records nothing.
pub(crate) async fn check_schemas(
    conn: &mut Conn,
    registry: &Registry,
    accepted: &BTreeSet<String>,
) -> Result<()> {
    review(conn, registry, accepted).await.map(drop)
}

struct Stored {
    id: i64,
    state: String,
    record: Record,
}

async fn review(conn: &mut Conn, registry: &Registry, accepted: &BTreeSet<String>) -> Result<Changes> {
    let stored = |SchemaRow { id, kind, name, version, shape, state }| {
        let kind = if kind == Kind::Event.as_str() { Kind::Event } else { Kind::Value };
        Stored { id, state, record: Record { kind, name, version, shape: shape.0 } }
    };
    let rows: Vec<Stored> = schemas::schemas(conn).await?.into_iter().map(stored).collect();
    let mut changes = Changes::default();
    for family in registry.families().iter().filter(|family| !family.current.is_retired) {
        let names: Vec<String> = family.names.iter().map(|name| (*name).to_owned()).collect();
        let (findings, successors) = findings(registry, family, &rows, &mut changes);
        for successor in successors {
            if !schemas::has_events(conn, &names, successor.record.version).await? {
                changes.forgotten.push(successor.id);
            }
        }
        for finding in findings {
            // Values live in the user's own columns, where the store cannot look for them.
            let state = if accepted.contains(&finding.token) {
                ACCEPTED
            } else if family.current.kind() == Kind::Event
                && !schemas::has_events(conn, &names, finding.version).await?
            {
                UNUSED
            } else {
                changes.refused.push(
                    finding
                        .explain(|token| format!("add `.accept_schema_change({token:?})` to the builder.")),
                );
                continue;
            };
            changes.states.extend(finding.records.iter().map(|key| (rows[*key].id, state)));
        }
    }
    if changes.refused.is_empty() {
        Ok(changes)
    } else {
        Err(Error::SchemaChanged { problems: changes.refused })
    }
}

/// Also gives the shapes that replaced one which a rollback has now brought back.
fn findings<'a>(
    registry: &Registry,
    family: &Family,
    rows: &'a [Stored],
    changes: &mut Changes,
) -> (Vec<Finding>, Vec<&'a Stored>) {
    let mut successors = Vec::new();
    let own = || rows.iter().enumerate().filter(|(_, row)| row.record.belongs_to(family));
    let active: Records<'_> =
        own().filter(|(_, row)| row.state == ACTIVE).map(|(key, row)| (key, &row.record)).collect();
    let mut findings = guard::stranded(family, &active);
    for entry in family.types.values() {
        let now = Record::of(entry);
        let same_version = || own().map(|(_, row)| row).filter(|row| row.record.version == now.version);
        match same_version().find(|row| row.record.shape == now.shape) {
            // A rollback. Data of this shape may be written again, so successors that wrote none must be judged again.
            Some(known) if known.state == UNUSED => {
                changes.states.push((known.id, ACTIVE));
                successors.extend(same_version().filter(|row| row.id > known.id));
            }
            // This program has passed before. Shapes that came later do not stop a rolling deploy.
            Some(_) => {}
            None => {
                findings.extend(guard::changed(registry, family, entry, &now.shape, &active));
                changes.added.push(now);
            }
        }
    }
    (findings, successors)
}
