//! The `eventstore` command, for mounting in your own program.
//!
//! There it knows your events and subscribers, and so also has `run`, `events`, `schema` and `verify`.
//!
//! ```no_run
//! # #[cfg(feature = "postgres")]
//! #[tokio::main]
//! async fn main() -> std::process::ExitCode {
//!     eventstore::cli::main(|pool: sqlx::PgPool| eventstore::EventStore::builder(pool)).await
//! }
//! # #[cfg(not(feature = "postgres"))] fn main() {}
//! ```

mod arguments;
mod console;
mod copy;
mod entries;
mod events;
mod inbox;
mod known_ids;
mod lines;
mod linked;
mod privacy;
mod progress;
mod repair;
mod status;
mod timers;
mod verify;
#[cfg(feature = "web")]
mod web;

use std::ffi::OsString;
use std::process::ExitCode;

use arguments::{Command, Linked, Mounted, Options, Standalone};
use clap::{CommandFactory, Parser};
use console::{Console, Exit, Outcome, Stop};
use sqlx::Pool;

use crate::admin::Admin;
use crate::db::Backend;
use crate::db::url::{connect, connect_any};
use crate::runtime::Core;
use crate::setup::{mend, migrate};
use crate::{Builder, Normalizer, Result};

/// Runs the command line of this process. `configure` gets a pool on `--database-url` or `DATABASE_URL`.
///
/// The exit code is 0 for success, 1 if a check found trouble or a question was answered with no,
/// 2 for a mistake in the arguments, and 3 if the command failed.
pub async fn main<DB: Backend>(configure: impl FnOnce(Pool<DB>) -> Builder<DB>) -> ExitCode {
    main_with(std::env::args_os(), configure).await
}

/// [`main`] on other arguments, of which the first names the program. To mount the commands under
/// one of your own, as in `app store status`, pass `std::env::args_os().skip(1)`.
pub async fn main_with<DB: Backend>(
    arguments: impl IntoIterator<Item = impl Into<OsString>>,
    configure: impl FnOnce(Pool<DB>) -> Builder<DB>,
) -> ExitCode {
    let arguments: Vec<OsString> = arguments.into_iter().map(Into::into).collect();
    let (options, command) = match Mounted::try_parse_from(&arguments) {
        Ok(Mounted { options, command }) => (options, command),
        Err(error) => return console::usage(&error),
    };
    let console = Console::new(&options);
    if let Linked::Schema { out, title } = &command {
        return console::finish(linked::schema(
            &console,
            out.as_deref(),
            title,
            &linked::role(&console, configure),
        ));
    }
    let open = async |creates: bool| Ok::<_, Stop>(configure(connect::<DB>(url(&options)?, creates).await?));
    let admin =
        |builder: Builder<DB>| Ok::<_, Stop>(Admin { reveals: options.personal, ..builder.unopened()? });
    let migrated = async |builder: Builder<DB>| {
        let admin = admin(builder)?;
        migrate::require_migrated(&admin.core).await.map(|()| admin).map_err(Stop::from)
    };
    let outcome = async {
        match command {
            Linked::Blank { erased: true, .. } => {
                privacy::blank_erased(&console, &migrated(open(false).await?).await?).await
            }
            Linked::Blank { stream, field, event, erased: false } => {
                privacy::blank(
                    &console,
                    &migrated(open(false).await?).await?,
                    &stream.required_key()?,
                    event.as_deref(),
                    &field,
                )
                .await
            }
            Linked::RewrapKeys => {
                let count = migrated(open(false).await?).await?.rewrap_keys().await?;
                console.done(format_args!("Rewrapped {count} key(s)."))
            }
            Linked::Events => linked::events(&console),
            // It needs no database, and has been dealt with.
            Linked::Schema { .. } => Ok(Exit::Fine),
            Linked::Run { until_idle } => linked::run(&console, open(true).await?, until_idle).await,
            Linked::Verify => verify::verify(&console, &migrated(open(false).await?).await?).await,
            Linked::Shared(Command::Completions { shell }) => {
                let program = arguments.first().and_then(|path| std::path::Path::new(path).file_name());
                console.completions(shell, Mounted::command(), &program.unwrap_or_default().to_string_lossy())
            }
            Linked::Shared(command) => {
                execute(&console, &admin(open(matches!(command, Command::Migrate)).await?)?, command).await
            }
        }
    };
    console::finish(outcome.await)
}

/// The command on its own, which works on either database and knows no user code.
#[doc(hidden)]
pub async fn standalone() -> ExitCode {
    let Standalone { options, command } = match Standalone::try_parse() {
        Ok(parsed) => parsed,
        Err(error) => return console::usage(&error),
    };
    let console = Console::new(&options);
    let outcome = async {
        if let Command::Completions { shell } = command {
            return console.completions(shell, Standalone::command(), "eventstore");
        }
        let db = connect_any(url(&options)?, matches!(command, Command::Migrate)).await?;
        execute(
            &console,
            &Admin {
                core: Core::new(db, Normalizer::new()?).into_shared(),
                linked: None,
                reveals: options.personal,
                waiters: Default::default(),
            },
            command,
        )
        .await
    };
    console::finish(outcome.await)
}

fn url(options: &Options) -> Result<&str, Stop> {
    let url = options.database_url.as_deref().map(str::trim).filter(|url| !url.is_empty());
    url.ok_or_else(|| {
        Stop::Usage("no database was named; pass --database-url, or set DATABASE_URL".to_owned())
    })
}

async fn execute(console: &Console, admin: &Admin, command: Command) -> Outcome {
    if !matches!(command, Command::Migrate) {
        migrate::require_migrated(&admin.core).await?;
    }
    match command {
        Command::Status { max_lag } => status::status(console, admin, max_lag).await,
        Command::Parked { subscriber, page } => {
            status::parked(console, admin, subscriber.as_deref(), page.limit).await
        }
        Command::Skipped { page } => status::skipped(console, admin, page.limit).await,
        Command::Retry { subscriber, stream, .. } => {
            repair::retry(console, admin, &subscriber, stream.key()?).await
        }
        Command::Skip { subscriber, stream } => {
            repair::skip(console, admin, &subscriber, &stream.required_key()?).await
        }
        Command::Pause { subscriber } => {
            admin.pause(&subscriber).await?;
            console.done(format_args!("`{subscriber}` is paused."))
        }
        Command::Resume { subscriber } => {
            admin.resume(&subscriber).await?;
            console.done(format_args!("`{subscriber}` goes on."))
        }
        Command::Replay { subscriber, from, clear_table, repeat_effects, wait } => {
            repair::replay(console, admin, &subscriber, from, clear_table, repeat_effects, wait).await
        }
        Command::Remove { subscriber } => repair::remove(console, admin, &subscriber).await,
        Command::Prune { stream_type, older_than, dry_run } => {
            repair::prune(console, admin, &stream_type, older_than, dry_run).await
        }
        Command::Show { stream } => events::show(console, admin, stream.required_key()?).await,
        Command::Tail { lines, follow } => events::tail(console, admin, lines, follow).await,
        Command::Timers { action, page } => timers::timers(console, admin, action, page.limit).await,
        Command::Quarantine { action, page } => inbox::quarantine(console, admin, action, page.limit).await,
        Command::Holes { action, page } => inbox::holes(console, admin, action, page.limit).await,
        Command::Incidents { action, page } => status::incidents(console, admin, action, page.limit).await,
        Command::Republish { from, to } => inbox::republish(console, admin, from, to).await,
        Command::Unbind { stream_type } => {
            admin.unbind(&stream_type).await?;
            console.done(format_args!(
                "The binding for `{stream_type}` is removed as soon as the service's loop runs."
            ))
        }
        Command::Erase { subject, source } => {
            privacy::erase(console, admin, &subject, source.as_deref()).await
        }
        Command::Erasures { apply: None } => privacy::erasures(console, admin).await,
        Command::Erasures { apply: Some(file) } => privacy::apply(console, admin, &file).await,
        Command::Subject { subject } => privacy::subject(console, admin, &subject).await,
        Command::Copy { to } => copy::copy(console, admin, &to).await,
        Command::Export => lines::export(console, admin).await,
        Command::Import { file, as_history, pruned } => {
            lines::import(console, admin, &file, as_history, pruned).await
        }
        #[cfg(feature = "web")]
        Command::Web { listen, allow_changes, host } => {
            web::serve(console, admin, &listen, allow_changes, host).await
        }
        Command::Migrate => {
            let applied = migrate::migrate(&admin.core).await?;
            mend::mend(&admin.core, &mut *admin.core.db.acquire().await?).await?;
            mend::require_sound_counters(&mut *admin.core.db.acquire().await?).await?;
            console.done(format_args!("Applied {applied} migration(s); the tables are up to date."))
        }
        // It needs no database, so both callers have dealt with it.
        Command::Completions { .. } => Ok(Exit::Fine),
    }
}
