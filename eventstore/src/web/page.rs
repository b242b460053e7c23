//! What the pages share: the frame, links, tables and failures.

use std::convert::Infallible;
use std::fmt::Display;
use std::sync::Arc;

use askama::Template;
use axum::extract::{FromRequestParts, OriginalUri};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{Html, IntoResponse, Response};
use serde::Deserialize;

use super::Dashboard;
use crate::admin::Admin;
use crate::{Error, StreamKey};

pub(super) const PAGE: u32 = 50;

/// A request, and what every page needs of it.
pub(super) struct Frame {
    pub(super) dashboard: Arc<Dashboard>,
    /// What goes before a link. All links are relative, so the dashboard works under any path and behind any proxy.
    pub(super) root: String,
    pub(super) section: String,
}

impl FromRequestParts<Arc<Dashboard>> for Frame {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, dashboard: &Arc<Dashboard>) -> Result<Self, Infallible> {
        let section = parts.uri.path().trim_start_matches('/');
        let whole = parts.extensions.get::<OriginalUri>().map_or("/", |uri| uri.path());
        let root = match whole.rsplit('/').next().filter(|last| section.is_empty() && !last.is_empty()) {
            Some(mount) => format!("./{mount}/"),
            None => String::new(),
        };
        Ok(Self {
            dashboard: Arc::clone(dashboard),
            root,
            section: if section.is_empty() { "overview" } else { section }.to_owned(),
        })
    }
}

impl Frame {
    pub(super) fn admin(&self) -> &Admin {
        &self.dashboard.admin
    }

    pub(super) fn sections(&self) -> Vec<(&'static str, &'static str)> {
        let always = [
            ("overview", "Overview"),
            ("waiting", "Waiting"),
            ("log", "Log"),
            ("timers", "Timers"),
            ("holes", "Holes"),
            ("quarantine", "Quarantine"),
            ("incidents", "Incidents"),
        ];
        always
            .into_iter()
            .chain(self.admin().linked.is_some().then_some(("catalogue", "Catalogue")))
            .collect()
    }

    /// A link to the confirmation of a change, if changes are allowed.
    pub(super) fn change(
        &self,
        label: &str,
        action: &str,
        subscriber: &str,
        place: Option<(&StreamKey, i64)>,
    ) -> Option<Link> {
        let mut href = link("change", &[("action", &action), ("subscriber", &subscriber)]);
        if let Some((stream, sequence)) = place {
            href = format!("{href}&{}", place_link("", stream, sequence).trim_start_matches('?'));
        }
        self.dashboard.allows_changes.then(|| Link::new(label, href))
    }

    /// Shows a failure in the frame.
    pub(super) async fn answer<T: Template>(&self, page: impl Future<Output = crate::Result<T>>) -> Response {
        let (status, title, message) = match page.await {
            Ok(page) => return render(StatusCode::OK, &page),
            Err(error @ Error::NotFound(_)) => (StatusCode::NOT_FOUND, "Not found", error.to_string()),
            Err(error @ (Error::InvalidInput(_) | Error::Pruned(_))) => {
                (StatusCode::BAD_REQUEST, "That cannot be done", error.to_string())
            }
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, "The store did not answer", error.to_string()),
        };
        self.message(status, title, message)
    }

    pub(super) fn message(&self, status: StatusCode, title: &str, message: String) -> Response {
        render(status, &Listing { notes: vec![message], ..Listing::new(self, title) })
    }
}

fn render(status: StatusCode, page: &impl Template) -> Response {
    match page.render() {
        Ok(html) => (status, Html(html)).into_response(),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()).into_response(),
    }
}

pub(super) struct Link {
    pub(super) label: String,
    pub(super) href: String,
}

impl Link {
    pub(super) fn new(label: &str, href: String) -> Self {
        Self { label: label.to_owned(), href }
    }
}

pub(super) fn link(page: &str, query: &[(&str, &dyn Display)]) -> String {
    let mut encoded = form_urlencoded::Serializer::new(String::new());
    encoded.extend_pairs(
        query.iter().map(|(name, value)| (name, value.to_string())).filter(|(_, value)| !value.is_empty()),
    );
    format!("{page}?{}", encoded.finish())
}

pub(super) fn place_link(page: &str, stream: &StreamKey, sequence: i64) -> String {
    link(
        page,
        &[
            ("type", &stream.stream_type),
            ("id", &stream.stream_id),
            ("source", &stream.source),
            ("sequence", &sequence),
        ],
    )
}

/// A stream and a sequence, from a query or a form.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Place {
    r#type: String,
    id: String,
    source: String,
    /// As text, which is all that a flattened form can give.
    sequence: String,
}

impl Place {
    pub(super) fn stream(&self) -> StreamKey {
        let [stream_type, id, source] =
            [&self.r#type, &self.id, &self.source].map(|text| crate::text::storable(text));
        StreamKey::new(stream_type, id).imported_from(source)
    }

    pub(super) fn sequence(&self) -> i64 {
        self.sequence.parse().unwrap_or(0).clamp(0, 1 << 62)
    }
}

pub(super) fn stream_name(stream: &StreamKey) -> String {
    format!(
        "{}/{}{}",
        stream.stream_type,
        stream.stream_id,
        stream.source().map(|source| format!(" from {source}")).unwrap_or_default()
    )
}

/// With commas between the thousands.
pub(super) fn number(value: impl Display) -> String {
    let digits = value.to_string();
    let groups = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy);
    Vec::from_iter(groups).join(",")
}

pub(super) fn time(micros: i64) -> String {
    format!("{:.0}", crate::runtime::clock::rfc3339(crate::runtime::clock::from_micros(micros)))
        .replace('T', " ")
        .replace('Z', " UTC")
}

#[derive(Default)]
pub(super) struct Cell {
    pub(super) text: String,
    pub(super) href: String,
    pub(super) class: &'static str,
    pub(super) buttons: Vec<Link>,
}

impl Cell {
    pub(super) fn new(class: &'static str, text: impl Display) -> Self {
        Self { text: crate::text::shorten(&text.to_string(), 1500), class, ..Self::default() }
    }

    pub(super) fn number(value: impl Display) -> Self {
        Self::new("number", number(value))
    }

    pub(super) fn to(self, href: String) -> Self {
        Self { href, ..self }
    }

    pub(super) fn stream(stream: &StreamKey, sequence: i64) -> Self {
        Self::new("name", stream_name(stream)).to(place_link("stream", stream, sequence))
    }

    pub(super) fn buttons(buttons: impl IntoIterator<Item = Option<Link>>) -> Self {
        Self { class: "buttons", buttons: buttons.into_iter().flatten().collect(), ..Self::default() }
    }
}

/// A page that is one table.
#[derive(Template)]
#[template(path = "listing.html")]
pub(super) struct Listing<'a> {
    pub(super) frame: &'a Frame,
    pub(super) title: String,
    pub(super) notes: Vec<String>,
    pub(super) headers: &'static [&'static str],
    pub(super) rows: Vec<Vec<Cell>>,
    pub(super) if_empty: &'static str,
    pub(super) pager: Vec<Link>,
}

impl<'a> Listing<'a> {
    pub(super) fn new(frame: &'a Frame, title: &str) -> Self {
        Self {
            frame,
            title: title.to_owned(),
            notes: Vec::new(),
            headers: &[],
            rows: Vec::new(),
            if_empty: "",
            pager: Vec::new(),
        }
    }

    /// Takes one page, counted from 0, of `all`. `base` is a link that `&page=` can follow.
    pub(super) fn with_page<T>(
        self,
        all: Vec<T>,
        page: u16,
        base: &str,
        row: impl FnMut(T) -> Vec<Cell>,
    ) -> Self {
        let (start, to) = (usize::from(page) * PAGE as usize, |label: &str, page: u16| {
            Link::new(label, format!("{base}&page={page}"))
        });
        let next =
            page.checked_add(1).filter(|_| all.len() > start + PAGE as usize).map(|next| to("Next", next));
        let pager =
            page.checked_sub(1).map(|previous| to("Previous", previous)).into_iter().chain(next).collect();
        Self { rows: all.into_iter().skip(start).take(PAGE as usize).map(row).collect(), pager, ..self }
    }

    /// A column is aligned as its first cell is.
    fn class_of(&self, column: &usize) -> &'static str {
        self.rows
            .first()
            .and_then(|row| row.get(*column))
            .map_or("", |cell| if cell.class == "number" { "number" } else { "" })
    }
}
