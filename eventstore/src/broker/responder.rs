//! The producer's side of catching up: tells what its log has, and sends it again.

use std::time::{Duration, Instant};

use super::Broker;
use super::cloud_event::write_event;
use super::control::{COMPARED_AT_ONCE, Control, Mark, StreamName};
use super::session::{Trouble, publish_in_time, query};
use super::transport::{Fault, Link, Route};
use crate::db::events::{self, EventRow};
use crate::db::subscribers::RELAY;
use crate::db::{Conn, StreamKey, catch_up, lanes};

/// What one `resend` is answered with, at most.
const EVENTS_AT_ONCE: u32 = 2000;
const BYTES_AT_ONCE: usize = 4 << 20;

async fn mark_at(conn: &mut Conn, position: i64) -> sqlx::Result<Mark> {
    Ok(Mark { position, anchor: catch_up::anchor(conn, position).await? })
}

/// Only what the relay has published is told of, so that a consumer does not ask for what is on its way.
async fn published(conn: &mut Conn) -> sqlx::Result<i64> {
    Ok(lanes::of(conn, RELAY).await?.iter().map(|lane| lane.position).min().unwrap_or(0))
}

#[derive(Default)]
struct Answer {
    events: Vec<EventRow>,
    unfinished: Vec<StreamName>,
    unsent: Vec<StreamName>,
    refused: Vec<(StreamName, String)>,
}

impl Broker {
    pub(super) async fn announce(&self, link: &dyn Link, route: Route) -> Result<(), Trouble> {
        let head = query!(self, |conn| {
            let position = published(conn).await?;
            mark_at(conn, position).await
        });
        let (head, stream_types) = (head.await?, self.settings.published.clone());
        if head.position == 0 {
            return Ok(());
        }
        self.tell(link, route, &Control::Head { head, stream_types }).await
    }

    pub(super) async fn on_compare(
        &self,
        link: &dyn Link,
        asker: &str,
        after: Mark,
        mut stream_types: Vec<String>,
    ) -> Result<(), Trouble> {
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
        self.tell(
            link,
            Route::Service(asker.to_owned()),
            &Control::Heads { asked_after: after, through, more, stream_types, streams },
        )
        .await
    }

    pub(super) async fn on_resend(
        &self,
        link: &dyn Link,
        asker: &str,
        ranges: Vec<(StreamName, i64, i64)>,
    ) -> Result<(), Trouble> {
        let route = Route::Service(asker.to_owned());
        let Answer { events, mut unfinished, unsent, mut refused } =
            query!(self, |conn| self.gather(conn, &ranges).await).await?;
        for (event, reason) in self.send_again(link, &events, |_| route.clone()).await? {
            let name = (event.stream.stream_type.clone(), event.stream.stream_id.clone());
            let is_last_sent =
                !events.iter().any(|other| other.stream == event.stream && other.sequence > event.sequence);
            if let Some((.., through)) = ranges.iter().find(|(asked, ..)| is_last_sent && *asked == name) {
                self.send_successor(link, event, *through, &route).await?;
            }
            unfinished.retain(|other| *other != name);
            if refused.iter().all(|(other, _)| *other != name) {
                refused.push((name, reason));
            }
        }
        self.tell(link, route, &Control::Resent { unfinished, unsent, refused }).await
    }

    /// Sends the first event after a refused one that the broker takes. It marks where the hole ends,
    /// so that accepting the hole gives up on no more than it must.
    async fn send_successor(
        &self,
        link: &dyn Link,
        refused: &EventRow,
        through: i64,
        route: &Route,
    ) -> Result<(), Trouble> {
        for after in refused.sequence..through {
            let page =
                query!(self, |conn| events::read(conn, &refused.stream, after, through, 1).await).await?;
            let next: Vec<EventRow> = page.rows.into_iter().map(|(event, ())| event).collect();
            if self.send_again(link, &next, |_| route.clone()).await?.is_empty() {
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
            let page = events::read(conn, &stream, after, through, room).await?;
            // What follows a pruned part is sent too, so that accepting the hole gives up on that part only.
            if page.rows.first().is_none_or(|(first, ())| first.sequence != after + 1) {
                let head = events::head(conn, &stream).await?;
                let reason = if head.pruned_sequence > after {
                    format!("the producer has pruned this stream up to sequence {}", head.pruned_sequence)
                } else {
                    format!(
                        "the producer's stream ends at sequence {}; was its database restored?",
                        head.last_sequence
                    )
                };
                answer.refused.push((name, reason));
            } else if page.rows.last().is_some_and(|(last, ())| last.sequence < through) {
                answer.unfinished.push(name);
            }
            bytes += page.rows.iter().map(|(event, ())| event.payload.len()).sum::<usize>();
            answer.events.extend(page.rows.into_iter().map(|(event, ())| event));
        }
        Ok(answer)
    }

    /// A second's worth at most, so that a low rate does not make the asker give up waiting.
    fn at_once(&self) -> u32 {
        EVENTS_AT_ONCE.min(self.settings.resend_rate)
    }

    /// Publishes the next page of what an operator asked to have published again.
    pub(super) async fn republish(&self, link: &dyn Link) -> Result<(), Trouble> {
        let Some((id, after, through)) = query!(self, |conn| catch_up::next_republishing(conn).await).await?
        else {
            return Ok(());
        };
        let (_, relay) = self.settings.relay();
        let through = through.min(after + 20_000);
        let page =
            query!(self, |conn| catch_up::published_events(conn, &relay, after, through, self.at_once())
                .await)
            .await?;
        let reached =
            page.rows.last().and_then(|(last, ())| last.position).filter(|_| page.more).unwrap_or(through);
        let events: Vec<EventRow> = page.rows.into_iter().map(|(event, ())| event).collect();
        for (event, reason) in
            self.send_again(link, &events, |event| Route::Event(event.name.clone())).await?
        {
            tracing::error!(stream = %event.stream, ?reason, "an event could not be published again");
        }
        Ok(query!(self, |conn| catch_up::advance_republishing(conn, id, reached).await).await?)
    }

    /// Publishes at the configured rate. Gives the events that the broker refused, and why.
    async fn send_again<'a>(
        &self,
        link: &dyn Link,
        events: &'a [EventRow],
        route: impl Fn(&EventRow) -> Route,
    ) -> Result<Vec<(&'a EventRow, String)>, Trouble> {
        let started = Instant::now();
        let messages: Result<Vec<_>, _> =
            events.iter().map(|event| write_event(&self.settings.service, event, route(event))).collect();
        let messages =
            messages.map_err(|error| Fault::Refused(format!("a stored payload is not JSON: {error}")))?;
        let mut refused = Vec::new();
        match publish_in_time(link, &messages).await {
            Err(Fault::Refused(_)) => {
                for (one, event) in messages.chunks(1).zip(events) {
                    match publish_in_time(link, one).await {
                        Err(Fault::Refused(reason)) => {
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
}
