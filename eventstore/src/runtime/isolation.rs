//! Lets a call that may kill the process run while no other handler does, so that a death is its own.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, OwnedMutexGuard, OwnedRwLockReadGuard, RwLock};
use tokio::task::JoinSet;

/// A suspect waits this long for the other handlers to end, and they wait this long for it.
/// So a call that hangs holds up nothing for long.
pub(crate) const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Isolation {
    suspects: Arc<Mutex<()>>,
    handlers: Arc<RwLock<()>>,
}

/// Held while ordinary handlers run.
pub(crate) type Together = OwnedRwLockReadGuard<()>;

/// Held while a suspect runs. No other suspect does, however long it takes.
pub(crate) struct Alone {
    _turn: OwnedMutexGuard<()>,
    /// Dropping the set lets the other handlers go on.
    _quiet: JoinSet<()>,
}

impl Isolation {
    pub(crate) async fn together(&self) -> Together {
        Arc::clone(&self.handlers).read_owned().await
    }

    pub(crate) async fn alone(&self) -> Alone {
        let turn = Arc::clone(&self.suspects).lock_owned().await;
        let others = tokio::time::timeout(PATIENCE, Arc::clone(&self.handlers).write_owned()).await;
        let mut quiet = JoinSet::new();
        quiet.spawn(async move {
            tokio::time::sleep(PATIENCE).await;
            drop(others);
        });
        Alone { _turn: turn, _quiet: quiet }
    }

    /// Whether a suspect runs, or waits for the handlers to end.
    pub(crate) fn is_wanted(&self) -> bool {
        self.handlers.try_read().is_err()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_suspect_waits_for_the_handlers_and_they_wait_for_it() {
        let isolation = Isolation::default();
        let running = isolation.together().await;
        let mut suspect = Box::pin(isolation.alone());
        assert!((&mut suspect).now_or_never().is_none() && isolation.is_wanted());
        drop(running);
        let alone = suspect.await;
        assert!(isolation.together().now_or_never().is_none() && isolation.alone().now_or_never().is_none());
        drop(alone);
        drop(isolation.together().await);
        assert!(!isolation.is_wanted());
    }
}
