//! `erase`, `erasures`, `subject` and `blank`.

use std::io;
use std::path::Path;

use futures_util::TryStreamExt;
use serde::Deserialize;

use super::console::{Console, Exit, Outcome, Stop};
use crate::StreamKey;
use crate::admin::Admin;
use crate::admin::privacy::{Keys, drop_old_pages};
use crate::normalize::json_text::without_bom;
use crate::streams::limits::check_id;

pub(super) async fn erase(console: &Console, admin: &Admin, subject: &str, source: Option<&str>) -> Outcome {
    let reach = source.map_or("here and in every service that has a copy".to_owned(), |source| {
        format!("as far as {source:?} has sent it here")
    });
    console
        .confirm(format_args!("The personal data of {subject:?} will be unreadable for good, {reach}."))?;
    let is_new = admin.erase(subject, source).await?;
    let findings = admin.privacy_findings(&mut *admin.core.db.acquire().await?).await?;
    let stored = findings.iter().find(|finding| finding.code == "erased_text_stored");
    let warning = stored.map_or(String::new(), |finding| format!(" But {}.", finding.message));
    console.done(format_args!(
        "{subject:?} {}.{warning}",
        if is_new { "is erased" } else { "had been erased before" }
    ))
}

pub(super) async fn erasures(console: &Console, admin: &Admin) -> Outcome {
    let mut all = admin.erasures();
    while let Some(erasure) = all.try_next().await?.filter(|_| !console.is_closed()) {
        console.json_line(&erasure)?;
    }
    Ok(Exit::Fine)
}

#[derive(Deserialize)]
struct Line {
    subject: String,
    source: Option<String>,
}

/// Reads the whole file first, so that a bad line changes nothing.
pub(super) async fn apply(console: &Console, admin: &Admin, file: &Path) -> Outcome {
    let text = std::fs::read_to_string(file).map_err(|error| {
        io::Error::new(error.kind(), format!("cannot read {} as UTF-8 text: {error}", file.display()))
    })?;
    let parse = |(number, line): (usize, &str)| {
        let read = serde_json::from_str::<Line>(line).map_err(|error| error.to_string());
        let checked = read.and_then(|line| {
            check_id("subject", &line.subject)?;
            line.source.iter().try_for_each(|source| check_id("source", source))?;
            Ok(line)
        });
        checked.map_err(|reason| {
            Stop::Usage(format!(
                "line {number} of {} is not as `erasures` prints it: {reason}",
                file.display()
            ))
        })
    };
    let lines: Vec<Line> = (1..)
        .zip(without_bom(&text).lines())
        .filter(|(_, line)| !line.trim().is_empty())
        .map(parse)
        .collect::<Result<_, _>>()?;
    console.confirm(format_args!(
        "The personal data of {} subject(s) will be unreadable for good.",
        lines.len()
    ))?;
    let (mut conn, mut new) = (admin.core.db.acquire().await?, 0);
    for Line { subject, source } in &lines {
        new += usize::from(admin.erase_quietly(&mut *conn, subject, source.as_deref(), Keys::Named).await?);
    }
    drop_old_pages(&mut *conn).await?;
    console.done(format_args!("Erased {new} subject(s); {} had been erased before.", lines.len() - new))
}

pub(super) async fn subject(console: &Console, admin: &Admin, subject: &str) -> Outcome {
    console.document(&admin.held_about(subject).await?)?;
    Ok(Exit::Fine)
}

pub(super) async fn blank(
    console: &Console,
    admin: &Admin,
    stream: &StreamKey,
    event: Option<&str>,
    fields: &[String],
) -> Outcome {
    let which = event.map_or("event".to_owned(), |name| format!("`{name}`"));
    console.confirm(format_args!(
        "{} will be emptied for good in every {which} of {stream}. Other services keep their copies.",
        fields.join(" and ")
    ))?;
    let count = admin.blank(stream, event, &Vec::from_iter(fields.iter().map(String::as_str))).await?;
    console.done(format_args!("Blanked {count} event(s)."))
}

pub(super) async fn blank_erased(console: &Console, admin: &Admin) -> Outcome {
    console.confirm(format_args!(
        "The plain fields that upcasters turn into erased subjects' values will be emptied for good. Other services keep their copies."
    ))?;
    let blanked = admin.blank_erased().await?;
    if console.json {
        console.document(&blanked)?;
    } else {
        console.line(format_args!("Blanked {} event(s).", blanked.events))?;
        if !blanked.remaining.is_empty() {
            console.line(format_args!("Their events do not read without these fields; have the upcaster take an empty one, and run this again."))?;
            console.table(["STILL STORED"], blanked.remaining.iter().map(|field| [field.clone()]))?;
        }
    }
    Ok(if blanked.remaining.is_empty() { Exit::Fine } else { Exit::Trouble })
}
