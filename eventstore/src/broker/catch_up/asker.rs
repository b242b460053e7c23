//! The consumer's side of catching up: finds its holes, and asks for them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::{key, times};
use crate::broker::connection::Messenger;
use crate::broker::error::Interruption;
use crate::broker::queries::{as_importer, query, real_time_in};
use crate::broker::transport::Route;
use crate::broker::wire::control::{ASKED_AT_ONCE, Control, Mark, StreamName};
use crate::db::catch_up::{self, Due, Rescheduled};
use crate::db::subscribers::{self, RELAY};
use crate::db::{Conn, StreamKey, holes, keys};
use crate::import::losses;
use crate::normalize::wrapping::Wrapping;
use crate::personal::erased::ERASURES;
use crate::runtime::Core;
use crate::text::{is_service_name, storable};

const LONGEST_TIMEOUT: Duration = Duration::from_secs(300);

/// How long to wait for an answer after `unanswered` questions got none.
fn answer_timeout(unanswered: u32) -> Duration {
    (Duration::from_secs(2) * 2_u32.pow(unanswered.min(10))).min(LONGEST_TIMEOUT)
}

pub(super) struct Asker<'a> {
    core: &'a Core,
    messenger: Messenger,
    hole_grace: Duration,
    /// The producers that have been asked and have not answered: when, and how often in a row.
    /// One question at a time is what paces them.
    resends: HashMap<String, (Instant, u32)>,
    seeks_orphans_at: Instant,
}

impl<'a> Asker<'a> {
    pub(super) fn new(core: &'a Core, messenger: Messenger, hole_grace: Duration) -> Self {
        Self { core, messenger, hole_grace, resends: HashMap::new(), seeks_orphans_at: Instant::now() }
    }

    pub(super) fn answered(&mut self, producer: &str) {
        self.resends.remove(producer);
    }

    /// A producer that speaks is up, so it is not to be spared for long.
    pub(super) fn heard_from(&mut self, producer: &str) {
        if let Some((_, unanswered)) = self.resends.get_mut(producer) {
            *unanswered = (*unanswered).min(1);
        }
    }

    fn busy(&self) -> Vec<String> {
        let busy =
            self.resends.iter().filter(|(_, (at, unanswered))| at.elapsed() < answer_timeout(*unanswered));
        busy.map(|(producer, _)| producer.clone()).collect()
    }

    /// The search reads many held events under the importers' lock, so fruitless ones get a tenth of the time.
    pub(super) async fn release_orphans(&mut self) -> Result<bool, Interruption> {
        let started: Instant = Instant::now();
        if started < self.seeks_orphans_at {
            return Ok(false);
        }
        let released =
            as_importer!(self, |conn| losses::release_orphans(conn, times(self.core)).await).await?;
        if !released {
            self.seeks_orphans_at = started + 10 * started.elapsed();
        }
        self.core.signals.poke();
        Ok(released)
    }

    async fn cursors(&self, conn: &mut Conn, producer: &str) -> sqlx::Result<HashMap<String, Mark>> {
        let cursors = catch_up::cursors(conn, producer).await?.into_iter();
        Ok(cursors.map(|(stream_type, position, anchor)| (stream_type, Mark { position, anchor })).collect())
    }

    /// Gives whether this service takes anything from the producer.
    pub(super) async fn on_head(
        &self,
        producer: &str,
        head: &Mark,
        published: Option<&[String]>,
    ) -> Result<bool, Interruption> {
        // Those of all the service's subscribers, since any of its processes may be the one to get this.
        let taken = query!(self, |conn| subscribers::all(conn).await).await?;
        let taken = taken.iter().filter(|row| row.name != RELAY).flat_map(|row| row.interest.0.named_types());
        // Also after the subscriber that they were imported for has gone.
        let has_keys = query!(self, |conn| keys::any_from(conn, producer).await).await?;
        // Values that an upcaster wraps have no keys, and their erasures count all the same.
        let has_copies = has_keys || !Wrapping::linked().plain_versions.is_empty();
        let wanted: BTreeSet<String> = taken
            .chain(has_copies.then_some(ERASURES))
            .map(str::to_owned)
            .filter(|wanted| published.is_none_or(|published| published.contains(wanted)))
            .collect();
        if wanted.is_empty() {
            return Ok(false);
        }
        let mut cursors = query!(self, |conn| self.cursors(conn, producer).await).await?;
        let mut behind: BTreeMap<Mark, Vec<String>> = BTreeMap::new();
        for stream_type in wanted {
            let cursor = cursors.remove(&stream_type).unwrap_or_default();
            if !cursor.agrees_with(head) {
                behind.entry(cursor).or_default().push(stream_type);
            }
        }
        for (after, stream_types) in behind {
            self.messenger
                .tell(Route::Service(producer.to_owned()), &Control::Compare { after, stream_types })
                .await?;
        }
        Ok(true)
    }

    /// Notes the holes and moves the cursors, in one transaction.
    pub(super) async fn on_heads(&self, producer: &str, heads: Control) -> Result<(), Interruption> {
        let Control::Heads { asked_after, through, more, mut stream_types, streams } = heads else {
            return Ok(());
        };
        let streams: Vec<(StreamKey, i64)> =
            streams.iter().map(|(name, sequence)| (key(producer, name), *sequence)).collect();
        let streams: Vec<(&StreamKey, i64)> =
            streams.iter().map(|(stream, sequence)| (stream, *sequence)).collect();
        as_importer!(self, |conn| {
            holes::expect(conn, &streams, self.core.now(), real_time_in(self.hole_grace)).await?;
            // A second answer to one question moves nothing, so that it starts no second chain of questions.
            let mut cursors = self.cursors(conn, producer).await?;
            stream_types.retain(|stream_type| cursors.remove(stream_type).unwrap_or_default() == asked_after);
            for stream_type in &stream_types {
                catch_up::set_cursor(
                    conn,
                    producer,
                    stream_type,
                    through.position,
                    through.anchor.as_deref(),
                )
                .await?;
            }
            Ok(())
        })
        .await?;
        if more && !stream_types.is_empty() {
            self.messenger
                .tell(Route::Service(producer.to_owned()), &Control::Compare { after: through, stream_types })
                .await?;
        }
        Ok(())
    }

    pub(super) async fn on_resent(
        &self,
        producer: &str,
        unfinished: &[StreamName],
        unsent: &[StreamName],
        refused: &[(StreamName, String)],
    ) -> Result<(), Interruption> {
        let partly = unfinished.iter().map(|name| (key(producer, name), true));
        let was_sent: Vec<(StreamKey, bool)> =
            partly.chain(unsent.iter().map(|name| (key(producer, name), false))).collect();
        if !was_sent.is_empty() {
            as_importer!(self, |conn| catch_up::after_partial_answer(conn, &was_sent).await).await?;
        }
        let mut refused: Vec<(StreamKey, String)> =
            refused.iter().map(|(name, reason)| (key(producer, name), storable(reason))).collect();
        let end_in = |reason: &str| {
            reason
                .strip_prefix(holes::ENDS_AT)?
                .split(';')
                .next()?
                .parse::<i64>()
                .ok()
                .filter(|end| *end >= 0)
        };
        let ended: Vec<(StreamKey, String)> =
            refused.extract_if(.., |(_, reason)| end_in(reason).is_some()).collect();
        if !ended.is_empty() {
            as_importer!(self, |conn| {
                for (stream, reason) in &ended {
                    losses::stream_ends(
                        conn,
                        stream,
                        end_in(reason).unwrap_or(i64::MAX),
                        reason,
                        times(self.core),
                    )
                    .await?;
                }
                Ok(())
            })
            .await?;
        }
        let ask_at = real_time_in(LONGEST_TIMEOUT);
        let holes: Vec<Rescheduled<'_>> = refused
            .iter()
            .map(|(stream, reason)| Rescheduled { stream, ask_at, asks: 10, reason: Some(reason) })
            .collect();
        self.reschedule(&holes).await
    }

    async fn reschedule(&self, holes: &[Rescheduled<'_>]) -> Result<(), Interruption> {
        if holes.is_empty() {
            return Ok(());
        }
        as_importer!(self, |conn| catch_up::reschedule(conn, holes).await).await?;
        Ok(())
    }

    /// Makes the holes of one producer, or of all, due at once.
    pub(super) async fn ask_again(&self, producer: Option<&str>) -> Result<(), Interruption> {
        as_importer!(self, |conn| catch_up::ask_again(conn, producer).await).await?;
        Ok(())
    }

    /// Asks each producer that is not busy for its holes that are due.
    pub(super) async fn ask(&mut self) -> Result<(), Interruption> {
        let busy = self.busy();
        let due =
            query!(self, |conn| catch_up::due(conn, real_time_in(Duration::ZERO), &busy, ASKED_AT_ONCE)
                .await)
            .await?;
        let later: Vec<Rescheduled<'_>> = due
            .iter()
            .map(|Due { stream, asks, .. }| Rescheduled {
                stream,
                // Half a minute at most. It is `resends` that spares a producer which is down.
                ask_at: real_time_in(answer_timeout((*asks).min(4))),
                asks: (asks + 1).min(10),
                reason: None,
            })
            .collect();
        self.reschedule(&later).await?;

        let mut by_producer: BTreeMap<String, Vec<(StreamName, i64, i64)>> = BTreeMap::new();
        for Due { stream: StreamKey { stream_type, stream_id, source }, after, through, .. } in due {
            by_producer.entry(source).or_default().push(((stream_type, stream_id), after, through));
        }
        // A producer in another language may have a URI for a name, and has no queue to be asked through.
        for (producer, ranges) in by_producer.into_iter().filter(|(producer, _)| is_service_name(producer)) {
            let unanswered = self.resends.get(&producer).map_or(0, |(_, unanswered)| unanswered + 1);
            self.resends.insert(producer.clone(), (Instant::now(), unanswered.min(10)));
            self.messenger.tell(Route::Service(producer), &Control::Resend { ranges }).await?;
        }
        Ok(())
    }
}
