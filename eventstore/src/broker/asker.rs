//! The consumer's side of catching up: finds its holes, and asks for them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant, SystemTime};

use super::Broker;
use super::config::is_service_name;
use super::control::{ASKED_AT_ONCE, Control, Mark, StreamName};
use super::session::{Trouble, query};
use super::transport::{Link, Route};
use crate::db::catch_up::{self, Due, Rescheduled};
use crate::db::subscribers::{self, RELAY};
use crate::db::{Conn, Purpose, StreamKey, imports};
use crate::store::clock;
use crate::subscribe::dispatch::DATABASE_PATIENCE;
use crate::text::storable;

const LONGEST_PATIENCE: Duration = Duration::from_secs(300);

/// Like `query!`, in one transaction under the importers' lock, which keeps updates of many holes from deadlocking.
macro_rules! as_importer {
    ($broker:expr, |$conn:ident| $work:expr) => {
        query!($broker, |conn| {
            let mut tx = imports::begin(conn, Purpose::Loop { patience: DATABASE_PATIENCE }).await?;
            let $conn = &mut *tx;
            let done: sqlx::Result<()> = $work;
            done?;
            tx.commit().await
        })
    };
}

/// Asking is paced by real time, since a store's clock may stand still.
pub(super) fn real_time_in(wait: Duration) -> i64 {
    clock::to_micros(SystemTime::now() + wait)
}

/// How long to wait for an answer after `unanswered` questions got none.
fn patience(unanswered: u32) -> Duration {
    (Duration::from_secs(2) * 2_u32.pow(unanswered.min(10))).min(LONGEST_PATIENCE)
}

/// The producers that have been asked and have not answered. One question at a time is what paces them.
#[derive(Default)]
pub(super) struct Asked(HashMap<String, (Instant, u32)>);

impl Asked {
    pub(super) fn answered(&mut self, producer: &str) {
        self.0.remove(producer);
    }

    /// A producer that speaks is up, so it is not to be spared for long.
    pub(super) fn heard_from(&mut self, producer: &str) {
        if let Some((_, unanswered)) = self.0.get_mut(producer) {
            *unanswered = (*unanswered).min(1);
        }
    }

    fn busy(&self) -> Vec<String> {
        let busy = self.0.iter().filter(|(_, (at, unanswered))| at.elapsed() < patience(*unanswered));
        busy.map(|(producer, _)| producer.clone()).collect()
    }
}

fn key(producer: &str, (stream_type, stream_id): &StreamName) -> StreamKey {
    StreamKey::new(stream_type, stream_id).imported_from(producer)
}

impl Broker {
    async fn cursors(&self, conn: &mut Conn, producer: &str) -> sqlx::Result<HashMap<String, Mark>> {
        let cursors = catch_up::cursors(conn, producer).await?.into_iter();
        Ok(cursors.map(|(stream_type, position, anchor)| (stream_type, Mark { position, anchor })).collect())
    }

    pub(super) async fn on_head(
        &self,
        link: &dyn Link,
        producer: &str,
        head: &Mark,
        published: Option<&[String]>,
    ) -> Result<(), Trouble> {
        // Those of all the service's subscribers, since any of its processes may be the one to get this.
        let taken = query!(self, |conn| subscribers::all(conn).await).await?;
        let taken = taken.iter().filter(|row| row.name != RELAY).flat_map(|row| row.interest.0.named_types());
        let wanted: BTreeSet<String> = taken
            .map(str::to_owned)
            .filter(|wanted| published.is_none_or(|published| published.contains(wanted)))
            .collect();
        if wanted.is_empty() {
            return Ok(());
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
            self.tell(link, Route::Service(producer.to_owned()), &Control::Compare { after, stream_types })
                .await?;
        }
        Ok(())
    }

    /// Notes the holes and moves the cursors, in one transaction.
    pub(super) async fn on_heads(
        &self,
        link: &dyn Link,
        producer: &str,
        heads: Control,
    ) -> Result<(), Trouble> {
        let Control::Heads { asked_after, through, more, mut stream_types, streams } = heads else {
            return Ok(());
        };
        let streams: Vec<(StreamKey, i64)> =
            streams.iter().map(|(name, sequence)| (key(producer, name), *sequence)).collect();
        let streams: Vec<(&StreamKey, i64)> =
            streams.iter().map(|(stream, sequence)| (stream, *sequence)).collect();
        as_importer!(self, |conn| {
            catch_up::expect(conn, &streams, self.core.now(), real_time_in(self.hole_grace)).await?;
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
            self.tell(
                link,
                Route::Service(producer.to_owned()),
                &Control::Compare { after: through, stream_types },
            )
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
    ) -> Result<(), Trouble> {
        let partly = unfinished.iter().map(|name| (key(producer, name), true));
        let was_sent: Vec<(StreamKey, bool)> =
            partly.chain(unsent.iter().map(|name| (key(producer, name), false))).collect();
        if !was_sent.is_empty() {
            as_importer!(self, |conn| catch_up::go_on(conn, &was_sent).await).await?;
        }
        let refused: Vec<(StreamKey, String)> =
            refused.iter().map(|(name, reason)| (key(producer, name), storable(reason))).collect();
        let ask_at = real_time_in(LONGEST_PATIENCE);
        let holes: Vec<Rescheduled<'_>> = refused
            .iter()
            .map(|(stream, reason)| Rescheduled { stream, ask_at, asks: 10, reason: Some(reason) })
            .collect();
        self.reschedule(&holes).await
    }

    async fn reschedule(&self, holes: &[Rescheduled<'_>]) -> Result<(), Trouble> {
        if holes.is_empty() {
            return Ok(());
        }
        as_importer!(self, |conn| catch_up::reschedule(conn, holes).await).await?;
        Ok(())
    }

    /// Makes the holes of one producer, or of all, due at once.
    pub(super) async fn ask_again(&self, producer: Option<&str>) -> Result<(), Trouble> {
        as_importer!(self, |conn| catch_up::ask_again(conn, producer).await).await?;
        Ok(())
    }

    /// Asks each producer that is not busy for its holes that are due.
    pub(super) async fn ask(&self, link: &dyn Link, asked: &mut Asked) -> Result<(), Trouble> {
        let busy = asked.busy();
        let due =
            query!(self, |conn| catch_up::due(conn, real_time_in(Duration::ZERO), &busy, ASKED_AT_ONCE)
                .await)
            .await?;
        let later: Vec<Rescheduled<'_>> = due
            .iter()
            .map(|Due { stream, asks, .. }| Rescheduled {
                stream,
                // Half a minute at most. It is `Asked` that spares a producer which is down.
                ask_at: real_time_in(patience((*asks).min(4))),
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
            let unanswered = asked.0.get(&producer).map_or(0, |(_, unanswered)| unanswered + 1);
            asked.0.insert(producer.clone(), (Instant::now(), unanswered.min(10)));
            self.tell(link, Route::Service(producer), &Control::Resend { ranges }).await?;
        }
        Ok(())
    }
}
