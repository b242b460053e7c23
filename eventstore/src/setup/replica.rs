//! Opening a store on a hot standby or a logical replica.

use std::collections::BTreeSet;

use super::{guard, identity};
use crate::Result;
use crate::db::faults::Fault;
use crate::runtime::Core;
use crate::runtime::read_only::ReadOnly;

/// Lets a step of `open` fail on a server that takes no writes. The store may then only read.
/// Each step checks before it writes, so a program that the primary would refuse is refused here too.
pub(crate) fn or_read_only<T>(core: &Core, step: Result<T>) -> Result<Option<T>> {
    match step {
        Err(error) if error.fault() == Some(Fault::ReadOnly) => {
            make_read_only(core, ReadOnly::Unrecorded);
            Ok(None)
        }
        outcome => outcome.map(Some),
    }
}

/// The checks of `open` without its writes, which a logical replica would take.
pub(crate) async fn open_subscribed(
    core: &Core,
    service: Option<&str>,
    renamed_from: Option<&str>,
    accepted: &BTreeSet<String>,
) -> Result<()> {
    let conn = &mut *core.db.acquire().await?;
    if let Some(name) = service {
        identity::check_name(conn, name, renamed_from).await?;
    }
    guard::check_schemas(conn, core.normalizer.registry, accepted).await?;
    make_read_only(core, ReadOnly::Subscribed);
    Ok(())
}

fn make_read_only(core: &Core, reason: ReadOnly) {
    if core.read_only.set(reason).is_ok() {
        tracing::info!("{}", reason.explain());
    }
}
