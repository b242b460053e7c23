//! `copy`: moving a whole store into another database.
//!
//! The events keep their positions, so every checkpoint stays true. They are copied page by page, which is what
//! can be resumed. All else changes in place, and is copied last, from one snapshot and in one transaction.

use super::console::{Console, Outcome, Progress};
use crate::admin::Admin;
use crate::db::copy::{self, Cell, Table};
use crate::db::migrations::{self, UNFINISHED};
use crate::db::url::connect_any;
use crate::db::{Conn, Purpose, log, loops, mend, overview, service, subscribers};
use crate::runtime::Core;
use crate::setup::migrate;
use crate::{Error, Normalizer, Result};

const PAGE: u32 = 2000;

fn refuse<T>(message: impl Into<String>) -> Result<T> {
    Err(Error::InvalidInput(message.into()))
}

pub(super) async fn copy(console: &Console, admin: &Admin, url: &str) -> Outcome {
    let source = &mut *admin.core.db.acquire().await?;
    refuse_running(source, admin.core.now(), "source").await?;
    if mend::is_needed(source).await? {
        refuse("the store's id counters were reset; run `eventstore migrate` on it first")?;
    }
    let (head, tables) = (log::sequence_all(source).await?, copy::tables(source).await?);
    let core = Core::new(connect_any(url.trim(), true).await?, Normalizer::new()?);
    let is_resumed = prepare(&core, &tables, service::get(source).await?.map(|service| service.name)).await?;
    let (target, mut progress) = (&mut *core.db.acquire().await?, Progress::new());

    let mut after = copy::last_copied(target).await?;
    if is_resumed {
        console.remark(format_args!("Resuming after position {after}."));
    }
    while let Some((page, last)) = events(source, after, head).await? {
        let mut tx = target.begin(Purpose::Maintenance).await?;
        copy::insert_events(&mut *tx, &page).await?;
        tx.commit().await?;
        after = last;
        progress.bar(after, head, "Copying the events");
    }
    copy_the_rest(source, target, &tables, head, &mut progress).await?;
    let count = compare(source, target, &tables, head, &mut progress).await?;
    copy::set_unfinished(target, false).await?;
    drop(progress);
    console.remark(
        "Your own tables were not copied. Move them too, and then start the service on the target only.",
    );
    console.done(format_args!(
        "Copied and checked {count} event(s), up to position {head}, and all that belongs to them."
    ))
}

/// A loop counts also if all its subscribers are paused, since its inbox and its timers are not.
async fn refuse_running(conn: &mut Conn, now: i64, side: &str) -> Result<()> {
    let ended: Vec<String> = overview::with_ended_loops(conn, now).await?;
    for row in subscribers::all(conn).await? {
        if row.seen_at.is_some_and(|seen| seen.abs_diff(now) <= loops::SILENCE_MICROS.unsigned_abs())
            && !ended.contains(&row.key)
        {
            return refuse(format!(
                "a loop is running `{}` on the {side}; stop the service first. One that was killed counts as running for a minute",
                row.name
            ));
        }
    }
    Ok(())
}

/// Gives whether an earlier copy is being resumed.
async fn prepare(target: &Core, tables: &[Table], name: Option<String>) -> Result<bool> {
    let mut conn = target.db.acquire().await?;
    if migrations::locate(&mut *conn).await?.store.is_some()
        && migrations::oldest_format(&mut *conn).await? == UNFINISHED
    {
        require_counter_privileges(&mut *conn).await?;
        // On SQLite, checkpoints from the first try would move the events that follow.
        for table in tables {
            table.clear(&mut *conn).await?;
        }
        return Ok(true);
    }
    drop(conn);
    migrate::migrate(target).await?;
    let mut conn = target.db.acquire().await?;
    let mut tx = conn.begin(Purpose::Maintenance).await?;
    if !copy::is_empty(&mut *tx).await? || log::head(&mut *tx).await? > 0 {
        return refuse("the target's store is not empty; name another database");
    }
    refuse_running(&mut *tx, target.now(), "target").await?;
    require_counter_privileges(&mut *tx).await?;
    if let Some(other) = service::get(&mut *tx).await?.filter(|other| Some(&other.name) != name.as_ref()) {
        return refuse(format!(
            "the target's store belongs to the service {:?}; name another database",
            other.name
        ));
    }
    copy::set_unfinished(&mut *tx, true).await?;
    for table in tables {
        table.clear(&mut *tx).await?;
    }
    tx.commit().await?;
    Ok(false)
}

/// The rows keep their ids, so the copy must set the counters past them.
async fn require_counter_privileges(target: &mut Conn) -> Result<()> {
    let forbidden = mend::forbidden_counters(target).await?.join(", ");
    if forbidden.is_empty() {
        return Ok(());
    }
    refuse(format!(
        "the target's role may not set the id counters, so appends would fail after the copy; \
         copy as the tables' owner, or run `grant select, update on sequence {forbidden} to` that role"
    ))
}

/// The next page, and its last position.
async fn events(conn: &mut Conn, after: i64, head: i64) -> Result<Option<(Vec<Vec<Cell>>, i64)>> {
    let rows = log::read(conn, after, head, PAGE).await?.rows;
    let cells: Vec<Vec<Cell>> =
        rows.iter().map(|(event, ())| copy::cells_of(event)).collect::<sqlx::Result<_>>()?;
    Ok(rows.last().and_then(|(last, ())| last.position).map(|last| (cells, last)))
}

async fn copy_the_rest(
    source: &mut Conn,
    target: &mut Conn,
    tables: &[Table],
    head: i64,
    progress: &mut Progress,
) -> Result<()> {
    let (mut snapshot, mut tx) =
        (source.begin(Purpose::Scan).await?, target.begin(Purpose::Maintenance).await?);
    for (done, table) in (0..).zip(tables) {
        table.clear(&mut *tx).await?;
        let mut page = table.page(&mut *snapshot, None).await?;
        while !page.is_empty() {
            progress.bar(done, tables.len() as i64, format_args!("Copying {}", table.name));
            table.insert(&mut *tx, &page).await?;
            page = table.page(&mut *snapshot, page.last()).await?;
        }
    }
    copy::finish_log(&mut *tx, head).await?;
    tx.commit().await?;
    Ok(snapshot.commit().await?)
}

/// Whether two pages that begin at one place agree as far as both reach, and how far that is.
fn common(ours: &[Vec<Cell>], theirs: &[Vec<Cell>]) -> Option<usize> {
    let length = ours.len().min(theirs.len());
    (ours[..length] == theirs[..length] && ours.is_empty() == theirs.is_empty()).then_some(length)
}

/// Reads both databases again, and gives the number of events.
async fn compare(
    source: &mut Conn,
    target: &mut Conn,
    tables: &[Table],
    head: i64,
    progress: &mut Progress,
) -> Result<usize> {
    let (mut after, mut count) = (0, 0);
    loop {
        let (ours, theirs) = tokio::try_join!(events(source, after, head), events(target, after, head))?;
        let ((ours, our_last), (theirs, their_last)) = (ours.unwrap_or_default(), theirs.unwrap_or_default());
        match common(&ours, &theirs) {
            Some(0) => break,
            Some(length) => (after, count) = (our_last.min(their_last), count + length),
            None => {
                return refuse(format!(
                    "the target's events after position {after} are not the source's. It was begun from another store, or events were pruned or blanked since; start again with an empty target"
                ));
            }
        }
        progress.bar(after, head, "Checking the events");
    }
    if copy::last_copied(target).await? > after {
        return refuse("the target has more events than the source; start again with an empty target");
    }
    let changed = |what: &str| {
        refuse(format!("{what} changed during the copy; stop every process of the service, and run it again"))
    };
    for table in tables {
        let mut last = None;
        loop {
            let (mut ours, theirs) =
                tokio::try_join!(table.page(source, last.as_ref()), table.page(target, last.as_ref()))?;
            match common(&ours, &theirs) {
                Some(0) => break,
                Some(length) => last = Some(ours.swap_remove(length - 1)),
                None => return changed(&table.name),
            }
        }
    }
    match log::sequence_all(source).await? == head && log::unsequenced(source, 1).await? == 0 {
        true => Ok(count),
        false => changed("the log"),
    }
}
