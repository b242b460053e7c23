//! The producer's side of catching up: tells what its log has, and sends it again.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::broker::connection::Messenger;
use crate::broker::error::Interruption;
use crate::broker::queries::{query, real_time_in};
use crate::broker::settings::Settings;
use crate::broker::transport::{Fault, Route};
use crate::broker::wire::control::{COMPARED_AT_ONCE, Check, Checked, Claim, Control, Mark, StreamName};
use crate::broker::wire::outgoing::write_event;
use crate::db::events::{self, EventRow, Page, StreamHead};
use crate::db::holes::ENDS_AT;
use crate::db::subscribers::RELAY;
use crate::db::{Conn, StreamKey, catch_up, imports, incidents, lanes, log};
use crate::runtime::Core;
use crate::streams::Recorded;

/// What one `resend` is answered with, at most.
const EVENTS_AT_ONCE: u32 = 2000;
const BYTES_AT_ONCE: usize = 4 << 20;

/// After this long, a page that one process took to publish again is left to the others.
const REPUBLISHING_CLAIM: Duration = Duration::from_secs(60);

async fn mark_at(conn: &mut Conn, position: i64) -> sqlx::Result<Mark> {
    Ok(Mark { position, anchor: catch_up::anchor(conn, position).await? })
}

/// Only what the relay has published is told of, so that a consumer does not ask for what is on its way.
async fn published(conn: &mut Conn) -> sqlx::Result<i64> {
    Ok(lanes::of(conn, RELAY).await?.iter().map(|lane| lane.position).min().unwrap_or(0))
}

/// The claims that are wrong, turned right; and how far their streams and `streams` reach.
async fn corrections(
    conn: &mut Conn,
    claims: Vec<Claim>,
    mut streams: Vec<StreamName>,
) -> sqlx::Result<(Vec<Claim>, Vec<(StreamName, i64)>)> {
    let local = |(stream_type, stream_id): &StreamName| StreamKey::new(stream_type, stream_id);
    let keys: Vec<StreamKey> = claims.iter().map(|claim| local(&claim.stream)).collect();
    let places: Vec<(&StreamKey, i64)> =
        keys.iter().zip(&claims).map(|(key, claim)| (key, claim.sequence)).collect();
    let ids = events::ids_at(conn, &places).await?;
    let mut wrong: Vec<Claim> = claims
        .into_iter()
        .zip(ids)
        .filter(|(claim, id)| claim.is_lost == (id.as_ref() == Some(&claim.id)))
        .map(|(claim, _)| claim)
        .collect();
    streams.extend(wrong.iter().map(|claim| claim.stream.clone()));
    streams.sort();
    streams.dedup();
    let keys: Vec<StreamKey> = streams.iter().map(local).collect();
    let states = imports::states(conn, &Vec::from_iter(&keys)).await?;
    let heads: BTreeMap<StreamName, StreamHead> =
        streams.into_iter().zip(states).map(|(name, state)| (name, state.head)).collect();
    // Nothing can be said about a pruned event.
    wrong.retain(|claim| heads.get(&claim.stream).is_some_and(|head| claim.sequence > head.pruned_sequence));
    wrong.iter_mut().for_each(|claim| claim.is_lost = !claim.is_lost);
    Ok((wrong, heads.into_iter().map(|(name, head)| (name, head.last_sequence)).collect()))
}

async fn for_the_wire(conn: &mut Conn, page: Page<()>) -> sqlx::Result<Vec<EventRow>> {
    let mut events: Vec<EventRow> =
        page.rows.into_iter().map(|(event, ())| event).filter(|event| event.position.is_some()).collect();
    events::link_to_previous(conn, &mut Vec::from_iter(&mut events)).await.map(|()| events)
}

#[derive(Default)]
struct Answer {
    events: Vec<EventRow>,
    unfinished: Vec<StreamName>,
    unsent: Vec<StreamName>,
    refused: Vec<(StreamName, String)>,
}

pub(super) struct Responder<'a> {
    pub(super) core: &'a Core,
    pub(super) settings: &'a Settings,
    pub(super) messenger: Messenger,
}

impl Responder<'_> {
    pub(super) async fn announce(&self, route: Route) -> Result<(), Interruption> {
        let head = query!(self, |conn| {
            let position = published(conn).await?;
            mark_at(conn, position).await
        });
        let (head, stream_types) = (head.await?, self.settings.published.clone());
        if head.position == 0 {
            return Ok(());
        }
        Ok(self.messenger.tell(route, &Control::Head { head, stream_types }).await?)
    }

    pub(super) async fn on_compare(
        &self,
        asker: &str,
        after: Mark,
        mut stream_types: Vec<String>,
    ) -> Result<(), Interruption> {
        stream_types.retain(|stream_type| self.settings.publishes(stream_type));
        let found = query!(self, |conn| {
            let published = published(conn).await?;
            let is_same_log =
                after.position <= published && after.agrees_with(&mark_at(conn, after.position).await?);
            let start = if is_same_log { after.position } else { 0 };
            let through = published.min(start + COMPARED_AT_ONCE);
            let streams = catch_up::stream_heads(conn, &stream_types, start, through).await?;
            Ok((mark_at(conn, through).await?, through < published, streams))
        });
        let (through, more, streams) = found.await?;
        let streams =
            streams.into_iter().map(|(stream_type, id, sequence)| ((stream_type, id), sequence)).collect();
        Ok(self
            .messenger
            .tell(
                Route::Service(asker.to_owned()),
                &Control::Heads { asked_after: after, through, more, stream_types, streams },
            )
            .await?)
    }

    /// Tells which of the events that a consumer has are not as it believes.
    pub(super) async fn on_check(&self, asker: &str, check: Check) -> Result<(), Interruption> {
        let Check { known, after, through, mut events, mut branched } = check;
        events.retain(|event| self.settings.publishes(&event.stream.0));
        branched.retain(|(stream_type, _)| self.settings.publishes(stream_type));
        let checked = query!(self, |conn| {
            let head = log::sequence_all(conn).await?;
            let is_same_log =
                known.position <= head && known.agrees_with(&mark_at(conn, known.position).await?);
            let (corrections, heads) = corrections(conn, events, branched).await?;
            Ok(Checked {
                known,
                after,
                through,
                is_same_log,
                head: mark_at(conn, head).await?,
                corrections,
                heads,
            })
        });
        Ok(self.messenger.tell(Route::Service(asker.to_owned()), &Control::Checked(checked.await?)).await?)
    }

    pub(super) async fn on_resend(
        &self,
        asker: &str,
        ranges: Vec<(StreamName, i64, i64)>,
    ) -> Result<(), Interruption> {
        let route = Route::Service(asker.to_owned());
        let Answer { events, mut unfinished, unsent, mut refused } =
            query!(self, |conn| self.gather(conn, &ranges).await).await?;
        for (event, reason) in self.send_again(&events, Some(&route)).await? {
            let name = (event.stream.stream_type.clone(), event.stream.stream_id.clone());
            let is_last_sent =
                !events.iter().any(|other| other.stream == event.stream && other.sequence > event.sequence);
            if let Some((.., through)) = ranges.iter().find(|(asked, ..)| is_last_sent && *asked == name) {
                self.send_successor(event, *through, &route).await?;
            }
            unfinished.retain(|other| *other != name);
            if refused.iter().all(|(other, _)| *other != name) {
                refused.push((name, reason));
            }
        }
        Ok(self.messenger.tell(route, &Control::Resent { unfinished, unsent, refused }).await?)
    }

    /// Sends the first event after a refused one that the broker takes. It marks where the hole ends,
    /// so that accepting the hole gives up on no more than it must.
    async fn send_successor(
        &self,
        refused: &EventRow,
        through: i64,
        route: &Route,
    ) -> Result<(), Interruption> {
        for after in refused.sequence..through {
            let next = query!(self, |conn| {
                let page = events::read(conn, None, &refused.stream, after, through, 1).await?;
                for_the_wire(conn, page).await
            });
            let next = next.await?;
            if self.send_again(&next, Some(route)).await?.is_empty() {
                break;
            }
        }
        Ok(())
    }

    async fn gather(&self, conn: &mut Conn, ranges: &[(StreamName, i64, i64)]) -> sqlx::Result<Answer> {
        let (mut answer, mut bytes) = (Answer::default(), 0);
        let most = self.at_once();
        for (name, after, through) in ranges.iter().cloned() {
            let room = most - answer.events.len() as u32;
            if !self.settings.publishes(&name.0) {
                answer.refused.push((name, "the producer does not publish this stream type".to_owned()));
                continue;
            } else if room == 0 || bytes >= BYTES_AT_ONCE {
                answer.unsent.push(name);
                continue;
            }
            let stream = StreamKey::new(&name.0, &name.1);
            let page = events::read(conn, None, &stream, after, through, room).await?;
            // What follows a pruned part is sent too, so that accepting the hole gives up on that part only.
            if page.rows.first().is_none_or(|(first, ())| first.sequence != after + 1) {
                let head = events::head(conn, None, &stream).await?;
                let reason = if head.pruned_sequence > after {
                    format!("the producer has pruned this stream up to sequence {}", head.pruned_sequence)
                } else {
                    format!("{ENDS_AT}{}; was its database restored?", head.last_sequence)
                };
                answer.refused.push((name, reason));
            } else if page.rows.last().is_some_and(|(last, ())| last.sequence < through) {
                answer.unfinished.push(name);
            }
            bytes += page.rows.iter().map(|(event, ())| event.payload.len()).sum::<usize>();
            // One without a position may not be on disk yet. The asker comes back for it.
            answer.events.extend(
                page.rows.into_iter().map(|(event, ())| event).take_while(|event| event.position.is_some()),
            );
        }
        events::link_to_previous(conn, &mut Vec::from_iter(&mut answer.events)).await?;
        Ok(answer)
    }

    /// A second's worth at most, so that a low rate does not make the asker give up waiting.
    fn at_once(&self) -> u32 {
        EVENTS_AT_ONCE.min(self.settings.resend_rate)
    }

    /// Publishes the next page of what an operator asked to have published again.
    /// Gives `false` if another process is at it.
    pub(super) async fn republish(&self) -> Result<bool, Interruption> {
        let (now, until) = (real_time_in(Duration::ZERO), real_time_in(REPUBLISHING_CLAIM));
        let Some((id, after, through)) =
            query!(self, |conn| catch_up::claim_republishing(conn, now, until).await).await?
        else {
            return Ok(false);
        };
        let reached = self.republish_page(after, through.min(after + 20_000)).await;
        let stored = *reached.as_ref().unwrap_or(&after);
        query!(self, |conn| catch_up::advance_republishing(conn, id, stored).await).await?;
        reached.map(|_| true)
    }

    /// Gives the position that it got to.
    async fn republish_page(&self, after: i64, through: i64) -> Result<i64, Interruption> {
        let (_, relay) = self.settings.relay();
        let page =
            query!(self, |conn| catch_up::published_events(conn, &relay, after, through, self.at_once())
                .await)
            .await?;
        let reached =
            page.rows.last().and_then(|(last, ())| last.position).filter(|_| page.more).unwrap_or(through);
        let events = query!(self, |conn| for_the_wire(conn, page).await).await?;
        for (event, reason) in self.send_again(&events, None).await? {
            tracing::error!(stream = %event.stream, ?reason, "an event could not be published again");
        }
        Ok(reached)
    }

    /// Publishes at the configured rate, to one service or to all that take the events.
    /// Gives the events that the broker refused, and why.
    async fn send_again<'a>(
        &self,
        events: &'a [EventRow],
        to: Option<&Route>,
    ) -> Result<Vec<(&'a EventRow, String)>, Interruption> {
        let (started, mut refused) = (Instant::now(), Vec::new());
        match self.send(events, to).await {
            Err(Interruption::Broker(Fault::Refused(_))) => {
                for event in events {
                    match self.send(std::slice::from_ref(event), to).await {
                        Err(Interruption::Broker(Fault::Refused(reason))) => {
                            refused.push((event, format!("sequence {}: {reason}", event.sequence)))
                        }
                        outcome => outcome?,
                    }
                }
            }
            outcome => outcome?,
        }
        metrics::counter!("eventstore_resent_total").increment((events.len() - refused.len()) as u64);
        let share = Duration::from_secs(1) * events.len() as u32 / self.settings.resend_rate;
        tokio::time::sleep(share.saturating_sub(started.elapsed())).await;
        Ok(refused)
    }

    async fn send(&self, events: &[EventRow], to: Option<&Route>) -> Result<(), Interruption> {
        let opened = query!(self, |conn| Recorded::open_all(self.core, conn, None, events.to_vec(), false)
            .await)
        .await?;
        let messages: Result<Vec<_>, _> =
            opened.iter().map(|event| write_event(&self.messenger.service, event, to)).collect();
        let messages = messages.map_err(Fault::Refused)?;
        if to.is_some() {
            return Ok(self.messenger.publish_to_one(messages).await?);
        }
        let turned_away = self.messenger.publish(&messages).await?;
        let positions: Vec<i64> =
            turned_away.into_iter().filter_map(|index| events.get(index)?.position).collect();
        Ok(query!(self, |conn| incidents::turned_away(conn, &positions, self.core.now()).await).await?)
    }
}
