//! How the broker's parts use the database.

use std::time::{Duration, SystemTime};

use crate::runtime::clock;

/// Runs `$work` on a pooled connection of `$part.core`, with a time limit. A macro, because the compiler
/// cannot show that a future which calls an async closure is `Send`.
macro_rules! query {
    ($part:expr, |$conn:ident| $work:expr) => {
        $crate::db::faults::within(2 * $crate::db::DATABASE_TIMEOUT, async {
            let (mut lease, _) = $part.core.db.acquire_guarded().await?;
            let $conn = &mut *lease;
            let found: sqlx::Result<_> = async { $work }.await;
            let found = found?;
            lease.release();
            Ok(found)
        })
    };
}
pub(super) use query;

/// Like `query!`, in one transaction under the importers' lock, which keeps updates of many holes from deadlocking.
macro_rules! as_importer {
    ($part:expr, |$conn:ident| $work:expr) => {
        query!($part, |conn| {
            let purpose = $crate::db::Purpose::Loop { timeout: $crate::db::DATABASE_TIMEOUT };
            let mut tx = $crate::db::imports::begin(conn, purpose).await?;
            let $conn = &mut *tx;
            let done: sqlx::Result<_> = $work;
            let done = done?;
            tx.commit().await.map(|()| done)
        })
    };
}
pub(super) use as_importer;

/// Catching up is paced by real time, since a store's clock may stand still.
pub(super) fn real_time_in(wait: Duration) -> i64 {
    clock::to_micros(SystemTime::now() + wait)
}
