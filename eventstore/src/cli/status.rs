//! `status`, `parked`, `skipped` and `incidents`.

use std::time::{Duration, SystemTime};

use super::arguments::{IncidentAction, Selection};
use super::console::{Console, Exit, Outcome, ago, span, stream};
use crate::admin::{Admin, Finding, SubscriberStatus, Waiting, WaitingState};
use crate::text::shorten;

pub(super) async fn status(console: &Console, admin: &Admin, max_lag: Option<Duration>) -> Outcome {
    let mut status = admin.status().await?;
    let all: Vec<SubscriberStatus> = status.subscribers.iter().chain(&status.relay).cloned().collect();
    let late = all.iter().filter(|one| max_lag.is_some_and(|most| one.lag_age > most));
    for one in late {
        let finding =
            Finding::about(&one.name, "max_lag", format!("`{}` is {} behind", one.name, span(one.lag_age)));
        status.problems.push(finding.message.clone());
        status.findings.push(finding);
    }
    let exit = if status.is_healthy() { Exit::Fine } else { Exit::Trouble };
    if console.json {
        console.document(&status)?;
        return Ok(exit);
    }

    if all.is_empty() {
        console.line("No subscriber is known to this database.")?;
    } else {
        console.table(
            [
                "SUBSCRIBER",
                "STATE",
                "POSITION",
                "LAG",
                "LAG AGE",
                "RETRYING",
                "PARKED",
                "TOO NEW",
                "LAST RAN",
            ],
            all.iter().map(row),
        )?;
    }
    console.line("")?;
    console.line(format_args!(
        "Log head: {}. Holes: {}. Quarantined: {}.",
        status.head, status.holes, status.quarantined
    ))?;
    if status.unsequenced > 0 {
        console.line(format_args!("Events without a position yet: {}.", status.unsequenced))?;
    }
    if status.timers > 0 {
        console.line(format_args!("Timers that wait: {}.", status.timers))?;
    }
    if status.republishing > 0 {
        console.line(format_args!("Positions to publish again: {}.", status.republishing))?;
    }
    for problem in &status.problems {
        console.line(format_args!("Trouble: {problem}"))?;
    }
    for warning in &status.warnings {
        console.line(format_args!("Warning: {warning}"))?;
    }
    Ok(exit)
}

fn row(one: &SubscriberStatus) -> [String; 9] {
    let state = one.state.words();
    [
        one.name.clone(),
        format!("{state}{}", if one.linked == Some(false) { ", not in this program" } else { "" }),
        one.position.to_string(),
        one.lag.to_string(),
        if one.lag > 0 { span(one.lag_age) } else { "-".to_owned() },
        one.retrying.to_string(),
        one.parked.to_string(),
        one.awaiting_upgrade.to_string(),
        one.last_seen.map_or("never".to_owned(), ago),
    ]
}

pub(super) async fn parked(
    console: &Console,
    admin: &Admin,
    subscriber: Option<&str>,
    limit: u32,
) -> Outcome {
    let header =
        ["SUBSCRIBER", "STREAM", "SEQUENCE", "EVENT", "STATE", "ATTEMPTS", "QUEUED", "SINCE", "REASON"];
    console.listing(&admin.waiting(subscriber, limit).await?, limit, "No stream waits.", header, |one| {
        [
            one.subscriber.clone(),
            stream(&one.stream),
            one.sequence.to_string(),
            one.event_name.clone().unwrap_or_default(),
            state(one),
            one.attempts.to_string(),
            one.queued.to_string(),
            ago(one.since),
            shorten(&one.reason, 300),
        ]
    })
}

fn state(waiting: &Waiting) -> String {
    let wait = waiting.retry_at.and_then(|at| at.duration_since(SystemTime::now()).ok()).unwrap_or_default();
    match waiting.state {
        WaitingState::Retrying => format!("retry in {}", span(wait)),
        WaitingState::Parked => "parked".to_owned(),
        WaitingState::AwaitingUpgrade => "too new".to_owned(),
        WaitingState::CatchingUp => "catching up".to_owned(),
    }
}

pub(super) async fn skipped(console: &Console, admin: &Admin, limit: u32) -> Outcome {
    let header = ["SUBSCRIBER", "STREAM", "FIRST", "LAST", "WHEN", "REASON"];
    console.listing(&admin.skipped(limit).await?, limit, "Nothing was skipped.", header, |one| {
        let [first, last] = [one.first_sequence, one.last_sequence].map(|sequence| sequence.to_string());
        [
            one.subscriber.clone(),
            stream(&one.stream),
            first,
            last,
            ago(one.skipped_at),
            shorten(&one.reason, 300),
        ]
    })
}

pub(super) async fn incidents(
    console: &Console,
    admin: &Admin,
    action: Option<IncidentAction>,
    limit: u32,
) -> Outcome {
    let Some(IncidentAction::Acknowledge(Selection { id, .. })) = action else {
        let header = ["ID", "NOTICED", "WHAT HAPPENED"];
        return console.listing(
            &admin.incidents(limit).await?,
            limit,
            "There are no incidents.",
            header,
            |one| [one.id.to_string(), ago(one.noticed_at), one.message.clone()],
        );
    };
    let which = id.map_or("Every incident".to_owned(), |id| format!("The incident {id}"));
    console.confirm(format_args!("{which} will no longer be listed. No event and no effect is changed."))?;
    console.done(format_args!("Acknowledged {} incident(s).", admin.acknowledge(id).await?))
}
