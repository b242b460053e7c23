//! Answers a replayed handler with the results that it got the first time.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::FollowUps;
use super::earlier::{Earlier, Kind};
use crate::db::follow_ups::{self, Action, CausedEvent, FollowUp, Listing};
use crate::db::{Conn, StreamKey};
use crate::personal::erased::ERASURES;
use crate::registry::{self, Family, Registry};
use crate::runtime::Core;
use crate::streams::handling::Handling;
use crate::streams::{Appended, EventId};
use crate::{Error, Result};

/// What was made for the events of one call.
pub(super) struct History {
    earlier: Mutex<Earlier>,
    first_position: i64,
    /// Events up to this position were handled by releases that listed nothing.
    unlisted_through: i64,
    /// By name, what [`Replay::recall_unlisted`] has found for a bulk handler.
    searched: Mutex<HashMap<String, Option<Appended>>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Replay<'a> {
    pub(super) core: &'a Core,
    pub(super) handling: Handling<'a>,
    pub(super) follow_ups: &'a FollowUps,
    pub(super) history: &'a History,
}

pub(crate) enum RecalledCommand {
    Executed(Vec<Appended>),
    /// With the sequence at which its stream ended.
    Refused(i64),
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The names that an event goes by today: its own, and those of its parts if it is split.
fn present_names(registry: &Registry, name: &str, version: u32) -> BTreeSet<String> {
    let Some(family) = registry.family(registry::Kind::Event, name) else { return [name.to_owned()].into() };
    let parts = family.splitter_for(version).into_iter().flat_map(|splitter| splitter.parts.list());
    let families = parts.filter_map(|part| registry.family_of(part)).chain([family]);
    families.map(|family: &Family| family.current.name.to_owned()).collect()
}

fn kinds_of(registry: &Registry, action: &Action) -> Vec<Kind> {
    let named = |name: &str, version: u32| present_names(registry, name, version).into_iter();
    match action {
        Action::Appended { name, version, .. } => named(name, *version).map(Kind::Event).collect(),
        Action::Scheduled { name, version, .. } => named(name, *version).map(Kind::Timer).collect(),
        Action::Executed { .. } | Action::Refused { .. } => vec![Kind::Command],
        Action::Cancelled { key } => vec![Kind::Cancel(key.clone())],
        Action::Erased { .. } => vec![Kind::Erasure],
    }
}

impl History {
    /// `None` if the replay repeats effects.
    pub(super) async fn read(core: &Core, conn: &mut Conn, handling: Handling<'_>) -> Result<Option<Self>> {
        let schema = core.found_in.get();
        let rules = follow_ups::replay_rules(conn, schema, handling.subscriber).await?;
        if rules
            .repeats_after
            .is_some_and(|after| handling.events.iter().all(|event| event.position() > Some(after)))
        {
            return Ok(None);
        }
        let causes: BTreeMap<i64, &str> = handling
            .events
            .iter()
            .filter_map(|event| Some((event.position()?, &*event.row().event_id)))
            .collect();
        let mut listings = follow_ups::at(conn, schema, &Vec::from_iter(causes.keys().copied())).await?;
        let own = listings.iter().filter(|(subscriber, _)| subscriber == handling.subscriber);
        let elsewhere: BTreeSet<i64> = own
            .map(|(_, listing)| listing.listed_at)
            .filter(|position| !causes.contains_key(position))
            .collect();
        listings.extend(follow_ups::at(conn, schema, &Vec::from_iter(elsewhere)).await?);

        let history = Self {
            earlier: Mutex::default(),
            first_position: causes.keys().next().copied().unwrap_or_default(),
            unlisted_through: rules.unlisted_through,
            searched: Mutex::default(),
        };
        let mut listed_ids: HashSet<String> = HashSet::new();
        for (subscriber, Listing { position, follow_ups, .. }) in listings {
            for follow_up in follow_ups {
                if let Action::Appended { id, .. } | Action::Scheduled { id, .. } = &follow_up.action {
                    listed_ids.insert(id.clone());
                }
                if subscriber == handling.subscriber
                    && (follow_up.is_for_batch || causes.contains_key(&position))
                {
                    history.add(core, position, follow_up);
                }
            }
        }
        let mut caused =
            follow_ups::caused_by(conn, schema, &Vec::from_iter(causes.values().copied())).await?;
        caused.retain(|event| !listed_ids.contains(&event.id));
        history.add_unlisted(core, &causes, &caused);
        Ok(Some(history))
    }

    fn add(&self, core: &Core, position: i64, follow_up: FollowUp) {
        let follow_up = Arc::new(follow_up);
        for kind in kinds_of(core.normalizer.registry, &follow_up.action) {
            lock(&self.earlier).add(position, &kind, &follow_up);
        }
    }

    /// Nothing says how an older release made these events, so each stands for every way to make it.
    fn add_unlisted(&self, core: &Core, causes: &BTreeMap<i64, &str>, caused: &[CausedEvent]) {
        let positions: HashMap<&str, i64> = causes.iter().map(|(position, id)| (*id, *position)).collect();
        let is_next = |one: &CausedEvent, next: &CausedEvent| {
            (&one.cause_id, &one.stream, one.sequence + 1) == (&next.cause_id, &next.stream, next.sequence)
        };
        for run in caused.chunk_by(is_next) {
            for CausedEvent { cause_id, stream, sequence, id, name, version } in run {
                let Some(&position) = positions.get(cause_id.as_str()) else { continue };
                let (name, version, id) = (|| name.clone(), *version, || id.clone());
                let mut actions: Vec<Action> = vec![
                    Action::Appended { name: name(), version, id: id(), sequence: *sequence },
                    Action::Scheduled { name: name(), version, id: id(), due_at: core.now() },
                ];
                if stream.stream_type == ERASURES {
                    actions.push(Action::Erased { is_new: true });
                } else if position <= self.unlisted_through {
                    // After the upgrade, it is more likely a reactor's event than this handler's command.
                    let ids: Vec<String> = run.iter().map(|event| event.id.clone()).collect();
                    actions.push(Action::Executed { ids, last_sequence: run[run.len() - 1].sequence });
                }
                for action in actions {
                    let StreamKey { stream_type, stream_id, .. } = stream.clone();
                    self.add(
                        core,
                        position,
                        FollowUp { stream_type, stream_id, is_for_batch: false, action },
                    );
                }
            }
        }
    }
}

impl Replay<'_> {
    fn take(&self, kind: &Kind, stream: &StreamKey) -> Option<(StreamKey, Action)> {
        let target: (&str, &str) = (&stream.stream_type, &stream.stream_id);
        let found = lock(&self.history.earlier).take(self.handling.cause(), kind, target)?;
        Some((StreamKey::new(&found.stream_type, &found.stream_id), found.action.clone()))
    }

    fn earliest_cause(&self) -> i64 {
        self.handling.cause().unwrap_or(self.history.first_position)
    }

    /// Whether an older release handled the event. The timers that it set may have left no trace.
    pub(crate) fn is_unlisted(&self) -> bool {
        self.earliest_cause() <= self.history.unlisted_through
    }

    /// `None` if the handler has not appended such an event before.
    pub(crate) async fn event(
        &self,
        conn: &mut Conn,
        stream: &StreamKey,
        name: &str,
    ) -> Result<Option<Appended>> {
        match self.take(&Kind::Event(name.to_owned()), stream) {
            Some((stream, Action::Appended { id, sequence, .. })) => {
                Ok(Some(Appended::repeat(EventId(id), sequence, stream)))
            }
            _ if self.is_unlisted() => self.recall_unlisted(conn, stream, name).await,
            _ => Ok(None),
        }
    }

    async fn recall_unlisted(
        &self,
        conn: &mut Conn,
        stream: &StreamKey,
        name: &str,
    ) -> Result<Option<Appended>> {
        let (schema, position) = (self.core.found_in.get(), self.earliest_cause());
        // A bulk handler's events had the last event of their batch for their cause, and batches are cut anew.
        if self.follow_ups.is_bulk && self.handling.named_cause.is_none() {
            if !lock(&self.history.searched).contains_key(name) {
                let family = self.core.normalizer.registry.family(registry::Kind::Event, name);
                let names: Vec<String> =
                    family.iter().flat_map(|family| &family.names).map(|name| (*name).to_owned()).collect();
                let next = follow_ups::next_caused(conn, schema, self.history.first_position, &names).await?;
                let next =
                    next.map(|event| Appended::repeat(EventId(event.id), event.sequence, event.stream));
                lock(&self.history.searched).insert(name.to_owned(), next);
            }
            if let Some(Some(found)) = lock(&self.history.searched).get(name) {
                return Ok(Some(found.clone()));
            }
        }
        if follow_ups::pruned_through(conn, schema, &stream.stream_type).await? <= position {
            return Ok(None);
        }
        Err(Error::Pruned(format!(
            "an older release handled this event, and `{}` events have been pruned since, so the replay cannot tell whether \
             `{name}` was appended for it; leave the append out while `cx.is_replaying()`, or replay with `repeat_effects`",
            stream.stream_type
        )))
    }

    /// The earlier commands on this stream that no command of this call has been paired with, in order.
    pub(crate) fn commands(&self, stream: &StreamKey) -> Vec<RecalledCommand> {
        let target: (&str, &str) = (&stream.stream_type, &stream.stream_id);
        let earlier = lock(&self.history.earlier).commands(self.handling.cause(), target);
        earlier.iter().filter_map(|command| Self::recalled(stream, command.action.clone())).collect()
    }

    /// Pairs a command with the one at `index` in [`Self::commands`].
    pub(crate) fn pair_command(&self, stream: &StreamKey, index: usize) {
        lock(&self.history.earlier).remove_command(
            self.handling.cause(),
            (&stream.stream_type, &stream.stream_id),
            index,
        );
    }

    fn recalled(stream: &StreamKey, action: Action) -> Option<RecalledCommand> {
        match action {
            Action::Executed { ids, last_sequence } => {
                Some(RecalledCommand::Executed(Appended::repeats(last_sequence, stream, ids)))
            }
            Action::Refused { sequence } => Some(RecalledCommand::Refused(sequence)),
            _ => None,
        }
    }

    /// The id of the timer that the handler has set before, and when it was due.
    pub(crate) fn timer(&self, stream: &StreamKey, name: &str) -> Option<(String, i64)> {
        match self.take(&Kind::Timer(name.to_owned()), stream)? {
            (_, Action::Scheduled { id, due_at, .. }) => Some((id, due_at)),
            _ => None,
        }
    }

    pub(crate) fn has_cancelled(&self, stream: &StreamKey, key: &str) -> bool {
        self.take(&Kind::Cancel(key.to_owned()), stream).is_some()
    }

    /// What `erase` gave, if the handler has called it before.
    pub(crate) fn erasure(&self, stream: &StreamKey) -> Option<bool> {
        self.take(&Kind::Erasure, stream).map(|(_, action)| action == Action::Erased { is_new: true })
    }

    /// A replay replaces or cancels only a timer that was set for an event before this position, since the replay
    /// would not set a later one again. `None` if this very call has set the timer.
    pub(crate) fn timers_set_before(&self, stream: &StreamKey, key: &str) -> Option<i64> {
        let is_own: bool = self.follow_ups.made().timer_keys.contains(&(stream.clone(), key.to_owned()));
        (!is_own).then(|| self.earliest_cause())
    }
}
