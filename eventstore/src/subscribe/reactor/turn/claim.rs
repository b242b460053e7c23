//! The second half of a turn: claiming streams from the log, and from those that wait.

use std::collections::HashMap;

use super::{Probe, Reply, Request, Turns};
use crate::Result;
use crate::db::lanes::{Claim, Lane};
use crate::db::waiting::{self, WaitingStream};
use crate::db::{Conn, StreamKey, parts, suspects};
use crate::subscribe::reactor::hand::{Claimed, PartsDone, Planned};
use crate::subscribe::reactor::suspects::screen;
use crate::subscribe::read::{EVENTS_PER_STREAM, Extent, Limit, Page, read};
use crate::subscribe::search::Source;

const MOST_EVENTS: usize = 5000;

impl Turns {
    /// The log and the waiting streams take turns at going first. Gives whether there may be more.
    pub(super) async fn claim(
        &mut self,
        conn: &mut Conn,
        claim: &mut Claim,
        request: &Request,
        Reply { claimed, needs_isolation, .. }: &mut Reply,
    ) -> Result<bool> {
        let mut has_due = claim.next_retry.is_some_and(|due| due <= self.core.now());
        if let Some(probe) = request.probe.filter(|_| request.streams > 0 && claim.lane.position < claim.head)
        {
            self.queue_for_probes(conn, claim, probe).await?;
            if claim.lane.position < claim.head {
                return Ok(true);
            }
            has_due = true;
        }
        let sources = self.sources;
        for source in sources {
            let streams = request.streams.saturating_sub(claimed.len()).min(MOST_EVENTS);
            let events = match source {
                Source::Log if claim.lane.position < claim.head && !request.suspects.is_alone => {
                    streams * self.events_per_stream
                }
                Source::Waiting if has_due && streams > 0 => {
                    request.calls.max(streams * EVENTS_PER_STREAM as usize)
                }
                _ => 0,
            };
            if events == 0 {
                continue;
            }
            if source == sources[0] {
                self.sources.reverse();
            }
            let limit = Limit { events: events.min(MOST_EVENTS) as u32, waiting_streams: streams as u32 };
            let page = read(conn, &self.core, (&self.subscription, &self.key), claim, source, limit).await?;
            let mut found = self.split(conn, &page, streams, &mut claim.lane).await?;
            if source == Source::Waiting {
                let retry = self.subscription.policy.retry;
                *needs_isolation = screen(conn, &self.key, &mut found, request.suspects, retry).await?;
                self.find_parts_done(conn, &mut found).await?;
            }
            claimed.extend(found);
        }
        let entries = Vec::from_iter(claimed.iter().map(|one| one.entry.clone().leased(self.token)));
        waiting::put(conn, &self.key, &entries).await?;
        Ok(has_due || claim.lane.position < claim.head)
    }

    async fn find_parts_done(&self, conn: &mut Conn, claimed: &mut [Claimed]) -> Result<()> {
        let may_split = |one: &&Claimed| one.events.front().is_some_and(|next| next.event.may_split());
        let streams = Vec::from_iter(claimed.iter().filter(may_split).map(|one| &one.entry.stream));
        let mut done: HashMap<StreamKey, String> =
            parts::among(conn, &self.key, &streams).await?.into_iter().collect();
        for one in claimed {
            one.parts = done.remove(&one.entry.stream).map_or(PartsDone::None, PartsDone::Through);
        }
        Ok(())
    }

    /// Probes in a fixed order could spend hours on the events of a tenant that is down, with healthy ones among them.
    /// So newer pages go first, each in a random order, and the first probe takes the newest stream of all.
    async fn queue_for_probes(&mut self, conn: &mut Conn, claim: &mut Claim, probe: Probe) -> Result<()> {
        let limit = Limit::events(MOST_EVENTS as u32);
        let page = read(conn, &self.core, (&self.subscription, &self.key), claim, Source::Log, limit).await?;
        let streams = self.split(conn, &page, MOST_EVENTS, &mut claim.lane).await?;
        let mut ranks = Vec::from_iter(streams.iter().map(|one| one.entry.position));
        let shuffled = ranks.len().saturating_sub(usize::from(probe == Probe::First));
        fastrand::shuffle(&mut ranks[..shuffled]);
        let queue = |(one, rank): (Claimed, i64)| WaitingStream { retry_at: Some(-rank), ..one.entry };
        Ok(waiting::put(conn, &self.key, &Vec::from_iter(streams.into_iter().zip(ranks).map(queue))).await?)
    }

    /// Gives the page's first `most` streams, and moves the lane past their events.
    async fn split(
        &mut self,
        conn: &mut Conn,
        page: &Page,
        most: usize,
        lane: &mut Lane,
    ) -> Result<Vec<Claimed>> {
        let steps = page.plan(&self.subscription, &HashMap::new());
        let planned = |index: usize| Planned {
            event: page.events[index].0.clone(),
            action: steps[index].action.clone(),
            was_open: steps[index].was_open,
            is_repeat: steps[index].is_repeat,
            opens: steps[index].opens,
        };
        let mut claimed: Vec<Claimed> = Vec::new();
        match &page.extent {
            Extent::Waiting(retried) => {
                let (empty, owed): (Vec<_>, Vec<_>) = retried.iter().partition(|one| one.events.is_empty());
                let recovered = empty.iter().filter(|one| one.is_complete).map(|one| &one.entry.stream);
                let recovered = Vec::from_iter(recovered);
                waiting::clear(conn, &self.key, &recovered).await?;
                suspects::clear(conn, &self.key, &recovered).await?;
                claimed.extend(owed.iter().map(|one| {
                    Claimed::new(one.entry.clone().released(), one.events.clone().map(planned).collect())
                }));
            }
            Extent::Log(through) => {
                let (mut places, mut taken): (HashMap<&StreamKey, usize>, usize) = Default::default();
                for (event, _) in &page.events {
                    // Another lane had come further, before there was only one.
                    if page.position(taken) <= page.lane.checkpoint(event.stream().slot()) {
                        (lane.position, taken) = (page.position(taken), taken + 1);
                        continue;
                    }
                    let place = *places.entry(event.stream()).or_insert(claimed.len());
                    if place == most {
                        break;
                    } else if place == claimed.len() {
                        claimed.push(Claimed::new(
                            WaitingStream::ready_at(event.row(), self.core.now()),
                            [].into(),
                        ));
                    }
                    claimed[place].events.push_back(planned(taken));
                    (lane.position, taken) = (page.position(taken), taken + 1);
                }
                lane.position = through.filter(|_| taken == page.events.len()).unwrap_or(lane.position);
                self.events_per_stream = taken.div_ceil(claimed.len().max(1)).max(1);
            }
        }
        Ok(claimed)
    }
}
