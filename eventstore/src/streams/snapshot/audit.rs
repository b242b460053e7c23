//! Holding each snapshot against a full fold, for `verify`.

#![allow(missing_docs, reason = "public only for generated code")]

use futures_util::future::BoxFuture;

use super::restore;
use crate::db::{Conn, StreamKey, snapshots};
use crate::runtime::Core;
use crate::streams::Loaded;
use crate::streams::read::Place;
use crate::{Aggregate, Result};

/// How many snapshots were compared, and the first that are wrong: their streams, their sequences, and why.
#[derive(Default)]
pub(crate) struct Findings {
    pub(crate) compared: u64,
    pub(crate) wrong: Vec<(StreamKey, i64, String)>,
}

const LISTED: usize = 1000;

pub struct SnapshotAudit(for<'a> fn(&'a Core, &'a mut Findings) -> BoxFuture<'a, Result<()>>);

inventory::collect!(SnapshotAudit);

impl SnapshotAudit {
    pub const fn of<A: Aggregate + Send + 'static>() -> Self {
        Self(|core, findings| Box::pin(audit::<A>(core, findings)))
    }
}

/// Those that other releases made are left out, since this program never reads them.
pub(crate) async fn audit_all(core: &Core) -> Result<Findings> {
    let mut findings = Findings::default();
    for SnapshotAudit(audit) in Vec::from_iter(inventory::iter::<SnapshotAudit>()) {
        audit(core, &mut findings).await?;
    }
    Ok(findings)
}

async fn audit<A: Aggregate + Send>(core: &Core, findings: &mut Findings) -> Result<()> {
    let Some(fingerprint) = A::snapshots().map(|code| code.fingerprint(&core.normalizer)) else {
        return Ok(());
    };
    let (conn, mut after) = (&mut *core.db.acquire().await?, StreamKey::new("", ""));
    while let Some(row) = snapshots::next(conn, &after, fingerprint).await? {
        after = row.stream;
        let difference = match compare::<A>(Place::new(core, None, after.clone()), conn).await {
            Err(error) if error.fault().is_none() => Some(format!("the stream cannot be folded: {error}")),
            outcome => outcome?,
        };
        findings.compared += 1;
        if let Some(difference) = difference.filter(|_| findings.wrong.len() < LISTED) {
            let name = std::any::type_name::<A>();
            let reason = format!(
                "the snapshot of `{name}` is not what a full fold gives ({difference}); raise its `revision`"
            );
            findings.wrong.push((after.clone(), row.sequence, reason));
        }
    }
    Ok(())
}

async fn compare<A: Aggregate + Send>(mut place: Place<'_>, conn: &mut Conn) -> Result<Option<String>> {
    let Some(code) = A::snapshots() else { return Ok(None) };
    let Some(saved) = restore(&place, conn, code).await?.loaded else { return Ok(None) };
    let (mut folded, mut more) = (Loaded { state: A::default(), sequence: 0 }, true);
    while more && folded.sequence < saved.sequence {
        let events;
        (events, more) = place.next_page(conn).await?;
        events
            .iter()
            .take_while(|event| event.sequence() <= saved.sequence)
            .try_for_each(|event| folded.advance(event))?;
    }
    Ok(A::snapshots().and_then(|code| code.difference(&place.core.normalizer, &folded.state, &saved.state)))
}
