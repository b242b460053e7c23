//! Timers, holes, the quarantine, incidents and the catalogue.

use axum::extract::Query;
use axum::response::Response;
use serde::Deserialize;

use super::page::{Cell, Frame, Link, Listing, PAGE, link, stream_name, time};
use crate::admin::{Hole, Incident, Quarantined};
use crate::db::timers::{self, Cursor, TimerRow};
use crate::personal::envelope;
use crate::runtime::clock::{ago, between, span};
use crate::text::{shorten, storable};
use crate::{Error, SubscriberInfo, TypeInfo, UpcasterInfo};

/// These lists are read from their start, so a page further on would be slow.
const LAST_PAGE: u16 = 400;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Paging {
    page: u16,
    /// The last timer of the page before.
    due: Option<i64>,
    id: String,
}

impl Paging {
    /// One more than reaches to the end of the page.
    fn limit(&self) -> crate::Result<u32> {
        match self.page {
            ..=LAST_PAGE => Ok((u32::from(self.page) + 1) * PAGE + 1),
            _ => Err(Error::InvalidInput(
                "The dashboard does not list that far; the `eventstore` command does.".to_owned(),
            )),
        }
    }
}

pub(super) async fn timers(frame: Frame, Query(paging): Query<Paging>) -> Response {
    let page = async {
        let (core, after) =
            (&frame.admin().core, paging.due.map_or(Cursor::START, |due| Cursor(due, storable(&paging.id))));
        let mut found = timers::list(&mut *core.db.acquire().await?, &after, PAGE + 1).await?;
        let has_more = found.len() > PAGE as usize;
        found.truncate(PAGE as usize);
        let next = found
            .last()
            .filter(|_| has_more)
            .map(|last| Link::new("Later", link("timers", &[("due", &last.due_at), ("id", &last.id)])));
        let row = |TimerRow { stream, key, due_at, name, unless, payload, .. }| {
            let due = if due_at < core.now() {
                format!("{} ago", span(between(due_at, core.now())))
            } else {
                format!("in {}", span(between(core.now(), due_at)))
            };
            vec![
                Cell::new("time", format!("{due}, at {}", time(due_at))),
                Cell::new("name", name),
                Cell::new("name", stream_name(&stream)).to(link("search", &[("q", &stream.stream_id)])),
                Cell::new("name", key.unwrap_or_default()),
                Cell::new("name", unless.0.names.join(", ")),
                Cell::new("code", shorten(&envelope::hidden(&payload), 120)),
            ]
        };
        Ok(Listing {
            headers: &["Due", "Event", "Stream", "Key", "Unless", "Payload"],
            rows: found.into_iter().map(row).collect(),
            if_empty: "No timer waits.",
            pager: paging
                .due
                .map(|_| Link::new("First", "timers".to_owned()))
                .into_iter()
                .chain(next)
                .collect(),
            ..Listing::new(&frame, "Timers")
        })
    };
    frame.answer(page).await
}

pub(super) async fn holes(frame: Frame, Query(paging): Query<Paging>) -> Response {
    let row = |Hole { stream, first_sequence, last_sequence, held, since, reason }| {
        vec![
            Cell::new("name", stream_name(&stream)).to(link("search", &[("q", &stream.stream_id)])),
            Cell::new("", format!("{first_sequence} to {last_sequence}")),
            Cell::number(held),
            Cell::new("time", ago(since)),
            Cell::new("reason", reason.unwrap_or("The producer has not answered yet.".to_owned())),
        ]
    };
    let page = Listing {
        headers: &["Stream", "Lacks", "Held behind it", "Noticed", "Reason"],
        if_empty: "No imported stream lacks an event.",
        ..Listing::new(&frame, "Holes")
    };
    frame
        .answer(async {
            Ok(page.with_page(frame.admin().holes(paging.limit()?).await?, paging.page, "holes?", row))
        })
        .await
}

pub(super) async fn quarantine(frame: Frame, Query(paging): Query<Paging>) -> Response {
    let row = |Quarantined { id, received_at, reason, routing_key, preview, .. }| {
        vec![
            Cell::new("number", id),
            Cell::new("reason", reason),
            Cell::new("name", routing_key),
            Cell::new("code", shorten(&preview, 400)),
            Cell::new("time", ago(received_at)),
        ]
    };
    let page = Listing {
        headers: &["Id", "Reason", "Routing key", "Body", "Received"],
        if_empty: "No message is in quarantine.",
        ..Listing::new(&frame, "Quarantine")
    };
    frame
        .answer(async {
            Ok(page.with_page(
                frame.admin().quarantined(paging.limit()?).await?,
                paging.page,
                "quarantine?",
                row,
            ))
        })
        .await
}

pub(super) async fn incidents(frame: Frame, Query(paging): Query<Paging>) -> Response {
    let row = |Incident { id, message, noticed_at, .. }| {
        vec![Cell::new("number", id), Cell::new("reason", message), Cell::new("time", ago(noticed_at))]
    };
    let page = Listing {
        headers: &["Id", "What happened", "Noticed"],
        if_empty: "There are no incidents.",
        ..Listing::new(&frame, "Incidents")
    };
    frame
        .answer(async {
            Ok(page.with_page(
                frame.admin().incidents(paging.limit()?).await?,
                paging.page,
                "incidents?",
                row,
            ))
        })
        .await
}

pub(super) async fn catalogue(frame: Frame, Query(paging): Query<Paging>) -> Response {
    let (registry, linked) =
        (frame.admin().core.normalizer.registry, frame.admin().linked.clone().unwrap_or_default());
    let subscribers = registry.subscribers();
    let row = |event: TypeInfo| {
        let takes = |one: &&SubscriberInfo| {
            let is_named =
                [&one.events, &one.starts_on, &one.ends_on].iter().any(|names| names.contains(&event.name));
            linked.contains(&one.name) && (is_named || one.takes_everything || one.stream == event.stream)
        };
        let takers =
            std::collections::BTreeSet::from_iter(subscribers.iter().filter(takes).map(|one| one.name));
        let upcaster = |one: &UpcasterInfo| {
            format!(
                "{} → {}  {}",
                one.from,
                if one.parts.is_empty() { one.to.to_string() } else { one.parts.join(", ") },
                one.function
            )
        };
        let versions =
            Vec::from_iter(event.versions.iter().map(|one| format!("{}  {}", one.version, one.rust_name)));
        vec![
            Cell::new("name", event.name),
            Cell::new("code", if event.is_retired { "retired".to_owned() } else { versions.join("\n") }),
            Cell::new("code", Vec::from_iter(event.upcasters.iter().map(upcaster)).join("\n")),
            Cell::new("", Vec::from_iter(takers).join(", ")),
            Cell::new("name", [event.aliases, event.wire_types].concat().join(", ")),
        ]
    };
    let page = Listing {
        headers: &["Event", "Versions", "Upcasters", "Taken by", "Other names"],
        if_empty: "This program declares no events.",
        ..Listing::new(&frame, "Catalogue")
    };
    frame.answer(async { Ok(page.with_page(registry.events(), paging.page, "catalogue?", row)) }).await
}
