//! Handling the log again.

use std::any::Any;
use std::fmt;
use std::marker::PhantomData;

use futures_util::future::BoxFuture;

use super::Admin;
use super::repair::Exclusive;
use crate::db::{Backend, Conn, Purpose, follow_ups, lanes, log, names, prune, replays, waiting};
use crate::{Error, HandlerResult, Result};

pub(crate) type Hook<'a> = Box<dyn for<'c> FnOnce(&'c mut Conn) -> BoxFuture<'c, HandlerResult> + Send + 'a>;

/// A replay that has not been set off yet. Await it; the workers then do the handling.
#[must_use = "nothing is replayed until this is awaited"]
pub struct Replay<'a, DB> {
    admin: &'a Admin,
    subscriber: &'a str,
    from: i64,
    repeats_effects: bool,
    hook: Option<Hook<'a>>,
    database: PhantomData<fn() -> DB>,
}

impl<'a, DB: Backend> Replay<'a, DB> {
    pub(crate) fn new(admin: &'a Admin, subscriber: &'a str) -> Self {
        Self { admin, subscriber, from: 1, repeats_effects: false, hook: None, database: PhantomData }
    }

    /// Begins with the event at `position`, and not with the first.
    pub fn from_position(self, position: i64) -> Self {
        Self { from: position, ..self }
    }

    /// Has a subscriber append its follow-up events, run its commands and set its timers again. Without this, it
    /// makes only those that it has not made before.
    ///
    /// Also lets a reactor be replayed, which sends its e-mails and makes its calls again. Without this, that is refused.
    pub fn repeat_effects(self) -> Self {
        Self { repeats_effects: true, ..self }
    }

    /// Runs `clear` in the transaction that resets the subscriber, while none of its batches runs.
    pub fn clear(
        self,
        clear: impl for<'c> FnOnce(&'c mut DB::Connection) -> BoxFuture<'c, HandlerResult> + Send + 'a,
    ) -> Self {
        let hook: Hook<'a> = Box::new(move |conn| match (conn as &mut dyn Any).downcast_mut() {
            Some(conn) => clear(conn),
            None => Box::pin(async { Err("the hook is for another database".into()) }),
        });
        Self { hook: Some(hook), ..self }
    }
}

impl<'a, DB> IntoFuture for Replay<'a, DB> {
    type Output = Result<()>;
    type IntoFuture = BoxFuture<'a, Result<()>>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.admin.replay(self.subscriber, self.from, self.repeats_effects, self.hook))
    }
}

impl Admin {
    pub(crate) async fn replay(
        &self,
        subscriber: &str,
        from: i64,
        repeats_effects: bool,
        hook: Option<Hook<'_>>,
    ) -> Result<()> {
        let after = from.max(1) - 1;
        let mut conn = self.core.db.acquire().await?;
        if !repeats_effects {
            index_causes(&mut *conn).await?;
        }
        let Exclusive { mut tx, key, interest, mut lanes } = self.exclusive(&mut conn, subscriber).await?;

        let linked = self.core.normalizer.registry.subscribers();
        if !repeats_effects
            && (interest.is_reactor || linked.iter().any(|one| one.is_reactor && one.name == subscriber))
        {
            return Err(Error::InvalidInput(format!(
                "`{subscriber}` is a reactor, so a replay would make its calls to the outside world again; \
                 if you mean that, add `.repeat_effects()`, or --repeat-effects to the command"
            )));
        }
        if let Some(whole) = interest.gating_wholes.first().filter(|_| after > 0) {
            return Err(Error::InvalidInput(format!(
                "`{whole}` may be split into an event that starts or ends `{subscriber}`, so it is not known which streams \
                 were open at position {from}; replay from the beginning"
            )));
        }
        let reached = lanes.iter().map(|lane| lane.position).min().unwrap_or(0);
        if after > reached {
            return Err(Error::InvalidInput(format!(
                "`{subscriber}` has only reached position {reached}, so a replay from {from} would skip events; start at {} or before",
                reached + 1
            )));
        }
        let pruned =
            prune::marks(&mut *tx).await?.into_iter().filter(|(stream_type, _)| interest.covers(stream_type));
        if let Some((stream_type, through)) =
            pruned.max_by_key(|(_, through)| *through).filter(|(_, through)| *through > after)
        {
            return Err(Error::Pruned(format!(
                "events of type {stream_type:?} were pruned up to position {through}, so a replay can start at {} at the earliest",
                through + 1
            )));
        }

        if lanes.is_empty() {
            // Otherwise one with `from = "now"` would pass over what was just asked for.
            lanes.push(lanes::Lane::starting_at(0));
        }
        follow_ups::set_repeats_after(&mut *tx, &key, repeats_effects.then_some(after)).await?;
        replays::begin(&mut *tx, &key, &mut lanes).await?;
        for lane in &mut lanes {
            lane.position = after;
            lane.ahead.0.clear();
        }
        lanes::replace(&mut *tx, &key, &lanes).await?;
        names::forget_start(&mut *tx, &key, after).await?;
        waiting::clear_after(&mut *tx, &key, after).await?;
        if interest.has_lifecycle() {
            lanes::rewind_open(&mut *tx, &key, &interest, after).await?;
        }
        if let Some(hook) = hook {
            hook(&mut *tx).await.map_err(|error| Error::Hook(error.cause))?;
            // If the hook ignored a database error, COMMIT would roll back and report success.
            lanes::of(&mut *tx, &key).await?;
        }
        self.finish(tx).await
    }
}

/// So that handlers find the follow-ups that older releases have appended. Each event is read once, ever.
async fn index_causes(conn: &mut Conn) -> Result<()> {
    const POSITIONS_AT_ONCE: i64 = 20_000;
    let head: i64 = log::sequence_all(conn).await?;
    loop {
        let mut tx = conn.begin(Purpose::Maintenance).await?;
        let reached: i64 = follow_ups::index_causes(&mut *tx, POSITIONS_AT_ONCE).await?;
        tx.commit().await?;
        if reached >= head {
            return Ok(());
        }
    }
}

impl<DB> fmt::Debug for Replay<'_, DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Replay")
            .field("subscriber", &self.subscriber)
            .field("from", &self.from)
            .finish_non_exhaustive()
    }
}
