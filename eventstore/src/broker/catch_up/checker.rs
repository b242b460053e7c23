//! Has each producer confirm that it still has the events that were imported from it.
//!
//! The confirmed part of this log grows towards the head. When a producer's log turns out to be another
//! one, it starts again at the head and grows towards the beginning, since losses are recent.
//! A stream that waits cannot wait for that walk, so each question also has the last events of a few such streams.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use super::{key, times};
use crate::broker::connection::Messenger;
use crate::broker::error::Interruption;
use crate::broker::queries::{as_importer, query};
use crate::broker::transport::Route;
use crate::broker::wire::control::{
    ASKED_AT_ONCE, COMPARED_AT_ONCE, Check, Checked, Claim, Control, Mark, StreamName,
};
use crate::db::confirmations::{self, Confirmed, Imported};
use crate::db::{Conn, StreamKey, branches, held, log};
use crate::import::losses::{self, Correction};
use crate::runtime::Core;

/// How many pages without an event of the producer's one turn passes over.
const EMPTY_PAGES: usize = 50;

/// How many waiting streams one question is about, and how many of their events it has room for
/// beside a page and the held events.
const WAITING_STREAMS: u32 = 10;
const WAITING_EVENTS: u32 = COMPARED_AT_ONCE as u32 - ASKED_AT_ONCE;

const FLAPPING: Duration = Duration::from_secs(30);

pub(super) struct Checker<'a> {
    core: &'a Core,
    messenger: Messenger,
    /// By producer, the last question that has no answer yet. A format-1 producer never gives one.
    questions: HashMap<String, Question>,
    /// By producer, when its log last turned out to be another.
    restarted: HashMap<String, Instant>,
}

struct Question {
    about: (i64, i64, i64),
    again_at: Instant,
    timeout: Duration,
}

impl<'a> Checker<'a> {
    pub(super) fn new(core: &'a Core, messenger: Messenger) -> Self {
        Self { core, messenger, questions: HashMap::new(), restarted: HashMap::new() }
    }

    pub(super) fn forget(&mut self, producer: &str) {
        self.questions.remove(producer);
    }

    /// Whether to wait for the answer to an earlier question that began from the same state.
    fn is_waiting(&self, producer: &str, confirmed: &Confirmed) -> bool {
        self.questions
            .get(producer)
            .is_some_and(|asked| asked.about == state_of(confirmed) && Instant::now() < asked.again_at)
    }

    fn note(&mut self, producer: &str, confirmed: &Confirmed) {
        let earlier = self.questions.get(producer).filter(|asked| asked.about == state_of(confirmed));
        let timeout =
            earlier.map_or(Duration::from_secs(2), |asked| (asked.timeout * 2).min(Duration::from_secs(30)));
        self.questions.insert(
            producer.to_owned(),
            Question { about: state_of(confirmed), again_at: Instant::now() + timeout, timeout },
        );
    }
}

fn state_of(confirmed: &Confirmed) -> (i64, i64, i64) {
    (confirmed.after, confirmed.through, confirmed.position)
}

fn mark_of(confirmed: &Confirmed) -> Mark {
    Mark { position: confirmed.position, anchor: confirmed.anchor.clone() }
}

/// Why a question may be due.
#[derive(Clone, Copy)]
pub(super) enum Occasion<'a> {
    /// The producer has said where its log ends; with `None`, only that it has started.
    Announcement(Option<&'a Mark>),
    /// It has answered. A few new events can wait for its next announcement.
    Answer,
}

/// The positions to ask about next, if any.
fn next_page(
    Confirmed { after, through, .. }: &Confirmed,
    head: i64,
    occasion: Occasion<'_>,
) -> Option<(i64, i64)> {
    let enough = if matches!(occasion, Occasion::Answer) { COMPARED_AT_ONCE } else { 1 };
    if head - through >= enough {
        return Some((*through, head.min(through + COMPARED_AT_ONCE)));
    }
    (*after > 0).then(|| ((after - COMPARED_AT_ONCE).max(0), *after))
}

/// Takes in a page that borders on the confirmed part.
fn extend(confirmed: &mut Confirmed, (after, through): (i64, i64)) {
    if after == confirmed.through {
        confirmed.through = through;
    } else if through == confirmed.after {
        confirmed.after = after;
    }
}

fn name(stream: &StreamKey) -> StreamName {
    (stream.stream_type.clone(), stream.stream_id.clone())
}

async fn add_claims(conn: &mut Conn, check: &mut Check, imported: Vec<Imported>) -> sqlx::Result<()> {
    let branches =
        branches::of(conn, &imported.iter().map(|event| &event.stream).collect::<Vec<_>>()).await?;
    for event in imported {
        let branches = branches.get(&event.stream);
        check
            .branched
            .extend(branches.filter(|all| all.starts_at(event.sequence)).map(|_| name(&event.stream)));
        check.events.push(Claim {
            stream: name(&event.stream),
            sequence: branches.map_or(event.sequence, |all| all.producer_sequence(event.sequence)),
            id: event.event_id,
            stored_as: Some(event.sequence),
            is_lost: event.is_lost,
        });
    }
    Ok(())
}

/// The events among which the histories of some waiting streams part, unless that is further back still.
async fn in_doubt(conn: &mut Conn, producer: &str) -> sqlx::Result<Vec<Imported>> {
    let streams: Vec<StreamKey> = held::contested_streams(conn, producer, WAITING_STREAMS).await?;
    let mut events: Vec<Imported> = Vec::new();
    for stream in &streams {
        events.extend(confirmations::last_of(conn, stream, WAITING_EVENTS / streams.len() as u32).await?);
    }
    Ok(events)
}

/// Whether one of these events is in the page that `answer` is about.
async fn is_any_in_page(
    conn: &mut Conn,
    producer: &str,
    answer: &Checked,
    ids: &HashSet<&str>,
) -> sqlx::Result<bool> {
    // The bounds come from another service, and must not make this read the whole log.
    let through: i64 = answer.through.min(answer.after + COMPARED_AT_ONCE);
    let page: Vec<Imported> = confirmations::to_confirm(conn, producer, answer.after, through).await?;
    Ok(page.iter().any(|event| ids.contains(&*event.event_id)))
}

impl Checker<'_> {
    /// Asks the producer about the next page, if there is reason to.
    pub(super) async fn check(&mut self, producer: &str, occasion: Occasion<'_>) -> Result<(), Interruption> {
        let (stored, head) = query!(self, |conn| Ok((
            confirmations::get(conn, producer).await?,
            log::sequence_all(conn).await?
        )))
        .await?;
        let is_first = stored.is_none();
        if is_first && matches!(occasion, Occasion::Announcement(None)) {
            return Ok(());
        }
        let start = stored.unwrap_or(Confirmed { after: head, through: head, position: 0, anchor: None });
        if self.is_waiting(producer, &start) {
            return Ok(());
        }
        let (mut confirmed, known) = (start.clone(), mark_of(&start));
        let (mut page, mut imported): ((i64, i64), Vec<Imported>) = ((0, 0), Vec::new());
        for _ in 0..EMPTY_PAGES {
            let Some((after, through)) = next_page(&confirmed, head, occasion) else { break };
            imported =
                query!(self, |conn| confirmations::to_confirm(conn, producer, after, through).await).await?;
            if !imported.is_empty() {
                page = (after, through);
                break;
            }
            extend(&mut confirmed, (after, through));
        }
        if is_first || state_of(&confirmed) != state_of(&start) {
            as_importer!(self, |conn| {
                let now = confirmations::get(conn, producer).await?;
                let is_unchanged =
                    now.is_none_or(|now| state_of(&now) == state_of(&start) && now.anchor == start.anchor);
                if is_unchanged { confirmations::set(conn, producer, &confirmed).await } else { Ok(()) }
            })
            .await?;
        }

        let (after, through) = page;
        let mut check =
            Check { known: known.clone(), after, through, events: Vec::new(), branched: Vec::new() };
        query!(self, |conn| {
            imported.extend(in_doubt(conn, producer).await?);
            add_claims(conn, &mut check, imported).await
        })
        .await?;
        // Those of the page come first, and always fit.
        check.branched.truncate(COMPARED_AT_ONCE as usize);

        let mut has_moved = false;
        if let Occasion::Announcement(head) = occasion {
            has_moved = known.position > 0 && head.is_none_or(|head| !head.agrees_with(&known));
            let contested = query!(self, |conn| held::contested(conn, producer, ASKED_AT_ONCE).await).await?;
            check.events.extend(contested.into_iter().map(|event| Claim {
                stream: name(&event.stream),
                sequence: event.sequence,
                id: event.event_id,
                stored_as: None,
                is_lost: false,
            }));
        }
        if check.events.is_empty() && !has_moved {
            return Ok(());
        }
        self.note(producer, &confirmed);
        Ok(self.messenger.tell(Route::Service(producer.to_owned()), &Control::Check(check)).await?)
    }

    pub(super) async fn on_checked(&mut self, producer: &str, answer: Checked) -> Result<(), Interruption> {
        self.forget(producer);
        let corrections: Vec<Correction<'_>> = (answer.corrections.iter())
            .map(|claim| Correction {
                stream: key(producer, &claim.stream),
                event_id: &claim.id,
                producer_sequence: claim.sequence,
                stored_sequence: claim.stored_as,
                is_lost: claim.is_lost,
            })
            .collect();
        let heads: HashMap<StreamKey, i64> =
            answer.heads.iter().map(|(name, head)| (key(producer, name), *head)).collect();
        let lost: HashSet<&str> = (corrections.iter())
            .filter(|one| one.is_lost && one.stored_sequence.is_some())
            .map(|one| one.event_id)
            .collect();
        // A lost event stood for those before it in the page, which are asked about next.
        let repeats_page: bool = !lost.is_empty()
            && query!(self, |conn| is_any_in_page(conn, producer, &answer, &lost).await).await?;
        let goes_on = as_importer!(self, |conn| {
            // An answer to an older question may come from a log that is gone.
            let Some(before) =
                confirmations::get(conn, producer).await?.filter(|stored| mark_of(stored) == answer.known)
            else {
                return Ok(false);
            };
            losses::correct(conn, &corrections, &heads, times(self.core)).await?;
            let mut confirmed = Confirmed {
                position: answer.head.position,
                anchor: answer.head.anchor.clone(),
                ..before.clone()
            };
            let head = log::head(conn).await?;
            if !answer.is_same_log {
                (confirmed.after, confirmed.through) = (head, head);
            } else if !repeats_page && answer.through <= head {
                extend(&mut confirmed, (answer.after, answer.through));
            }
            confirmations::set(conn, producer, &confirmed).await?;
            Ok(!lost.is_empty()
                || !answer.is_same_log
                || (confirmed.after, confirmed.through) != (before.after, before.through))
        });
        // Two databases under one name contradict each other without end, so then only announcements lead on.
        let is_flapping = !answer.is_same_log
            && self
                .restarted
                .insert(producer.to_owned(), Instant::now())
                .is_some_and(|last| last.elapsed() < FLAPPING);
        if goes_on.await? && !is_flapping {
            self.core.signals.poke();
            self.check(producer, Occasion::Answer).await?;
        }
        Ok(())
    }
}
