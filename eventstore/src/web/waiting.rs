//! The streams that wait, grouped by their reason.

use std::collections::BTreeMap;

use axum::extract::Query;
use axum::response::Response;
use serde::Deserialize;

use super::page::{Cell, Frame, Listing, link, number, place_link};
use crate::db::names::Names;
use crate::db::waiting::{self, Outline, State};
use crate::runtime::clock::{between, span};
use crate::text::stable_hash;
use crate::vault::reasons;

/// More than this are not read, which keeps the page quick.
const MOST: u32 = 50_000;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Filter {
    subscriber: String,
    group: Option<u64>,
    page: u16,
}

pub(super) async fn show(frame: Frame, Query(filter): Query<Filter>) -> Response {
    frame.answer(listing(&frame, filter)).await
}

/// The reason without what tells one stream from the next: its id, and the words that have digits.
fn cause(reason: &str, stream_id: &str) -> String {
    let is_plain_word = stream_id.chars().all(char::is_alphabetic);
    let reason = if is_plain_word { reason.to_owned() } else { reason.replace(stream_id, "0") };
    let mask = |piece: &str| {
        let word = piece.trim_end_matches(|one: char| !one.is_alphanumeric());
        // A short number, such as an HTTP status, is more likely the cause than an id.
        let is_status =
            word.len() == 3 && word.starts_with(['4', '5']) && word.bytes().all(|byte| byte.is_ascii_digit());
        match word == stream_id || (word.contains(|one: char| one.is_ascii_digit()) && !is_status) {
            true => format!("…{}", &piece[word.len()..]),
            false => piece.to_owned(),
        }
    };
    reason.split_inclusive(|one: char| !one.is_alphanumeric() && !"-_".contains(one)).map(mask).collect()
}

fn state(state: State) -> Cell {
    match state {
        State::Parked => Cell::new("badge bad", "parked"),
        State::Upgrade => Cell::new("badge bad", "too new"),
        _ => Cell::new("badge idle", "retrying"),
    }
}

async fn listing(frame: &Frame, filter: Filter) -> crate::Result<Listing<'_>> {
    let (core, mut groups) = (&frame.admin().core, BTreeMap::<u64, Vec<Outline>>::new());
    let conn = &mut *core.db.acquire().await?;
    let (names, all) = (Names::load(conn).await?, waiting::outline(conn, MOST).await?);
    let notes = Vec::from_iter(
        (all.len() == MOST as usize)
            .then(|| format!("Only the first {} waiting streams are counted here.", number(MOST))),
    );
    for mut one in all {
        (one.subscriber, one.reason) =
            (names.current(&one.subscriber).to_owned(), reasons::public(&one.reason).to_owned());
        let key = stable_hash([
            one.subscriber.as_bytes(),
            &[one.state as u8],
            cause(&one.reason, one.stream.stream_id()).as_bytes(),
        ]);
        if filter.subscriber.is_empty() || filter.subscriber == one.subscriber {
            groups.entry(key).or_default().push(one);
        }
    }
    let age = |since: i64| Cell::new("number", span(between(since, core.now())));

    if let Some(group) = filter.group {
        let streams = groups.remove(&group).unwrap_or_default();
        let notes = streams
            .first()
            .map(|first| format!("{} stream(s) wait for {}.", number(streams.len()), first.subscriber))
            .into_iter()
            .chain(notes)
            .collect();
        let row = |Outline { subscriber, stream, sequence, attempts, since, reason, .. }: Outline| {
            let buttons = [("Retry", "retry"), ("Skip", "skip")]
                .map(|(label, action)| frame.change(label, action, &subscriber, Some((&stream, sequence))));
            let event = Cell::number(sequence).to(place_link("event", &stream, sequence));
            vec![
                Cell::stream(&stream, sequence),
                event,
                Cell::new("reason", reason),
                Cell::number(attempts),
                age(since),
                Cell::buttons(buttons),
            ]
        };
        let headers = &["Stream", "At event", "Reason", "Attempts", "For", ""];
        let page = Listing {
            headers,
            notes,
            if_empty: "No stream waits for this reason any more.",
            ..Listing::new(frame, "Streams with one reason")
        };
        return Ok(page.with_page(streams, filter.page, &link("waiting", &[("group", &group)]), row));
    }

    let mut groups = Vec::from_iter(groups);
    groups.sort_by_key(|(_, streams)| std::cmp::Reverse(streams.len()));
    let row = |(group, streams): (u64, Vec<Outline>)| {
        let (first, href) = (&streams[0], link("waiting", &[("group", &group)]));
        let is_uniform = streams.iter().all(|one| one.reason == first.reason);
        let reason =
            if is_uniform { first.reason.clone() } else { cause(&first.reason, first.stream.stream_id()) };
        vec![
            Cell::number(streams.len()),
            Cell::new("reason", reason).to(href),
            Cell::new("name", &first.subscriber),
            state(first.state),
            age(streams.iter().map(|one| one.since).min().unwrap_or_default()),
            Cell::buttons([frame.change("Retry all", "retry_all", &first.subscriber, None)]),
        ]
    };
    let headers = &["Streams", "Reason", "Subscriber", "State", "For", ""];
    let page =
        Listing { headers, notes, if_empty: "No stream waits.", ..Listing::new(frame, "Waiting streams") };
    Ok(page.with_page(groups, filter.page, &link("waiting", &[("subscriber", &filter.subscriber)]), row))
}

#[cfg(test)]
mod tests {
    use super::cause;

    #[test]
    fn a_cause_keeps_its_words_and_its_status_and_loses_its_ids() {
        assert_eq!(
            cause("no van for order-42, said 503 after 12.5ms", "order-42"),
            "no van for …, said 503 after ….…"
        );
        assert_eq!(cause("a van has no a: (a)", "a"), "… van has no …: (…)");
        assert_eq!(cause("no van for <b>é</b>", "<b>é</b>"), "no van for …");
    }
}
