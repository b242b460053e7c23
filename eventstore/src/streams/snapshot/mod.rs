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
use crate::db::snapshots::{self, Found, SnapshotRow};
use crate::db::{Conn, DATABASE_TIMEOUT};
use crate::runtime::Core;
use crate::runtime::saves::Save;
use crate::vault::shared;
use crate::{Aggregate, Result};

const PURPOSE: &str = "snapshot";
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

pub(super) struct Restored<A> {
    pub(super) loaded: Option<Loaded<A>>,
    pub(super) has_personal_data: bool,
    /// Of the shared key, before any event was read.
    pub(super) generation: i64,
}

impl<A> Default for Restored<A> {
    fn default() -> Self {
        Self { loaded: None, has_personal_data: false, generation: 0 }
    }
}

pub(super) async fn restore<A: Aggregate>(
    place: &Place<'_>,
    conn: &mut Conn,
    code: Snapshots<A>,
) -> Result<Restored<A>> {
    let (core, stream) = (place.core, &place.stream);
    let Found { sequence, state, shared_key, generation } =
        snapshots::get(conn, place.schema, stream, code.fingerprint(&core.normalizer)).await?;
    let is_sealed = state.as_deref().is_some_and(shared::is_sealed);
    // After an erasure it does not open, which is as it should be.
    let text = state.and_then(|state| {
        if is_sealed { shared::open(core, shared_key.as_deref(), PURPOSE, &state).ok() } else { Some(state) }
    });
    let state = text.and_then(|text| {
        let unreadable = |_: &String| tracing::warn!(aggregate = code.name, %stream, "a snapshot cannot be read, so the whole stream is folded");
        code.restore(&core.normalizer, &text).inspect_err(unreadable).ok()
    });
    let loaded = state.zip(sequence).map(|(state, sequence)| Loaded { state, sequence });
    Ok(Restored { has_personal_data: is_sealed && loaded.is_some(), loaded, generation })
}

/// `last` is the last event that is folded into `state`. `generation` is what `restore` gave.
pub(super) fn save<A: Aggregate>(
    core: &Core,
    code: &Snapshots<A>,
    state: &A,
    last: &Recorded,
    (has_personal_data, generation): (bool, i64),
) -> Saving {
    let owner = (code.name, code.fingerprint(&core.normalizer));
    let row = |state: String| SnapshotRow {
        stream: last.stream().clone(),
        sequence: last.sequence(),
        event_id: last.row().event_id.clone(),
        state,
    };
    let Some(own) = core.itself.upgrade().filter(|_| core.read_only.get().is_none()) else {
        return Saving(None);
    };
    Saving(core.saves.start((last.stream().clone(), owner.1), |save| {
        let written = code.save(&core.normalizer, state).map(row);
        async move {
            let stored = match written {
                Ok(row) => store(&own, &save, row, owner, has_personal_data, generation).await,
                Err(loss) => in_turn(&save, report(&own, owner, &loss)).await,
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

async fn store(
    core: &Core,
    save: &Save,
    mut row: SnapshotRow,
    owner: (&str, i64),
    has_personal_data: bool,
    generation: i64,
) -> Result<()> {
    if has_personal_data {
        let seal = async {
            shared::seal(core, &mut *core.db.acquire().await?, Some(generation), PURPOSE, &row.state).await
        };
        let Some(sealed) = in_turn(save, seal).await? else { return Ok(()) };
        row.state = sealed;
    }
    let mut pauses = PAUSES.into_iter();
    while !in_turn(save, async {
        Ok(snapshots::put(&mut *core.db.acquire().await?, &row, owner, generation, core.now()).await?)
    })
    .await?
    {
        let Some(pause) = pauses.next() else { break };
        save.pause(pause).await;
    }
    Ok(())
}

async fn report(core: &Core, (name, fingerprint): (&str, i64), loss: &str) -> Result<()> {
    let message = format!(
        "the state of `{name}` does not survive being written and read ({loss}), so it gets no snapshots and each load \
         folds its whole stream. Store every field, or implement `PartialEq` to say which ones matter"
    );
    let report = Report {
        sequence: fingerprint,
        ..Report::about(IncidentKind::LossyState, name, message, core.now())
    };
    incidents::raise(&mut *core.db.acquire().await?, &report).await.map(drop).map_err(Into::into)
}
