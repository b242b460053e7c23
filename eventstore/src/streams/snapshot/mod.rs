//! Reading and saving snapshots.
//!
//! One is saved beside the load, on a connection of its own and only once its last event is committed. So a
//! load writes nothing in the caller's transaction, waits for no lock, and works on a replica.

#[cfg(feature = "cli")]
pub(crate) mod audit;

use std::time::Duration;

use tokio::task::JoinHandle;

use super::read::Place;
use super::{Loaded, Recorded};
use crate::aggregate::snapshots::Snapshots;
use crate::db::faults::{Fault, within};
use crate::db::incidents::{self, IncidentKind, Report};
use crate::db::snapshots::{self, SnapshotRow};
use crate::db::{Conn, DATABASE_TIMEOUT, Db};
use crate::runtime::Core;
use crate::runtime::saves::Save;
use crate::{Aggregate, Result};

/// Between the tries, for a last event whose transaction is still open.
const PAUSES: [Duration; 3] = [Duration::from_millis(20), Duration::from_millis(300), Duration::from_secs(2)];

#[derive(Default)]
pub(crate) struct Saving(Option<JoinHandle<()>>);

impl Saving {
    /// So that the next load usually finds it. The caller may hold the very lock that the saving needs.
    pub(crate) async fn wait_briefly(self) {
        if let Some(task) = self.0 {
            drop(tokio::time::timeout(Duration::from_millis(200), task).await);
        }
    }
}

pub(super) async fn restore<A: Aggregate>(
    place: &Place<'_>,
    conn: &mut Conn,
    code: Snapshots<A>,
) -> Result<Option<Loaded<A>>> {
    let normalizer = &place.core.normalizer;
    let Some(row) = snapshots::get(conn, place.schema, &place.stream, code.fingerprint(normalizer)).await?
    else {
        return Ok(None);
    };
    let state = code.restore(normalizer, &row.state);
    if state.is_err() {
        tracing::warn!(aggregate = code.name, stream = %row.stream, "a snapshot cannot be read, so the whole stream is folded");
    }
    Ok(state.ok().map(|state| Loaded { state, sequence: row.sequence }))
}

/// `last` is the last event that is folded into `state`.
pub(super) fn save<A: Aggregate>(core: &Core, code: &Snapshots<A>, state: &A, last: &Recorded) -> Saving {
    let (owner, now, db) = ((code.name, code.fingerprint(&core.normalizer)), core.now(), core.db.clone());
    let row = |state: String| SnapshotRow {
        stream: last.stream().clone(),
        sequence: last.sequence(),
        event_id: last.row().event_id.clone(),
        state,
    };
    Saving(core.saves.start((last.stream().clone(), owner.1), |save| {
        let written = code.save(&core.normalizer, state).map(row);
        async move {
            let stored = match written {
                Ok(row) => store(&db, &save, &row, owner, now).await,
                Err(loss) => in_turn(&save, report(&db, owner, &loss, now)).await,
            };
            if let Err(error) = stored && !matches!(error.fault(), Some(Fault::ReadOnly | Fault::Denied)) {
                tracing::warn!(aggregate = owner.0, %error, "a snapshot was not saved; a later load will try again");
            }
        }
    }))
}

async fn in_turn<T>(save: &Save, work: impl Future<Output = Result<T>>) -> Result<T> {
    let _turn = save.turn.lock().await;
    within(DATABASE_TIMEOUT, work).await
}

async fn store(db: &Db, save: &Save, row: &SnapshotRow, owner: (&str, i64), now: i64) -> Result<()> {
    let mut pauses = PAUSES.into_iter();
    while !in_turn(save, async { Ok(snapshots::put(&mut *db.acquire().await?, row, owner, now).await?) })
        .await?
    {
        let Some(pause) = pauses.next() else { break };
        save.pause(pause).await;
    }
    Ok(())
}

async fn report(db: &Db, (name, fingerprint): (&str, i64), loss: &str, now: i64) -> Result<()> {
    let message = format!(
        "the state of `{name}` does not survive being written and read ({loss}), so it gets no snapshots and each load \
         folds its whole stream. Store every field, or implement `PartialEq` to say which ones matter"
    );
    let report =
        Report { sequence: fingerprint, ..Report::about(IncidentKind::LossyState, name, message, now) };
    incidents::raise(&mut *db.acquire().await?, &report).await.map(drop).map_err(Into::into)
}
