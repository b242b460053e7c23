//! Giving back the disk space that a long reader has made the database take.

use std::time::Duration;

use tokio::task::JoinSet;

use crate::db::Db;

const SHRINK_EVERY: Duration = Duration::from_secs(5);

/// Only disk space is at stake, so a failure is no more than a warning.
pub(crate) async fn shrink(db: &Db) {
    if let Err(error) = db.shrink_files().await {
        tracing::warn!(%error, "the write-ahead log was not truncated");
    }
}

/// Goes on until the set is dropped.
pub(crate) fn keep_shrinking(db: Db) -> JoinSet<()> {
    let mut task = JoinSet::new();
    task.spawn(async move {
        loop {
            tokio::time::sleep(SHRINK_EVERY).await;
            shrink(&db).await;
        }
    });
    task
}
