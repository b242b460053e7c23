//! Makes sure that no committed event is stranded. `open` does it, and the loop now and then.

use crate::db::incidents::{self, IncidentKind, Report};
use crate::db::{Conn, Purpose, mend};
use crate::runtime::Core;
use crate::{Error, Result};

/// Gives whether there was anything to mend. It writes nothing to a store that is in order.
pub(crate) async fn mend(core: &Core, conn: &mut Conn) -> Result<bool> {
    if !mend::is_needed(conn).await? {
        return Ok(false);
    }
    tracing::warn!("id counters were reset or tables emptied; mending the store");
    mend::log(conn).await?;
    let mut tx = conn.begin(Purpose::Maintenance).await?;
    mend::leftovers(&mut *tx).await?;
    if let Some(restart) = mend::checkpoints(&mut *tx, core.now()).await? {
        let message = format!(
            "subscribers were past the end of the log, whose positions had started again; \
             they now handle the events after position {restart}"
        );
        let report = Report::about(IncidentKind::LogRestarted, &restart.to_string(), message, core.now());
        incidents::raise(&mut *tx, &report).await?;
    }
    tx.commit().await?;
    Ok(true)
}

/// What [`mend`] has to leave, because this role lacks a privilege.
pub(crate) async fn counter_problem(conn: &mut Conn) -> Result<Option<String>> {
    let stuck = mend::stuck_counters(conn).await?.join(", ");
    Ok((!stuck.is_empty()).then(|| {
        format!(
            "the id counter(s) {stuck} are behind ids that were used, so writes would fail with duplicate keys, \
             and this role may not set them; run `eventstore migrate` as their owner, or grant `update` on them"
        )
    }))
}

pub(crate) async fn require_sound_counters(conn: &mut Conn) -> Result<()> {
    counter_problem(conn).await?.map_or(Ok(()), |problem| Err(Error::Storage(problem)))
}
