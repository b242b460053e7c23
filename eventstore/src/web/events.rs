//! The log, a stream's timeline, and one event among its causes and consequences.

use askama::Template;
use axum::extract::Query;
use axum::response::Response;
use serde::Deserialize;

use super::page::{Cell, Frame, Link, Listing, PAGE, Place, link, number, place_link, stream_name, time};
use super::search::{REACH, find_by_id};
use crate::db::events::{self, EventRow};
use crate::db::{Conn, log, search};
use crate::normalize::json_text::parse_exact;
use crate::personal::envelope;
use crate::streams::trace_context::{CAUSATION_ID, CORRELATION_ID};
use crate::text::{shorten, storable};
use crate::{Error, Result};

const MOST_IN_A_TREE: u32 = 200;

pub(super) struct Entry {
    name: String,
    version: u32,
    sequence: i64,
    href: String,
    time: String,
    /// The id, the position and the metadata.
    facts: Vec<(String, String)>,
    payload: String,
}

impl Entry {
    fn of(event: &EventRow, most_bytes: usize) -> Self {
        let hidden = envelope::hidden(&event.payload);
        let pretty = parse_exact(&hidden).ok().filter(|_| hidden.len() > 100).map(|json| format!("{json:#}"));
        let own = [
            ("id", event.event_id.clone()),
            ("position", event.position.map_or("none yet".to_owned(), number)),
        ];
        Self {
            name: event.name.clone(),
            version: event.version,
            sequence: event.sequence,
            href: place_link("event", &event.stream, event.sequence),
            time: time(event.recorded_at),
            facts: own
                .into_iter()
                .map(|(key, value)| (key.to_owned(), value))
                .chain(event.metadata.0.clone())
                .collect(),
            payload: shorten(&pretty.unwrap_or(hidden), most_bytes),
        }
    }
}

pub(super) const LOG_HEADERS: &[&str] = &["Position", "Event", "Stream", "Payload", "Time"];

pub(super) fn log_row(event: &EventRow) -> Vec<Cell> {
    vec![
        Cell::number(event.position.unwrap_or_default()),
        Cell::new("name", &event.name).to(place_link("event", &event.stream, event.sequence)),
        Cell::stream(&event.stream, event.sequence),
        Cell::new("code", shorten(&envelope::hidden(&event.payload), 120)),
        Cell::new("time", time(event.recorded_at)),
    ]
}

#[derive(Deserialize)]
pub(super) struct Through {
    through: Option<i64>,
}

pub(super) async fn log(frame: Frame, Query(Through { through }): Query<Through>) -> Response {
    let page = async {
        let conn = &mut *frame.admin().core.db.acquire().await?;
        let head = log::head(conn).await?;
        let through = through.unwrap_or(head).clamp(0, head);
        let (start, mut rows) = ((through - i64::from(PAGE)).max(0), Vec::new());
        // Large payloads end a page early.
        let mut after = Some(start);
        while let Some(position) = after {
            let page = log::read(conn, position, through, PAGE).await?;
            after = page
                .rows
                .last()
                .and_then(|(last, ())| last.position)
                .filter(|last| page.more && *last < through);
            rows.extend(page.rows.iter().map(|(event, ())| log_row(event)));
        }
        rows.reverse();
        let to = |label: &str, through: i64| Link::new(label, link("log", &[("through", &through)]));
        let pager = [
            (through < head).then(|| to("Newer", through + i64::from(PAGE))),
            (start > 0).then(|| to("Older", start)),
        ];
        let if_empty = if head == 0 { "The log is empty." } else { "The events here were pruned." };
        Ok(Listing {
            headers: LOG_HEADERS,
            rows,
            if_empty,
            pager: pager.into_iter().flatten().collect(),
            ..Listing::new(&frame, "The log")
        })
    };
    frame.answer(page).await
}

#[derive(Template)]
#[template(path = "stream.html")]
struct Timeline<'a> {
    frame: &'a Frame,
    title: String,
    summary: String,
    entries: Vec<Entry>,
    pager: Vec<Link>,
}

/// The page that has the sequence.
pub(super) async fn stream(frame: Frame, Query(place): Query<Place>) -> Response {
    let page = async {
        let (stream, conn, size) =
            (place.stream(), &mut *frame.admin().core.db.acquire().await?, i64::from(PAGE));
        let events::StreamHead { last_sequence: last, pruned_sequence: pruned, .. } =
            events::head(conn, None, &stream).await?;
        if last == 0 {
            return Err(Error::NotFound(format!("There is no stream {}.", stream_name(&stream))));
        }
        let start = ((place.sequence().min(last).max(pruned + 1) - 1) / size) * size;
        let (mut entries, mut after) = (Vec::new(), Some(start));
        while let Some(sequence) = after {
            let page = events::read(conn, None, &stream, sequence, start + size, PAGE).await?;
            after = page.rows.last().map(|(last, ())| last.sequence).filter(|_| page.more);
            entries.extend(page.rows.iter().map(|(event, ())| Entry::of(event, 4000)));
        }
        let to = |(label, sequence): (&str, i64)| Link::new(label, place_link("stream", &stream, sequence));
        let earlier = [("First", 1), ("Earlier", start)].into_iter().filter(|_| start > pruned);
        let later = [("Later", start + size + 1), ("Last", last)].into_iter().filter(|_| start + size < last);
        let summary = format!(
            "{} event(s){}.",
            number(last),
            if pruned > 0 {
                format!(", of which the first {} were pruned", number(pruned))
            } else {
                String::new()
            }
        );
        Ok(Timeline {
            frame: &frame,
            title: stream_name(&stream),
            summary,
            entries,
            pager: earlier.chain(later).map(to).collect(),
        })
    };
    frame.answer(page).await
}

struct Node {
    event: Link,
    stream: String,
    time: String,
    is_current: bool,
    /// How many lists end after it. None does if it has consequences, and one begins.
    closes: usize,
    has_consequences: bool,
}

#[derive(Template)]
#[template(path = "event.html")]
struct EventPage<'a> {
    frame: &'a Frame,
    title: String,
    stream: Link,
    entry: Entry,
    tree: Vec<Node>,
    searched: String,
    further: Option<Link>,
}

#[derive(Deserialize)]
pub(super) struct Window {
    /// How many times the usual reach lies between the event and the range to search for consequences.
    #[serde(default)]
    later: u16,
}

pub(super) async fn event(
    frame: Frame,
    Query(place): Query<Place>,
    Query(Window { later }): Query<Window>,
) -> Response {
    let page = async {
        let (stream, sequence, conn) =
            (place.stream(), place.sequence(), &mut *frame.admin().core.db.acquire().await?);
        let found = events::read(conn, None, &stream, sequence - 1, sequence, 1).await?.rows.pop();
        let (event, ()) = found
            .ok_or_else(|| Error::NotFound(format!("{} has no event {sequence}.", stream_name(&stream))))?;
        let head = log::head(conn).await?;
        let middle = event.position.unwrap_or(head) + i64::from(later) * 2 * REACH;
        let range = ((middle - REACH).clamp(0, head), (middle + REACH).min(head));
        let family = family_of(conn, &event, range, head).await?;
        let cut = if family.len() >= MOST_IN_A_TREE as usize {
            format!(" Only the first {MOST_IN_A_TREE} are shown.")
        } else {
            String::new()
        };
        let is_whole = range == (0, head);
        Ok(EventPage {
            frame: &frame,
            title: event.name.clone(),
            stream: Link::new(&stream_name(&stream), place_link("stream", &stream, sequence)),
            entry: Entry::of(&event, 200_000),
            tree: tree(&family, &event),
            searched: if is_whole {
                cut
            } else {
                format!("Positions {} to {} were searched.{cut}", number(range.0 + 1), number(range.1))
            },
            further: (range.1 < head).then(|| {
                Link::new(
                    "Search later positions",
                    format!("{}&later={}", place_link("event", &stream, sequence), later.saturating_add(1)),
                )
            }),
        })
    };
    frame.answer(page).await
}

fn cause_of(event: &EventRow) -> Option<&str> {
    event.metadata.0.get(CAUSATION_ID).map(String::as_str)
}

/// The events in `range` that share its correlation id, and its nearest causes wherever they are.
async fn family_of(conn: &mut Conn, event: &EventRow, range: (i64, i64), head: i64) -> Result<Vec<EventRow>> {
    let correlation = event.metadata.0.get(CORRELATION_ID).unwrap_or(&event.event_id);
    let text = format!("\"{CORRELATION_ID}\":{}", serde_json::json!(correlation));
    let ids = [correlation.as_str(), cause_of(event).unwrap_or_default()].map(storable);
    let mut family = search::related(conn, [&ids[0], &ids[1]], Some(&text), range, MOST_IN_A_TREE).await?;
    if !family.iter().any(|one| is_same(one, event)) {
        family.push(event.clone());
    }
    let (mut cause, mut searches) = (cause_of(event).map(storable), 0..3);
    for _ in 0..MOST_IN_A_TREE {
        let Some(id) = cause else { break };
        if family.iter().all(|one| one.event_id != id) && range != (0, head) && searches.next().is_some() {
            family.extend(find_by_id(conn, &id, head, None).await?.into_iter().take(1));
        }
        cause = family.iter().find(|one| one.event_id == id).and_then(cause_of).map(storable);
    }
    family.sort_by_key(|one| one.position.unwrap_or(i64::MAX));
    Ok(family)
}

fn is_same(first: &EventRow, second: &EventRow) -> bool {
    (&first.stream, first.sequence) == (&second.stream, second.sequence)
}

/// Depth first. A cause comes before its consequences in `family`, so ids that form a circle do no harm.
fn tree(family: &[EventRow], current: &EventRow) -> Vec<Node> {
    let parent = |index: usize| {
        family[..index].iter().rposition(|one| Some(one.event_id.as_str()) == cause_of(&family[index]))
    };
    let parents: Vec<Option<usize>> = (0..family.len()).map(parent).collect();
    let children = |of: Option<usize>, depth: usize| {
        Vec::from_iter(
            (0..family.len()).rev().filter(|index| parents[*index] == of).map(|index| (index, depth)),
        )
    };
    let (mut open, mut nodes) = (children(None, 0), Vec::new());
    while let Some((index, depth)) = open.pop() {
        open.extend(children(Some(index), depth + 1));
        let (event, next_depth) = (&family[index], open.last().map_or(0, |(_, depth)| *depth));
        nodes.push(Node {
            event: Link::new(&event.name, place_link("event", &event.stream, event.sequence)),
            stream: format!("{} #{}", stream_name(&event.stream), event.sequence),
            time: time(event.recorded_at),
            is_current: is_same(event, current),
            closes: depth.saturating_sub(next_depth),
            has_consequences: next_depth > depth,
        });
    }
    nodes
}
