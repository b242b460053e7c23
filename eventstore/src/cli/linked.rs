//! The commands that need the user's code: `run`, `events` and `schema`.

use std::io;
use std::panic::AssertUnwindSafe;
use std::path::Path;

use serde_json::{Value, json};
use sqlx::Pool;

use super::console::{Console, Exit, Outcome};
use crate::db::Backend;
use crate::normalize::json_schema::exported;
use crate::schema::asyncapi::{self, Role};
use crate::schema::details;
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
pub(super) fn shutdown_signal() -> io::Result<impl Future> {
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
pub(super) fn shutdown_signal() -> io::Result<impl Future> {
    Ok(tokio::signal::ctrl_c())
}

pub(super) fn events(console: &Console) -> Outcome {
    let registry = Registry::linked()?;
    let (events, values, subscribers) = (registry.events(), registry.values(), registry.subscribers());
    if console.json {
        console.document(&json!({ "streams": registry.streams(), "events": events, "values": values, "subscribers": subscribers, "unseen": details::unseen(registry) }))?;
        return Ok(Exit::Fine);
    }
    let row = |info: &TypeInfo| {
        let versions: Vec<String> =
            info.versions.iter().map(|one| format!("{} {}", one.version, one.rust_name)).collect();
        let upcasters: Vec<String> = info
            .upcasters
            .iter()
            .map(|one| {
                format!(
                    "{}→{} {}",
                    one.from,
                    if one.parts.is_empty() { one.to.to_string() } else { "parts".to_owned() },
                    one.function
                )
            })
            .collect();
        let versions = if info.is_retired { vec!["retired".to_owned()] } else { versions };
        [
            info.name.to_owned(),
            versions.join(", "),
            upcasters.join(", "),
            [&info.aliases[..], &info.wire_types].concat().join(", "),
        ]
    };
    console.table(["EVENT", "VERSIONS", "UPCASTERS", "ALIASES"], events.iter().map(row))?;
    if !values.is_empty() {
        console.line("")?;
        console.table(["VALUE", "VERSIONS", "UPCASTERS", "ALIASES"], values.iter().map(row))?;
    }
    console.line("")?;
    let rows = subscribers.iter().map(|one| {
        let rest =
            one.stream.map(|stream| format!("{stream}.*")).or(one.takes_everything.then(|| "*".to_owned()));
        let takes = one.events.iter().copied().chain(rest.as_deref()).collect::<Vec<_>>().join(", ");
        [
            one.name.to_owned(),
            if one.is_reactor { "none, a reactor" } else { one.database }.to_owned(),
            takes,
            one.starts_on.join(", "),
            one.ends_on.join(", "),
        ]
    });
    console.table(["SUBSCRIBER", "DATABASE", "TAKES", "STARTS ON", "ENDS ON"], rows)?;
    let unseen = details::unseen(registry);
    if !unseen.is_empty() {
        console.line("")?;
        console.table(
            ["THE SCHEMA GUARD CANNOT SEE INTO", "REMEDY"],
            unseen.into_iter().map(|(field, remedy)| [field, remedy.to_owned()]),
        )?;
    }
    Ok(Exit::Fine)
}

/// The command needs no database, and a program may be unable to configure itself where it is only built.
pub(super) fn role<DB: Backend>(console: &Console, configure: impl FnOnce(Pool<DB>) -> Builder<DB>) -> Role {
    let configure = |pool| std::panic::catch_unwind(AssertUnwindSafe(|| configure(pool).role())).ok();
    Pool::connect_lazy(&format!("{}://unused", DB::URL_SCHEMES[0])).ok().and_then(configure).unwrap_or_else(
        || {
            console.remark(
                "The program's configuration could not be read, so the document assumes the defaults.",
            );
            Role::default()
        },
    )
}

pub(super) fn schema(console: &Console, out: Option<&Path>, title: &str, role: &Role) -> Outcome {
    let registry = Registry::linked()?;
    let document = asyncapi::document(registry, title, role);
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
