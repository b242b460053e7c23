//! `retry`, `skip`, `replay`, `remove` and `prune`.

use std::time::Duration;

use super::console::{Console, Exit, Outcome, Progress, span};
use crate::StreamKey;
use crate::admin::replay::Hook;
use crate::admin::{Admin, failed_stream, require_subscriber};
use crate::db::waiting::State;
use crate::db::{log, overview, schemas, subscribers};

pub(super) async fn retry(
    console: &Console,
    admin: &Admin,
    subscriber: &str,
    stream: Option<StreamKey>,
) -> Outcome {
    let count = match stream {
        Some(stream) => admin.retry(subscriber, &stream).await.map(|()| 1)?,
        None => admin.retry_all(subscriber).await?,
    };
    console.done(format_args!(
        "{count} stream(s) of `{subscriber}` will be tried again as soon as its loop runs."
    ))
}

pub(super) async fn skip(console: &Console, admin: &Admin, subscriber: &str, stream: &StreamKey) -> Outcome {
    let mut conn = admin.core.db.acquire().await?;
    let entry = failed_stream(&mut *conn, subscriber, stream).await?;
    let reason = admin.reason(&mut *conn, stream, entry.reason).await?;
    drop(conn);
    let sequence = entry.sequence;
    console.confirm(format_args!(
        "`{subscriber}` will never handle event {sequence} of {stream}, which failed with: {reason}"
    ))?;
    admin.skip(subscriber, stream, sequence).await?;
    console.done(format_args!("Skipped event {sequence} of {stream}."))
}

pub(super) async fn replay(
    console: &Console,
    admin: &Admin,
    subscriber: &str,
    from: i64,
    tables: Vec<String>,
    repeats_effects: bool,
    waits: bool,
) -> Outcome {
    require_subscriber(&mut *admin.core.db.acquire().await?, subscriber).await?;
    let effects = match tables.as_slice() {
        [] if repeats_effects => "Its calls to the outside world will be made again.".to_owned(),
        [] => "What it wrote before stays, so its effects may be doubled; see --clear-table.".to_owned(),
        _ => format!("First, every row of {} will be deleted.", tables.join(" and ")),
    };
    console.confirm(format_args!(
        "`{subscriber}` will handle its events again from position {from}. {effects}"
    ))?;
    let clear: Hook<'_> = Box::new(move |conn| {
        Box::pin(async move {
            for table in &tables {
                schemas::clear_table(conn, table).await?;
            }
            Ok(())
        })
    });
    admin.replay(subscriber, from, repeats_effects, Some(clear)).await?;
    if waits {
        return wait_for_replay(console, admin, subscriber, from).await;
    }
    console.done(format_args!("`{subscriber}` replays from position {from}; `status` shows how far it is."))
}

/// Until it has reached what is now the end of the log, and none of its streams is still being retried.
async fn wait_for_replay(console: &Console, admin: &Admin, subscriber: &str, from: i64) -> Outcome {
    let mut conn = admin.core.db.acquire().await?;
    let (head, key) =
        (log::sequence_all(&mut *conn).await?, require_subscriber(&mut *conn, subscriber).await?);
    let mut progress = Progress::new();
    loop {
        let behind = subscribers::positions_behind(&mut *conn, &key, head).await?;
        let counts = overview::waiting(&mut *conn).await?.remove(&key).unwrap_or_default();
        let count = |states: &[State]| -> i64 {
            counts.iter().filter(|(state, _)| states.contains(state)).map(|(_, count)| count).sum()
        };
        let (retrying, stuck) = (count(&[State::Retrying]), count(&[State::Parked, State::Upgrade]));
        if behind <= 0 && retrying == 0 {
            drop(progress);
            console.done(format_args!(
                "`{subscriber}` has replayed up to position {head}; {stuck} stream(s) wait for a person."
            ))?;
            return Ok(if stuck == 0 { Exit::Fine } else { Exit::Trouble });
        }
        progress.bar(
            head - behind - from + 1,
            head - from + 1,
            format_args!("{behind} positions are left for its loop"),
        );
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

pub(super) async fn remove(console: &Console, admin: &Admin, subscriber: &str) -> Outcome {
    require_subscriber(&mut *admin.core.db.acquire().await?, subscriber).await?;
    console.confirm(format_args!(
        "The progress, waiting streams and skips of `{subscriber}` will be forgotten. \
         If a program still has it, its next start handles everything again."
    ))?;
    admin.remove(subscriber).await?;
    console.done(format_args!("`{subscriber}` is removed."))
}

pub(super) async fn prune(
    console: &Console,
    admin: &Admin,
    stream_type: &str,
    older_than: Duration,
    dry_run: bool,
) -> Outcome {
    let prune = |total: Option<u64>| {
        let mut progress = Progress::new();
        admin.prune(stream_type, older_than).on_progress(move |so_far| match total {
            Some(total) => progress.bar(
                so_far.deleted as i64,
                total as i64,
                format_args!("Deleted {} events", so_far.deleted),
            ),
            None => progress.show(format_args!("Counted {} events", so_far.deleted)),
        })
    };
    let mut pruned = prune(None).dry_run().await?;
    if !dry_run && pruned.deleted > 0 {
        console.confirm(format_args!(
            "{} event(s) of type `{stream_type}`, older than {}, will be deleted for good. \
             Their streams can then no longer be loaded, replayed or sent again.",
            pruned.deleted,
            span(older_than)
        ))?;
        pruned = prune(Some(pruned.deleted)).await?;
    }
    if console.json {
        console.document(&pruned)?;
        return Ok(Exit::Fine);
    }
    console.line(format_args!(
        "{} {} event(s).",
        if dry_run { "Would delete" } else { "Deleted" },
        pruned.deleted
    ))?;
    if pruned.kept_for_waiting_streams > 0 {
        console.line(format_args!("Kept {} for streams that wait.", pruned.kept_for_waiting_streams))?;
    }
    if let Some(subscriber) = pruned.held_back_by {
        console.line(format_args!("Kept those that `{subscriber}` has not handled yet."))?;
    }
    Ok(Exit::Fine)
}
