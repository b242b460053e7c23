//! Retry, skip, pause, resume and replay. A GET says what will happen, and a POST to the same address does it.

use askama::Template;
use axum::Form;
use axum::extract::Query;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use serde::Deserialize;

use super::page::{Frame, Place, stream_name};
use crate::admin::{failed_stream, require_subscriber};
use crate::db::subscribers;
use crate::vault::reasons;
use crate::{Error, Result};

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Action {
    Retry,
    RetryAll,
    Skip,
    Pause,
    Resume,
    Replay,
}

#[derive(Deserialize)]
pub(super) struct Change {
    action: Action,
    subscriber: String,
}

#[derive(Deserialize)]
pub(super) struct Answers {
    from: Option<i64>,
    repeat_effects: Option<String>,
}

#[derive(Template)]
#[template(path = "confirm.html")]
struct Confirmation<'a> {
    frame: &'a Frame,
    title: String,
    consequence: String,
    reason: String,
    button: &'static str,
    is_grave: bool,
    is_replay: bool,
    is_reactor: bool,
    back: &'static str,
}

impl Action {
    fn page(self) -> &'static str {
        if matches!(self, Self::Retry | Self::RetryAll | Self::Skip) { "waiting" } else { "overview" }
    }
}

fn read_only(frame: &Frame) -> Response {
    frame.message(
        StatusCode::FORBIDDEN,
        "The dashboard only reads",
        "Switch changes on with `allow_changes`, or with --allow-changes.".to_owned(),
    )
}

pub(super) async fn confirm(
    frame: Frame,
    Query(change): Query<Change>,
    Query(place): Query<Place>,
) -> Response {
    if !frame.dashboard.allows_changes {
        return read_only(&frame);
    }
    frame.answer(confirmation(&frame, change, place)).await
}

async fn confirmation(
    frame: &Frame,
    Change { action, subscriber }: Change,
    place: Place,
) -> Result<Confirmation<'_>> {
    let conn = &mut *frame.admin().core.db.acquire().await?;
    let key = require_subscriber(conn, &subscriber).await?;
    let is_reactor =
        subscribers::all(conn).await?.iter().any(|row| row.key == key && row.interest.0.is_reactor);
    let event = format!("event {} of {}", place.sequence(), stream_name(&place.stream()));
    let reason = match action {
        Action::Retry | Action::Skip => {
            reasons::public(&failed_stream(conn, &subscriber, &place.stream()).await?.reason).to_owned()
        }
        _ => String::new(),
    };
    let (button, title, consequence) = match action {
        Action::Retry => (
            "Retry",
            "Retry this stream?".to_owned(),
            format!("{subscriber} tries {event} again now, with a full set of attempts."),
        ),
        Action::RetryAll => (
            "Retry all",
            format!("Retry all streams of {subscriber}?"),
            "Every stream that waits for it, whatever the reason, is tried again now.".to_owned(),
        ),
        Action::Skip => (
            "Skip it",
            "Skip this event?".to_owned(),
            format!("{subscriber} will never handle {event}. The stream goes on after it."),
        ),
        Action::Pause => (
            "Pause",
            format!("Pause {subscriber}?"),
            "It stops in every process, and its events wait until it is resumed.".to_owned(),
        ),
        Action::Resume => {
            ("Resume", format!("Resume {subscriber}?"), "It goes on from where it stopped.".to_owned())
        }
        Action::Replay => (
            "Replay",
            format!("Replay {subscriber}?"),
            "It handles its events again. What it did before stays, so its effects may be doubled."
                .to_owned(),
        ),
    };
    let is_replay = action == Action::Replay;
    Ok(Confirmation {
        frame,
        title,
        consequence,
        reason,
        button,
        is_grave: is_replay || action == Action::Skip,
        is_replay,
        is_reactor,
        back: action.page(),
    })
}

pub(super) async fn apply(
    frame: Frame,
    Query(Change { action, subscriber }): Query<Change>,
    Query(place): Query<Place>,
    Form(answers): Form<Answers>,
) -> Response {
    if !frame.dashboard.allows_changes {
        return read_only(&frame);
    }
    let admin = frame.admin();
    let outcome: Result<(), Error> = match action {
        Action::Retry => admin.retry(&subscriber, &place.stream()).await,
        Action::RetryAll => admin.retry_all(&subscriber).await.map(drop),
        Action::Skip => admin.skip(&subscriber, &place.stream(), place.sequence()).await,
        Action::Pause => admin.pause(&subscriber).await,
        Action::Resume => admin.resume(&subscriber).await,
        Action::Replay => {
            admin.replay(&subscriber, answers.from.unwrap_or(1), answers.repeat_effects.is_some(), None).await
        }
    };
    frame.dashboard.history.lock().await.outdate();
    match outcome {
        Ok(()) => Redirect::to(action.page()).into_response(),
        Err(error) => frame.answer(async { Err::<Confirmation<'_>, _>(error) }).await,
    }
}
