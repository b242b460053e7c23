//! What a status says about the database server: replication, and id counters.

use super::Finding;
use crate::Result;
use crate::db::{Conn, replication};
use crate::runtime::Core;
use crate::setup::mend;

pub(super) async fn findings(core: &Core, conn: &mut Conn) -> Result<Vec<Finding>> {
    let mut findings = Vec::new();
    if replication::is_subscribed(conn).await? {
        let message = "logical replication fills these tables, so programs only read them; \
                       run `drop subscription` before you start the service here";
        findings.push(Finding { is_problem: false, ..Finding::problem("subscribed", message) });
    }
    if let Some(reason) = core.read_only.get()
        && replication::takes_writes(conn).await?
    {
        let message = format!("the database is no longer a replica, but {}", reason.explain());
        findings.push(Finding::problem("opened_on_replica", message));
    }
    let counters = mend::counter_problem(conn).await?;
    findings.extend(counters.map(|message| Finding::problem("counter_behind", message)));
    Ok(findings)
}
