//! `quarantine`, `holes` and `republish`.

use super::arguments::{HoleAction, QuarantineAction, Selection};
use super::console::{Console, Exit, Outcome, ago, stream};
use crate::admin::Admin;
use crate::text::shorten;

pub(super) async fn quarantine(
    console: &Console,
    admin: &Admin,
    action: Option<QuarantineAction>,
    limit: u32,
) -> Outcome {
    match action.unwrap_or(QuarantineAction::List) {
        QuarantineAction::List => {
            let header = ["ID", "RECEIVED", "ROUTING KEY", "BYTES", "REASON"];
            console.listing(
                &admin.quarantined(limit).await?,
                limit,
                "The quarantine is empty.",
                header,
                |one| {
                    let id = format!("{}{}", one.id, if one.retrying { " (retrying)" } else { "" });
                    [
                        id,
                        ago(one.received_at),
                        one.routing_key.clone(),
                        one.size.to_string(),
                        shorten(&one.reason, 300),
                    ]
                },
            )
        }
        QuarantineAction::Show { id } => {
            let body = admin.quarantined_body(id).await?;
            let text = admin.shown(&String::from_utf8_lossy(&body));
            if console.json {
                console.document(&serde_json::json!({ "id": id, "body": text }))?;
            } else {
                text.lines().try_for_each(|line| console.line(line))?;
            }
            Ok(Exit::Fine)
        }
        QuarantineAction::Retry(Selection { id, .. }) => {
            let count = admin.retry_quarantined(id).await?;
            console.done(format_args!(
                "{count} message(s) will be tried again as soon as the service's loop runs."
            ))
        }
        QuarantineAction::Drop(Selection { id, .. }) => {
            let which = id
                .map_or("Every quarantined message".to_owned(), |id| format!("The quarantined message {id}"));
            console.confirm(format_args!("{which} will be deleted for good."))?;
            console.done(format_args!("Dropped {} message(s).", admin.drop_quarantined(id).await?))
        }
    }
}

pub(super) async fn holes(
    console: &Console,
    admin: &Admin,
    action: Option<HoleAction>,
    limit: u32,
) -> Outcome {
    let Some(HoleAction::Accept { stream: named, .. }) = action else {
        let header = ["STREAM", "FIRST MISSING", "LAST MISSING", "HELD", "SINCE", "REASON"];
        return console.listing(&admin.holes(limit).await?, limit, "There are no holes.", header, |one| {
            let [first, last, held] =
                [one.first_sequence, one.last_sequence, one.held].map(|number| number.to_string());
            let reason = one.reason.clone().unwrap_or_else(|| "waiting for the producer".to_owned());
            [stream(&one.stream), first, last, held, ago(one.since), reason]
        });
    };
    let key = named.key()?;
    let which = key.as_ref().map_or("every hole that its producer cannot fill".to_owned(), |key| {
        format!("the first hole of {key}")
    });
    console.confirm(format_args!(
        "No subscriber will ever see the events of {which}. Those behind them will be handled."
    ))?;
    let count = match key {
        Some(key) => admin.accept_hole(&key).await.map(|()| 1)?,
        None => admin.accept_refused_holes().await?,
    };
    console.done(format_args!("Accepted {count} hole(s)."))
}

pub(super) async fn republish(console: &Console, admin: &Admin, from: i64, to: Option<i64>) -> Outcome {
    let last = to.map_or("the end".to_owned(), |to| to.to_string());
    console.confirm(format_args!(
        "The events from position {from} to {last} will be published again. \
         Consumers that use this library drop duplicates; others may not."
    ))?;
    let last = admin.republish(from, to).await?;
    console.done(format_args!(
        "The relay will publish positions {from} to {last} again; `status` shows how far it is."
    ))
}
