//! Renewing a lease while turns cannot, because the application has the whole pool or SQLite's write lock.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use crate::db::Reserve;
use crate::db::faults::within;
use crate::db::leases::{self, Token};
use crate::runtime::Core;
use crate::{Error, Result};

const LOOK_INTERVAL: Duration = Duration::from_millis(200);
/// A lease that no turn has renewed for this long is renewed here.
const OVERDUE: Duration = Duration::from_millis(700);
const RENEWAL_TIMEOUT: Duration = Duration::from_secs(3);
/// How long after its calls have timed out a process that gets no turn keeps its streams from the others.
const LONGEST_WITHOUT_TURN: Duration = Duration::from_secs(300);

#[derive(Clone, Copy)]
struct Kept {
    token: Token,
    last_turn: Instant,
    renewed: Instant,
}

pub(super) struct Keeper {
    core: Arc<Core>,
    reserve: Arc<Reserve>,
    key: String,
    call_timeout: Duration,
    lease: Mutex<Option<Kept>>,
}

impl Keeper {
    pub(super) fn new(core: Arc<Core>, key: String, call_timeout: Duration) -> Self {
        Self { reserve: core.db.reserve(), core, key, call_timeout, lease: Mutex::default() }
    }

    fn lease(&self) -> MutexGuard<'_, Option<Kept>> {
        self.lease.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// After each turn: the lease that it has left, if any.
    pub(super) fn keep(&self, token: Option<Token>) {
        *self.lease() = token.map(|token| Kept { token, last_turn: Instant::now(), renewed: Instant::now() });
    }

    fn overdue(&self) -> Option<Token> {
        let is_worth_keeping =
            |kept: &Kept| kept.last_turn.elapsed() < self.call_timeout + LONGEST_WITHOUT_TURN;
        self.lease()
            .filter(|kept| kept.renewed.elapsed() > OVERDUE)
            .filter(is_worth_keeping)
            .map(|kept| kept.token)
    }

    pub(super) async fn run(&self) -> Infallible {
        loop {
            tokio::time::sleep(LOOK_INTERVAL).await;
            if self.overdue().is_some()
                && let Err(error) = within(RENEWAL_TIMEOUT, self.renew()).await
            {
                // The turns report trouble that lasts.
                tracing::debug!(reactor = self.key, %error, "the lease was not renewed");
            }
        }
    }

    async fn renew(&self) -> Result<()> {
        let Some(mut conn) = self.reserve.acquire().await? else { return Ok(()) };
        let _waiting = self.core.signals.wait_to_write();
        while let Some(token) = self.overdue() {
            match leases::renew_unless_locked(&mut *conn, &self.key, token).await.map_err(Error::from) {
                Ok(()) => self.lease().iter_mut().for_each(|kept| kept.renewed = Instant::now()),
                Err(error) if error.is_retryable() => tokio::time::sleep(Duration::from_micros(500)).await,
                Err(error) => return Err(error),
            }
        }
        conn.release();
        Ok(())
    }
}
