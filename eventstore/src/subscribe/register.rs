//! What a starting loop writes about its subscribers.

use super::subscription::Subscription;
use crate::Result;
use crate::db::lanes::{self, Lane};
use crate::db::{Purpose, log, stalls, subscribers};
use crate::store::Core;

/// Creates the subscriber's lanes, or deals its progress out anew if their number has changed.
/// Running workers follow the stored lanes, so the process that started last decides.
pub(super) async fn register(core: &Core, subscription: &Subscription) -> Result<()> {
    let Subscription { name, interest, from_now, policy, .. } = subscription;
    let (mut conn, _) = core.db.acquire_guarded().await?;
    let start = if *from_now { log::catch_up(&mut *conn).await? } else { 0 };

    let mut tx = conn.begin(Purpose::Loop { patience: super::worker::DATABASE_PATIENCE }).await?;
    subscribers::register(&mut *tx, name, interest, core.now()).await?;
    if lanes::of(&mut *tx, name).await?.len() != policy.lanes as usize {
        let mut old = lanes::lock_all(&mut *tx, name).await?;
        if old.is_empty() {
            old.push(Lane::starting_at(start));
        }
        lanes::replace(&mut *tx, name, &Lane::redeal(&old, policy.lanes)).await?;
    }
    stalls::wake_upgrades(&mut *tx, name).await?;
    tx.commit().await?;
    conn.release();
    Ok(())
}
