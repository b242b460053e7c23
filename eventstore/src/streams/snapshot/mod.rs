//! Reading and saving snapshots.
//!
//! One is saved beside the load, on a connection of its own and only once its last event is committed. So a
//! load writes nothing in the caller's transaction, waits for no lock, and works on a replica.

#[cfg(feature = "cli")]
pub(crate) mod audit;
mod subjects;

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::task::JoinHandle;

pub(super) use self::subjects::{Folded, Origin};
use self::subjects::{PURPOSE, folds_wrapped_values, hash_of, open_spare, protect};
use super::Loaded;
use super::read::Place;
use crate::aggregate::snapshots::Snapshots;
use crate::db::faults::{Fault, within};
use crate::db::incidents::{self, IncidentKind, Report};
use crate::db::snapshots::{self, Found, SnapshotRow};
use crate::db::{Conn, DATABASE_TIMEOUT};
use crate::runtime::Core;
use crate::runtime::saves::Save;
use crate::vault::shared;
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

pub(super) struct Restored<A> {
    pub(super) loaded: Option<Loaded<A>>,
    pub(super) folded: Folded,
    /// The id of its last event, if it was read from its spare copy and should be saved again.
    pub(super) to_renew: Option<String>,
    pub(super) may_save: bool,
}

impl<A> Default for Restored<A> {
    fn default() -> Self {
        let folded =
            Folded { origin: Origin::Known(BTreeSet::new()), subjects: BTreeSet::new(), generation: 0 };
        Self { loaded: None, folded, to_renew: None, may_save: true }
    }
}

pub(super) async fn restore<A: Aggregate>(
    place: &Place<'_>,
    conn: &mut Conn,
    code: Snapshots<A>,
) -> Result<Restored<A>> {
    let (core, stream, fingerprint) = (place.core, &place.stream, code.fingerprint(&place.core.normalizer));
    let Found { sequence, state, state_hash, shared_key, generation, is_erasing } =
        snapshots::get(conn, place.schema, stream, fingerprint).await?;
    let mut nothing = Restored { may_save: !is_erasing, ..Restored::default() };
    nothing.folded.generation = generation;
    let Some((sequence, stored)) = sequence.zip(state) else { return Ok(nothing) };

    let is_sealed = shared::is_sealed(&stored);
    let mut origin = match state_hash.filter(|hash| *hash == hash_of(&stored)) {
        Some(hash) if is_sealed => Origin::Listed(hash),
        Some(_) => Origin::Known(BTreeSet::new()),
        None if folds_wrapped_values::<A>(core.normalizer.registry) => match generation {
            0 => Origin::Unknown { is_sealed },
            // Someone has been erased, whose wrapped values it may show.
            _ => return Ok(nothing),
        },
        None if is_sealed => Origin::Unknown { is_sealed },
        None => Origin::Known(BTreeSet::new()),
    };
    let mut text = if is_sealed {
        shared::open(core, shared_key.as_deref(), PURPOSE, &stored).ok()
    } else {
        Some(stored)
    };
    let mut to_renew = None;
    if let (None, Origin::Listed(hash)) = (&text, &origin)
        && let Some(spare) = open_spare(place, conn, fingerprint, *hash).await?
    {
        (text, origin, to_renew) = (Some(spare.state), Origin::Known(spare.subjects), Some(spare.event_id));
    }
    let state = text.and_then(|text| {
        let unreadable = |_: &String| tracing::warn!(aggregate = code.name, %stream, "a snapshot cannot be read, so the whole stream is folded");
        code.restore(&core.normalizer, &text).inspect_err(unreadable).ok()
    });
    let Some(state) = state else { return Ok(nothing) };
    let folded = Folded { origin, ..nothing.folded };
    Ok(Restored { loaded: Some(Loaded { state, sequence }), folded, to_renew, may_save: !is_erasing })
}

/// `event_id` is of the last event that is folded into the state.
pub(super) fn save<A: Aggregate>(
    place: &Place<'_>,
    code: &Snapshots<A>,
    loaded: &Loaded<A>,
    event_id: String,
    folded: Folded,
) -> Saving {
    let (core, stream) = (place.core, &place.stream);
    let owner = (code.name, code.fingerprint(&core.normalizer));
    let row =
        |state: String| SnapshotRow { stream: stream.clone(), sequence: loaded.sequence, event_id, state };
    let Some(own) = core.itself.upgrade().filter(|_| core.read_only.get().is_none()) else {
        return Saving(None);
    };
    Saving(core.saves.start((stream.clone(), owner.1), |save| {
        let written = code.save(&core.normalizer, &loaded.state).map(row);
        async move {
            let stored = match written {
                Ok(row) => store(&own, &save, row, owner, &folded).await,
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
    folded: &Folded,
) -> Result<()> {
    let protecting = protect(core, (&row.stream, owner.1), &row.state, folded);
    let Some((state, provenance)) = in_turn(save, protecting).await? else { return Ok(()) };
    row.state = state;
    let mut pauses = PAUSES.into_iter();
    while !in_turn(save, async {
        let conn = &mut *core.db.acquire().await?;
        Ok(snapshots::put(conn, (&row, &provenance), owner, folded.generation, core.now()).await?)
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
