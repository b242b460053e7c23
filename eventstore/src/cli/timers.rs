//! `timers`.

use super::arguments::TimerAction;
use super::console::{Console, Outcome, stream};
use crate::Error;
use crate::admin::Admin;
use crate::runtime::clock::rfc3339;

pub(super) async fn timers(
    console: &Console,
    admin: &Admin,
    action: Option<TimerAction>,
    limit: u32,
) -> Outcome {
    let of = match action {
        Some(TimerAction::Cancel { id }) => return cancel(console, admin, &id).await,
        Some(TimerAction::List { stream }) => stream.key()?,
        None => None,
    };
    let header = ["ID", "DUE", "STREAM", "KEY", "EVENT", "UNLESS"];
    console.listing(&admin.timers(of.as_ref(), limit).await?, limit, "No timer waits.", header, |one| {
        [
            one.id.clone(),
            format!("{:.0}", rfc3339(one.due_at)),
            stream(&one.stream),
            one.key.clone().unwrap_or_default(),
            format!("{} v{}", one.event_name, one.version),
            one.unless.join(", "),
        ]
    })
}

async fn cancel(console: &Console, admin: &Admin, id: &str) -> Outcome {
    console.confirm(format_args!("The event of the timer {id} will never be appended."))?;
    if !admin.cancel_timer(id).await? {
        let message = format!("there is no timer {id:?}; it may have fired or been replaced, see `timers`");
        return Err(Error::NotFound(message).into());
    }
    console.done("The timer is cancelled.")
}
