//! Search by stream or by event id.

use axum::extract::Query;
use axum::response::Response;
use serde::Deserialize;

use super::events::{LOG_HEADERS, log_row};
use super::page::{Cell, Frame, Link, Listing, PAGE, link, number};
use crate::Result;
use crate::db::events::EventRow;
use crate::db::{Conn, StreamKey, log, search};
use crate::text::{shorten, storable};

/// How many positions are searched on either side of a place.
pub(super) const REACH: i64 = 50_000;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Question {
    q: String,
    /// For an event id: the last position to search.
    through: Option<i64>,
    /// For streams: the last one of the page before.
    after_id: Option<String>,
    after_type: String,
    after_source: String,
}

/// Where the time in a UUIDv7 says that it is, and else in the positions up to `through`.
pub(super) async fn find_by_id(
    conn: &mut Conn,
    id: &str,
    head: i64,
    through: Option<i64>,
) -> Result<Vec<EventRow>> {
    let mut ranges = Vec::new();
    if let Some((seconds, nanos)) =
        id.parse::<uuid::Uuid>().ok().and_then(|id| id.get_timestamp()).map(|time| time.to_unix())
    {
        let time = (seconds as i64).saturating_mul(1_000_000).saturating_add(i64::from(nanos / 1000));
        let middle = search::position_at(conn, time, head).await?;
        ranges.extend([2000, REACH].map(|reach| ((middle - reach).max(0), (middle + reach).min(head))));
    }
    for range in ranges.into_iter().chain(through.map(|through| ((through - 4 * REACH).max(0), through))) {
        let found = search::related(conn, [id, id], None, range, PAGE).await?;
        if !found.is_empty() {
            return Ok(found);
        }
    }
    Ok(Vec::new())
}

pub(super) async fn show(frame: Frame, Query(question): Query<Question>) -> Response {
    frame.answer(listing(&frame, question)).await
}

async fn listing(frame: &Frame, question: Question) -> Result<Listing<'_>> {
    let (text, conn) = (storable(question.q.trim()), &mut *frame.admin().core.db.acquire().await?);
    let page = Listing::new(frame, &format!("Search for “{}”", shorten(&text, 80)));
    // An id may have a slash itself.
    for (stream_type, prefix) in
        [("", text.as_str())].into_iter().chain(text.split_once('/')).filter(|_| question.through.is_none())
    {
        let [after_type, after_source] =
            [&question.after_type, &question.after_source].map(|text| storable(text));
        let after = StreamKey::new(after_type, storable(question.after_id.as_deref().unwrap_or(prefix)))
            .imported_from(after_source);
        let mut streams = search::streams_from(conn, &after, PAGE).await?;
        streams.retain(|(stream, _)| stream.stream_id.starts_with(prefix));
        let next = streams.get(PAGE as usize - 1).map(|(last, _)| {
            Link::new(
                "Next",
                link(
                    "search",
                    &[
                        ("q", &text),
                        ("after_id", &last.stream_id),
                        ("after_type", &last.stream_type),
                        ("after_source", &last.source),
                    ],
                ),
            )
        });
        streams.retain(|(stream, _)| stream_type.is_empty() || stream.stream_type == stream_type);
        if !streams.is_empty() || next.is_some() {
            let rows = streams
                .iter()
                .map(|(stream, last)| vec![Cell::stream(stream, 1), Cell::number(last)])
                .collect();
            let pager = next
                .into_iter()
                .chain([Link::new(
                    "Look for an event with this id",
                    link("search", &[("q", &text), ("through", &i64::MAX)]),
                )])
                .collect();
            return Ok(Listing { headers: &["Stream", "Events"], rows, pager, ..page });
        }
    }
    let head = log::head(conn).await?;
    let through = question.through.unwrap_or(head).clamp(0, head);
    let rows = Vec::from_iter(find_by_id(conn, &text, head, Some(through)).await?.iter().map(log_row));
    let unsearched = Some(through - 4 * REACH).filter(|left| *left > 0 && rows.is_empty());
    Ok(Listing {
        headers: LOG_HEADERS,
        rows,
        if_empty: "No stream's id starts with that, and no event with that id was found.",
        notes: Vec::from_iter(
            unsearched.map(|left| format!("The log was searched back to position {}.", number(left + 1))),
        ),
        pager: Vec::from_iter(unsearched.map(|left| {
            Link::new("Search further back", link("search", &[("q", &text), ("through", &left)]))
        })),
        ..page
    })
}
