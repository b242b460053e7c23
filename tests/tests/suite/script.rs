//! Handlers' behaviour that a test can script, and the reactors that follow it. One reactor serves both databases.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use eventstore::{HandlerError, HandlerResult, ReactorContext, reactor};
use tokio::sync::Semaphore;

use crate::events::{Closed, Noted, Opened, Order, Paid};

/// What a handler does with the event `Noted { n }`, after it has written its effect.
#[derive(Clone)]
pub enum Act {
    Fail,
    FailForGood,
    /// Fails for good, with these words.
    Refuse(&'static str),
    RetryAfter(Duration),
    Panic,
    Hang,
    Block(Duration),
    /// Starts to open a savepoint, and drops the future.
    CancelSavepoint,
    Sql(&'static str),
    /// Several statements, and not prepared.
    Script(&'static str),
    /// Runs the statements, and then fails with an error that is only text.
    ScriptAndFail(&'static str),
    IgnoreSqlError(&'static str),
    /// Waits for a permit.
    Await(Arc<Semaphore>),
}

#[derive(Default)]
pub struct Script {
    acts: Mutex<HashMap<i64, Act>>,
    calls: Mutex<Vec<i64>>,
    /// The effects of the reactor, which are outside the database.
    reactions: Mutex<Vec<(String, i64)>>,
}

impl Script {
    pub fn on(&self, n: i64, act: Act) {
        self.acts.lock().unwrap().insert(n, act);
    }

    pub fn mend(&self, n: i64) {
        self.acts.lock().unwrap().remove(&n);
    }

    /// How often a handler was called with `n`, whether or not that was committed.
    pub fn calls(&self, n: i64) -> usize {
        self.calls.lock().unwrap().iter().filter(|called| **called == n).count()
    }

    /// The numbers that handlers were called with since this was last asked, in order.
    pub fn take_calls(&self) -> Vec<i64> {
        std::mem::take(&mut self.calls.lock().unwrap())
    }

    /// Does what needs no transaction, and gives what does.
    pub async fn call(&self, n: i64) -> HandlerResult<Option<Act>> {
        self.calls.lock().unwrap().push(n);
        let act = self.acts.lock().unwrap().get(&n).cloned();
        match act {
            Some(Act::Fail) => Err(anyhow::anyhow!("{n} is refused").context("on purpose"))?,
            Some(Act::FailForGood) => Err(HandlerError::permanent("hopeless"))?,
            Some(Act::Refuse(words)) => Err(HandlerError::permanent(words))?,
            Some(Act::RetryAfter(delay)) => Err(HandlerError::retry_after(delay, "too many requests"))?,
            Some(Act::Panic) => panic!("{n} blew up"),
            Some(Act::Hang) => std::future::pending().await,
            Some(Act::Block(time)) => std::thread::sleep(time),
            Some(Act::Await(gate)) => gate.acquire().await?.forget(),
            other => return Ok(other),
        }
        Ok(None)
    }

    pub fn reactions(&self) -> Vec<(String, i64)> {
        self.reactions.lock().unwrap().clone()
    }
}

pub struct Reacting(pub Arc<Script>);

#[reactor(name = "reactor")]
impl Reacting {
    async fn on_noted(&self, event: Noted, cx: &ReactorContext) -> HandlerResult {
        self.0.call(event.n).await?;
        self.0.reactions.lock().unwrap().push((cx.event().stream_id().to_owned(), event.n));
        Ok(())
    }
}

pub struct Successor(pub Reacting);

#[reactor(name = "successor", aliases = ["each"])]
impl Successor {
    async fn on_noted(&self, event: Noted, cx: &ReactorContext) -> HandlerResult {
        self.0.on_noted(event, cx).await
    }
}

#[derive(Default)]
struct Billing;

#[reactor(name = "billing", from = "beginning", starts_on = [Opened], ends_on = [Closed], concurrency = 2)]
impl Billing {
    async fn on_noted(&self, event: &Noted, cx: &ReactorContext) -> HandlerResult {
        let order = cx.load::<Order>(cx.event().stream_id()).await?.state;
        if cx.attempt() == 1 && event.n < 0 {
            return Err("not at the first attempt".into());
        }
        cx.append("bills", &Paid::Card { cents: event.n * order.notes.len() as i64 }).await?;
        Ok(())
    }
}
