//! The schema guard in a store: `open` refuses a program that could not read what is stored.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::db::schemas::{self, SchemaRow};
use crate::db::{Conn, Db, Purpose, migrations};
use crate::normalize::constraints::refuse_misplaced;
use crate::registry::{Family, Kind, Registry};
use crate::schema::guard::{self, Finding, Record, Records};
use crate::schema::refined;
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
    refuse_misplaced(registry)?;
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
        // Older programs look for their own record of a shape, so a refined one is stored beside that.
        let plain = refined::plain(&now.shape);
        let is_own = |row: &&Stored| row.record.shape == now.shape || row.record.shape == plain;
        let is_told_apart = same_version()
            .any(|row| refined::is_refined(&row.record.shape) && refined::plain(&row.record.shape) == plain);
        // Shapes that came later do not stop a program that has passed before, so a rolling deploy works.
        let has_passed = same_version()
            .any(|row| row.record.shape == now.shape || (row.record.shape == plain && !is_told_apart));
        if has_passed {
            // A rollback. Data of this shape may be written again, so successors that wrote none must be judged again.
            let unused = Vec::from_iter(same_version().filter(is_own).filter(|row| row.state == UNUSED));
            changes.states.extend(unused.iter().map(|row| (row.id, ACTIVE)));
            let is_later = |row: &&Stored| unused.first().is_some_and(|first| row.id > first.id);
            successors.extend(same_version().filter(|row| is_later(row) && !is_own(row)));
        } else {
            findings.extend(guard::changed(registry, family, entry, &now.shape, &active));
        }
        // A shape that a token has given up must not come back as a new record.
        if !has_passed || same_version().filter(is_own).any(|row| row.state != ACCEPTED) {
            let shapes =
                [Some(&plain), Some(&now.shape).filter(|shape| **shape != plain)].into_iter().flatten();
            // Under a new name it is recorded again, for the day when the alias goes.
            let is_new = |shape: &&Value| {
                !same_version().any(|row| row.record.name == now.name && row.record.shape == **shape)
            };
            changes
                .added
                .extend(shapes.filter(is_new).map(|shape| Record { shape: shape.clone(), ..now.clone() }));
        }
    }
    (findings, successors)
}
