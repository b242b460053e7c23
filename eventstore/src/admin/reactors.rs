//! The findings of a status that are mostly about reactors: takeovers, long waits and abandoned backlogs.

use std::time::Duration;

use super::{Finding, SubscriberState, SubscriberStatus};
use crate::Result;
use crate::db::Conn;
use crate::db::signs::{self, Signs};
use crate::runtime::clock::micros;

/// An event that its handler has put off for this long is worth a warning.
const PUT_OFF_THRESHOLD: Duration = Duration::from_secs(300);

pub(super) async fn findings(
    conn: &mut Conn,
    subscribers: &[SubscriberStatus],
    now: i64,
) -> Result<Vec<Finding>> {
    let signs = signs::all(conn, now - micros(PUT_OFF_THRESHOLD)).await?;
    let of = |subscriber: &SubscriberStatus| {
        signs.iter().find(|signs| signs.name == subscriber.name).map(|signs| findings_of(subscriber, signs))
    };
    Ok(subscribers.iter().filter_map(of).flatten().collect())
}

fn findings_of(subscriber: &SubscriberStatus, signs: &Signs) -> Vec<Finding> {
    let (SubscriberStatus { name, lag, .. }, Signs { takeovers, put_off, successor, .. }) =
        (subscriber, signs);
    let warning = |code, message| Finding { is_problem: false, ..Finding::about(name, code, message) };
    let mut findings = Vec::new();
    if *takeovers > 0 {
        findings.push(warning(
            "reactor_takeover",
            format!(
                "`{name}` was taken over {takeovers} time(s), last within the past hour, and calls may have been repeated; \
                 a process died, froze or lost the database, or a call blocked its thread"
            ),
        ));
    }
    if *put_off > 0 {
        findings.push(warning(
            "put_off",
            format!(
                "`{name}` has {put_off} stream(s) whose handler has been asking to wait for over five minutes"
            ),
        ));
    }
    let is_left = subscriber.is_reactor && subscriber.state == SubscriberState::Stopped && *lag > 0;
    match successor {
        Some(new) if is_left => findings.push(Finding::about(
            name,
            "abandoned",
            format!(
                "the reactor `{name}` has left the code with {lag} event(s) to handle, and `{new}` does not take them over. \
                 If that is a rename, stop the program, run `eventstore remove {new}`, and give it `aliases = [{name:?}]`; \
                 the calls that `{new}` has made are then repeated. To give the events up, run `eventstore remove {name}`"
            ),
        )),
        // Another program may have it, and be restarting.
        None if is_left && subscriber.linked == Some(false) => findings.push(warning(
            "abandoned",
            format!("the reactor `{name}` has {lag} event(s) to handle, but it is not in this program and no loop runs it"),
        )),
        _ => {}
    }
    findings
}
