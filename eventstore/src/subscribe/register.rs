//! What a starting loop writes about its subscribers.

use super::subscription::Subscription;
use crate::Result;
use crate::db::lanes::{self, Lane};
use crate::db::names::{self, Names};
use crate::db::{Conn, Purpose, log, replays, subscribers, waiting};
use crate::runtime::Core;

/// Creates the subscriber's lanes, or deals its progress out anew if their number has changed.
/// Running workers follow the stored lanes, so the process that started last decides.
/// Gives the name that the subscriber is stored under.
pub(super) async fn register(core: &Core, subscription: &Subscription) -> Result<String> {
    let Subscription { name, interest, from_now, policy, .. } = subscription;
    let (mut conn, _) = core.db.acquire_guarded().await?;
    let head = if *from_now { log::sequence_all(&mut *conn).await? } else { 0 };
    let name = &Names::load(&mut *conn).await?.key_of(name).to_owned();

    let mut tx = conn.begin(Purpose::Loop { timeout: crate::db::DATABASE_TIMEOUT }).await?;
    subscribers::register(&mut *tx, name, interest, core.now()).await?;
    if lanes::of(&mut *tx, name).await?.len() != policy.lanes as usize {
        let mut old = lanes::lock_all(&mut *tx, name).await?;
        if old.is_empty() {
            let start = if *from_now { names::start(&mut *tx, name, head, core.now()).await? } else { 0 };
            old.push(Lane::starting_at(start));
        }
        redeal(&mut *tx, name, &old, policy.lanes).await?;
    }
    waiting::wake_upgrades(&mut *tx, name).await?;
    tx.commit().await?;
    conn.release();
    Ok(name.clone())
}

/// `old` are all the subscriber's lanes, locked.
pub(super) async fn redeal(conn: &mut Conn, key: &str, old: &[Lane], lanes: u32) -> Result<()> {
    replays::keep_by_slot(conn, key, old).await?;
    Ok(lanes::replace(conn, key, &Lane::redeal(old, lanes)).await?)
}
