//! `verify`: every stored event reads, is in the log once, and is in order in a stream that is whole.
//! Every snapshot is what a full fold gives.

use futures_util::TryStreamExt;
use serde_json::json;

use super::console::{Console, Exit, Outcome, Progress, stream};
use crate::Error;
use crate::admin::Admin;
use crate::db::audit::{Defect, Place};
use crate::db::events::EventRow;
use crate::db::log;
use crate::db::timers::{self, Cursor};
use crate::schema::losses::Losses;
use crate::streams::snapshot::audit::{Findings, audit_all};
use crate::streams::{Recorded, read_log};
use crate::vault::reasons::HIDDEN;

fn explain(defect: Defect) -> &'static str {
    match defect {
        Defect::NotInLog => {
            "it is not in the log, so no subscriber gets it; insert its `id` into `eventstore_pending`"
        }
        Defect::InLogTwice => {
            "it is in the log twice, so a subscriber may have handled it twice; its id was used before"
        }
        Defect::Gap => {
            "the stream lacks this event, and it was neither pruned nor given up on; restore it from a backup"
        }
        Defect::OutOfOrder => {
            "the log has it after a later event of its stream, and subscribers got them in that order"
        }
    }
}

fn unreadable(admin: &Admin, event: &Recorded) -> Option<String> {
    Some(match event.read_as_current().err()? {
        Error::Normalize(error) if event.has_personal_data() && !admin.reveals => {
            format!("it cannot be read at {} {HIDDEN}", error.path())
        }
        error => error.to_string(),
    })
}

pub(super) async fn verify(console: &Console, admin: &Admin) -> Outcome {
    /// The rest is only counted, which keeps memory flat.
    const LISTED: u64 = 1000;
    let head = log::sequence_all(&mut *admin.core.db.acquire().await?).await?;
    let (mut read, mut failed, mut foreign) = (0_u64, 0_u64, 0_u64);
    let (mut losses, mut lossy, mut lossy_imports) = (Losses::default(), 0_u64, 0_u64);
    let (mut events, mut progress, mut failures) = (read_log(&admin.core, 0), Progress::new(), Vec::new());
    while let Some(event) = events.try_next().await? {
        read += 1;
        progress.bar(
            event.position().unwrap_or_default(),
            head,
            format_args!("Read {read} events; {failed} failed"),
        );
        let reason = match event.family() {
            // The inbox keeps events that this program has no use for.
            None if event.stream().source().is_some() => {
                foreign += 1;
                None
            }
            _ => unreadable(admin, &event),
        };
        if let Some((entry, [stored, again])) = event.written_again().filter(|_| reason.is_none())
            && let Some(loss) = losses.find(entry, &stored, &again)
        {
            // A consumer need not read all that a producer sends.
            *(if event.stream().source().is_some() { &mut lossy_imports } else { &mut lossy }) += 1;
            let loss = if event.has_personal_data() && !admin.reveals { HIDDEN.to_owned() } else { loss };
            let reason = format!("it reads, but not as it was stored: {loss}");
            let is_listed =
                event.stream().source().is_none() && lossy <= LISTED || lossy + lossy_imports <= LISTED;
            failures.extend(
                is_listed.then(|| (event.position(), event.stream().clone(), event.sequence(), reason)),
            );
        }
        failed += u64::from(reason.is_some());
        if let Some(reason) = reason.filter(|_| failed <= LISTED) {
            failures.push((event.position(), event.stream().clone(), event.sequence(), reason));
        }
    }
    let mut cursor = Cursor::START;
    loop {
        let page = timers::list(&mut *admin.core.db.acquire().await?, &cursor, 100).await?;
        let Some(last) = page.last() else { break };
        cursor = Cursor::after(last);
        for timer in &page {
            read += 1;
            let row =
                EventRow::unstored(timer.stream.clone(), &timer.name, timer.version, timer.payload.clone());
            let event =
                Recorded::open_all(&admin.core, &mut *admin.core.db.acquire().await?, None, vec![row], false)
                    .await?;
            let Some(reason) = unreadable(admin, &event[0]) else { continue };
            failed += 1;
            let reason = format!("the timer {}: {reason}", timer.id);
            failures.extend((failed <= LISTED).then(|| (None, timer.stream.clone(), 0, reason)));
        }
    }
    let mut defects = 0;
    for defect in Defect::ALL {
        progress.show("Auditing the log and the streams");
        for Place { stream, sequence } in
            defect.find(&mut *admin.core.db.acquire().await?, LISTED as u32).await?
        {
            defects += 1;
            failures.push((None, stream, sequence, explain(defect).to_owned()));
        }
    }
    progress.show("Comparing the snapshots with full folds");
    let Findings { compared, wrong } = audit_all(&admin.core).await?;
    let wrong_snapshots = wrong.len();
    failures.extend(wrong.into_iter().map(|(stream, sequence, reason)| (None, stream, sequence, reason)));
    drop(progress);

    if console.json {
        let failures = failures.iter().map(|(position, stream, sequence, reason)| {
            json!({ "position": position, "stream": stream, "sequence": sequence, "reason": reason })
        });
        console.document(&json!({ "read": read, "failed": failed, "unknown_imports": foreign, "lossy": lossy, "lossy_imports": lossy_imports, "defects": defects, "snapshots": compared, "wrong_snapshots": wrong_snapshots, "failures": failures.collect::<Vec<_>>() }))?;
    } else {
        if !failures.is_empty() {
            let rows = failures
                .into_iter()
                .map(|(_, key, sequence, reason)| [stream(&key), sequence.to_string(), reason]);
            console.table(["STREAM", "SEQUENCE", "REASON"], rows)?;
        }
        console.line(format_args!("Read {read} event(s): {failed} failed, and {foreign} imported one(s) are unknown to this program."))?;
        console.line(format_args!(
            "{lossy} own and {lossy_imports} imported event(s) lose or change something when read."
        ))?;
        console.line(format_args!("The log and the streams have {defects} defect(s)."))?;
        console.line(format_args!(
            "Compared {compared} snapshot(s) with full folds: {wrong_snapshots} differ."
        ))?;
    }
    Ok(if failed == 0 && lossy == 0 && defects == 0 && wrong_snapshots == 0 {
        Exit::Fine
    } else {
        Exit::Trouble
    })
}
