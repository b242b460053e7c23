//! The commands that need the user's code: `run`, `events`, `schema` and `verify`.

use std::io;
use std::path::Path;

use futures_util::TryStreamExt;
use serde_json::{Value, json};

use super::console::{Console, Exit, Outcome, Progress, stream};
use crate::admin::Admin;
use crate::db::{Backend, log};
use crate::schema::{asyncapi, exported};
use crate::store::{ReadAll, prepare};
use crate::text::LINK_HINT;
use crate::{Builder, Registry, TypeInfo};

pub(super) async fn run<DB: Backend>(console: &Console, builder: Builder<DB>, until_idle: bool) -> Outcome {
    if until_idle {
        builder.open().await?.run_until_idle().await?;
        return Ok(Exit::Fine);
    }
    // Before anything else, so that a signal during the start is not fatal.
    let shutdown = shutdown_signal()?;
    let store = builder.open().await?;
    console.remark("Running. SIGTERM or Ctrl-C stops it.");
    store.run(shutdown).await?;
    console.remark("Stopped.");
    Ok(Exit::Fine)
}

#[cfg(unix)]
fn shutdown_signal() -> io::Result<impl Future> {
    use tokio::signal::unix::{SignalKind, signal};

    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn shutdown_signal() -> io::Result<impl Future> {
    Ok(tokio::signal::ctrl_c())
}

pub(super) fn events(console: &Console) -> Outcome {
    let registry = Registry::linked()?;
    let (events, values, subscribers) = (registry.events(), registry.values(), registry.subscribers());
    if console.json {
        console.document(&json!({ "streams": registry.streams(), "events": events, "values": values, "subscribers": subscribers }))?;
        return Ok(Exit::Fine);
    }
    let row = |info: &TypeInfo| {
        let versions: Vec<String> =
            info.versions.iter().map(|one| format!("{} {}", one.version, one.rust_name)).collect();
        let upcasters: Vec<String> =
            info.upcasters.iter().map(|one| format!("{}→{} {}", one.from, one.to, one.function)).collect();
        [info.name.to_owned(), versions.join(", "), upcasters.join(", "), info.aliases.join(", ")]
    };
    console.table(["EVENT", "VERSIONS", "UPCASTERS", "ALIASES"], events.iter().map(row))?;
    if !values.is_empty() {
        console.line("")?;
        console.table(["VALUE", "VERSIONS", "UPCASTERS", "ALIASES"], values.iter().map(row))?;
    }
    console.line("")?;
    let rows = subscribers.iter().map(|one| {
        let takes = one.stream.map_or(one.events.join(", "), |stream| format!("{stream}.*"));
        [
            one.name.to_owned(),
            one.database.to_owned(),
            takes,
            one.starts_on.join(", "),
            one.ends_on.join(", "),
        ]
    });
    console.table(["SUBSCRIBER", "DATABASE", "TAKES", "STARTS ON", "ENDS ON"], rows)?;
    Ok(Exit::Fine)
}

pub(super) fn schema(console: &Console, out: Option<&Path>, title: &str) -> Outcome {
    let registry = Registry::linked()?;
    let document = asyncapi::document(registry, title);
    let Some(out) = out else {
        console.document(&document)?;
        return Ok(Exit::Fine);
    };
    let write = |folder: &Path, name: &str, json: &Value| {
        let path = folder.join(name);
        std::fs::create_dir_all(folder).and_then(|()| std::fs::write(&path, format!("{json:#}\n"))).map_err(
            |error| io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display())),
        )
    };
    write(out, "asyncapi.json", &document)?;
    let entries: Vec<_> = registry.families().iter().flat_map(|family| family.types.values()).collect();
    for entry in &entries {
        let name = entry.name.replace('/', "%2F").replace('\\', "%5C").replace(':', "%3A");
        write(
            &out.join(format!("{}s", entry.kind().as_str())),
            &format!("{name}.v{}.json", entry.version),
            &exported(entry),
        )?;
    }
    console.done(format_args!("Wrote asyncapi.json and {} schema(s) to {}.", entries.len(), out.display()))
}

pub(super) async fn verify(console: &Console, admin: &Admin) -> Outcome {
    /// The rest is only counted, which keeps memory flat.
    const LISTED: u64 = 1000;
    prepare::require_migrated(&admin.core.db).await?;
    let head = log::catch_up(&mut *admin.core.db.acquire().await?).await?;
    let (mut read, mut failed, mut foreign) = (0_u64, 0_u64, 0_u64);
    let (mut events, mut progress, mut failures) =
        (ReadAll::new(&admin.core).stream(), Progress::new(), Vec::new());
    while let Some(event) = events.try_next().await? {
        read += 1;
        progress.show(format_args!(
            "Read up to position {} of {head}; {failed} failed",
            event.position().unwrap_or_default()
        ));
        let reason = match event.family() {
            Some(family) => event.decode_as(family.current).err().map(|error| error.to_string()),
            // The inbox keeps events that this program has no use for.
            None if event.stream().source().is_some() => {
                foreign += 1;
                None
            }
            None => Some(format!(
                "no linked event is named {:?}; if it was renamed, add an alias. {LINK_HINT}",
                event.name()
            )),
        };
        failed += u64::from(reason.is_some());
        if let Some(reason) = reason.filter(|_| failed <= LISTED) {
            failures.push((event.position(), event.stream().clone(), event.sequence(), reason));
        }
    }
    drop(progress);

    if console.json {
        let failures = failures.iter().map(|(position, stream, sequence, reason)| {
            json!({ "position": position, "stream": stream, "sequence": sequence, "reason": reason })
        });
        console.document(&json!({ "read": read, "failed": failed, "unknown_imports": foreign, "failures": failures.collect::<Vec<_>>() }))?;
    } else {
        if !failures.is_empty() {
            let rows = failures
                .into_iter()
                .map(|(_, key, sequence, reason)| [stream(&key), sequence.to_string(), reason]);
            console.table(["STREAM", "SEQUENCE", "REASON"], rows)?;
        }
        console.line(format_args!("Read {read} event(s): {failed} failed, and {foreign} imported one(s) are unknown to this program."))?;
    }
    Ok(if failed == 0 { Exit::Fine } else { Exit::Trouble })
}
