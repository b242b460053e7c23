//! Firing the timers that are due. One transaction deletes a timer and appends its event.
//!
//! The stream's lock is taken before `unless` is looked at, so an append that races the timer is either
//! seen or comes after the timer's event. A stream that is locked is left for the next pass.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Instant;

use crate::Result;
use crate::db::events::{self, Appending, NewEvent};
use crate::db::faults::within;
use crate::db::timers::{self, Cursor, TimerRow};
use crate::db::{Conn, DATABASE_TIMEOUT, Purpose, StreamKey};
use crate::registry::Kind;
use crate::runtime::Core;

const BATCH: u32 = 100;

/// Goes once through the timers that are due. Gives whether any of them fired or was dropped.
pub(crate) async fn fire_due(core: &Core, is_stopping: impl Fn() -> bool) -> Result<bool> {
    let mut pass =
        Pass { core, until: core.now(), cursor: Cursor::START, busy: HashSet::new(), has_fired: false };
    while !is_stopping() {
        let started = Instant::now();
        if !within(DATABASE_TIMEOUT, pass.batch()).await? {
            break;
        }
        if core.db.profile.has_one_writer {
            // Leaves the one write lock to the application for a while.
            tokio::time::sleep(started.elapsed() / 4).await;
        }
    }
    Ok(pass.has_fired)
}

struct Pass<'a> {
    core: &'a Core,
    until: i64,
    cursor: Cursor,
    /// Streams that were found locked. Their later timers must wait too.
    busy: HashSet<StreamKey>,
    has_fired: bool,
}

impl Pass<'_> {
    /// Gives whether there may be more.
    async fn batch(&mut self) -> Result<bool> {
        let (mut lease, _) = self.core.db.acquire_guarded().await?;
        let mut tx = lease.begin(Purpose::Brief).await?;
        let due = match timers::begin_firing(&mut *tx).await? {
            true => timers::take_due(&mut *tx, &self.cursor, self.until, BATCH).await?,
            false => Vec::new(),
        };
        let has_more = match (self.fire(&mut *tx, &due).await?, due.last()) {
            (Some(counts), Some(last)) => {
                tx.commit().await?;
                self.cursor = Cursor::after(last);
                self.report(counts);
                due.len() == BATCH as usize
            }
            (_, last) => tx.rollback().await.map(|()| last.is_some())?,
        };
        lease.release();
        Ok(has_more)
    }

    /// Gives how many fired and how many were dropped, or `None` if the batch must run again.
    async fn fire(&mut self, conn: &mut Conn, due: &[TimerRow]) -> Result<Option<[u64; 2]>> {
        if due.is_empty() {
            return Ok(None);
        }
        let streams = Vec::from_iter(due.iter().map(|timer| &timer.stream).collect::<BTreeSet<_>>());
        let mut locked: HashSet<StreamKey> =
            timers::lock_streams(conn, &streams).await?.into_iter().collect();
        let heads = timers::namesakes(conn, None, &streams).await?;
        let existing = heads.iter().map(|(stream, _)| stream).filter(|stream| stream.source().is_none());
        self.busy.extend(existing.filter(|stream| !locked.contains(stream)).cloned());
        let prevented = self.prevented(conn, due, &heads).await?;

        let (mut done, mut fired): (Vec<String>, HashSet<(&StreamKey, &str)>) = Default::default();
        let mut count = 0;
        for timer in due {
            if self.busy.contains(&timer.stream) {
                continue;
            }
            done.push(timer.id.clone());
            if prevented.contains(timer.id.as_str())
                || self.unless_names(timer).any(|name| fired.contains(&(&timer.stream, name)))
            {
                continue;
            }
            // A stream that does not exist yet cannot be locked, so its first append must find it still so.
            let expected = locked.insert(timer.stream.clone()).then_some(0);
            match self.append(conn, timer, expected, count == 0).await {
                Ok(true) => count += 1,
                Err(error) if !error.is_retryable() => return Err(error),
                Ok(false) | Err(_) => {
                    self.busy.insert(timer.stream.clone());
                    return Ok(None);
                }
            }
            fired.insert((&timer.stream, &timer.name));
        }
        let deleted = timers::delete(conn, &done).await?;
        timers::end_firing(conn).await?;
        Ok(Some([count, deleted.saturating_sub(count)]))
    }

    /// With the names that those events have been given since.
    fn unless_names<'t>(&self, timer: &'t TimerRow) -> impl Iterator<Item = &'t str> + use<'t> {
        let registry = self.core.normalizer.registry;
        let stored = timer.unless.0.names.iter().map(String::as_str);
        let linked = stored.clone().filter_map(|name| registry.family(Kind::Event, name));
        stored
            .chain(linked.flat_map(|family| family.names.iter().copied()))
            .collect::<BTreeSet<_>>()
            .into_iter()
    }

    /// The ids of the timers whose `unless` has come true.
    async fn prevented<'t>(
        &self,
        conn: &mut Conn,
        due: &'t [TimerRow],
        heads: &[(StreamKey, i64)],
    ) -> Result<HashSet<&'t str>> {
        let mut namesakes: HashMap<StreamKey, Vec<&(StreamKey, i64)>> = HashMap::new();
        for head in heads {
            namesakes.entry(head.0.clone().imported_from("")).or_default().push(head);
        }
        let (mut askers, mut questions) = (Vec::new(), Vec::new());
        for timer in due {
            for (stream, last_sequence) in namesakes.get(&timer.stream).into_iter().flatten() {
                let after = timer.unless.0.after.get(&stream.source).copied().unwrap_or(0);
                for name in self.unless_names(timer).filter(|_| *last_sequence > after) {
                    askers.push(timer.id.as_str());
                    questions.push((stream, after, name));
                }
            }
        }
        let answers = timers::has_later(conn, &questions).await?;
        Ok(askers.into_iter().zip(answers).filter_map(|(id, is_there)| is_there.then_some(id)).collect())
    }

    async fn append(
        &self,
        conn: &mut Conn,
        timer: &TimerRow,
        expected: Option<i64>,
        notify: bool,
    ) -> Result<bool> {
        let recorded_at = self.core.now();
        let event = NewEvent {
            // After a restore the timer fires again, and consumers know its event by this.
            id: timer.id.clone(),
            name: timer.name.clone().into(),
            version: timer.version,
            payload: timer.payload.clone(),
        };
        let appending = Appending {
            stream: &timer.stream,
            events: &[event],
            expected,
            recorded_at,
            metadata: timer.metadata.as_deref(),
            notify,
            schema: None,
        };
        Ok(events::append(conn, appending).await?.is_some())
    }

    fn report(&mut self, counts: [u64; 2]) {
        for (outcome, count) in ["fired", "dropped"].into_iter().zip(counts).filter(|(_, count)| *count > 0) {
            metrics::counter!("eventstore_timers_total", "outcome" => outcome).increment(count);
            self.has_fired = true;
            self.core.signals.poke();
        }
    }
}
