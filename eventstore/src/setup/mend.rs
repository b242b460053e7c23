//! Makes sure that no committed event is stranded. `open` does it, and the loop now and then.

use crate::Result;
use crate::db::incidents::{self, IncidentKind, Report};
use crate::db::{Conn, Purpose, mend};
use crate::runtime::Core;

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
