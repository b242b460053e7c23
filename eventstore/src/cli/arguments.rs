//! The command line. The comments here are its help text.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};

use super::console::Stop;
use crate::StreamKey;

const EXIT_CODES: &str = "Exit codes: 0 fine, 1 trouble found or not confirmed, 2 wrong arguments, 3 failed.";

/// See what is stuck in an event store, and mend it.
#[derive(Parser)]
#[command(name = "eventstore", version, after_help = EXIT_CODES)]
pub(super) struct Standalone {
    #[command(flatten)]
    pub(super) options: Options,
    #[command(subcommand)]
    pub(super) command: Command,
}

/// Run this program's subscribers, see what is stuck, and mend it.
#[derive(Parser)]
#[command(after_help = EXIT_CODES)]
pub(super) struct Mounted {
    #[command(flatten)]
    pub(super) options: Options,
    #[command(subcommand)]
    pub(super) command: Linked,
}

#[derive(Args)]
pub(super) struct Options {
    /// postgres://.., sqlite:.. or a SQLite file
    #[arg(long, env = "DATABASE_URL", hide_env_values = true, global = true, value_name = "URL")]
    pub(super) database_url: Option<String>,
    /// Print JSON; `show` and `tail` print one object on each line
    #[arg(long, global = true)]
    pub(super) json: bool,
    /// Do not ask before a destructive step
    #[arg(long, short, global = true)]
    pub(super) yes: bool,
    /// Also show personal values, and errors that may quote them
    #[arg(long, global = true)]
    pub(super) personal: bool,
    /// Have `show` and `tail` also print ids and metadata
    #[arg(long, global = true)]
    pub(super) details: bool,
}

#[derive(Subcommand)]
pub(super) enum Linked {
    /// Run the loop until SIGTERM or Ctrl-C
    Run {
        /// Stop once nothing is ready to run
        #[arg(long)]
        until_idle: bool,
    },
    /// List the linked streams, versions, upcasters and subscribers
    Events,
    /// Print an AsyncAPI 3 document, or write it and the JSON Schema files
    Schema {
        /// The folder to write to
        #[arg(long, value_name = "FOLDER")]
        out: Option<PathBuf>,
        /// The document's title
        #[arg(long, default_value = "Events")]
        title: String,
    },
    /// Read every stored event through the upcasters, audit the log and the streams, and list what is wrong
    Verify,
    /// Empty fields in a stream's stored events, for personal data that was stored in the clear
    Blank {
        #[command(flatten)]
        stream: Stream,
        /// A JSON pointer into the stored payload, such as /guest/name or /guests/*/name; may be repeated
        #[arg(long, required_unless_present = "erased", value_name = "POINTER")]
        field: Vec<String>,
        /// Only in the events of this name
        #[arg(long, value_name = "NAME")]
        event: Option<String>,
        /// In every stream, the plain fields that an upcaster wraps in a `Personal` of an erased subject
        #[arg(long, conflicts_with_all = ["stream_type", "source", "field", "event"])]
        erased: bool,
    },
    /// Put the keys of personal data under the first of the master keys
    RewrapKeys,
    #[command(flatten)]
    Shared(Command),
}

#[derive(Subcommand)]
pub(super) enum Command {
    /// Show each subscriber, the relay and the inbox; exits with 1 if something needs a person
    Status {
        /// Also count a lag older than this as trouble, such as 90s or 5m
        #[arg(long, value_parser = age, value_name = "AGE")]
        max_lag: Option<Duration>,
    },
    /// List the streams that wait, and why
    Parked {
        /// Only this subscriber's
        subscriber: Option<String>,
        #[command(flatten)]
        page: Page,
    },
    /// Try a waiting stream again now
    Retry {
        subscriber: String,
        #[command(flatten)]
        stream: Stream,
        /// All of the subscriber's waiting streams
        #[arg(long, conflicts_with = "stream_type", required_unless_present = "stream_type")]
        all: bool,
    },
    /// Give up on the event at which a stream waits
    Skip {
        subscriber: String,
        #[command(flatten)]
        stream: Stream,
    },
    /// List the events and holes that were given up on
    Skipped {
        #[command(flatten)]
        page: Page,
    },
    /// Stop a subscriber in every process
    Pause { subscriber: String },
    /// Let a paused subscriber go on
    Resume { subscriber: String },
    /// Have a subscriber handle the log again
    Replay {
        subscriber: String,
        /// The position of the first event to handle again
        #[arg(long, default_value_t = 1, value_name = "POSITION", value_parser = clap::value_parser!(i64).range(1..))]
        from: i64,
        /// Empty this table in the same transaction; may be repeated
        #[arg(long, value_name = "TABLE")]
        clear_table: Vec<String>,
        /// Needed for a reactor, which will make its calls to the outside world again
        #[arg(long)]
        repeat_effects: bool,
        /// Return only when a running loop has finished the replay
        #[arg(long)]
        wait: bool,
    },
    /// Forget a subscriber's progress
    Remove { subscriber: String },
    /// Print one stream
    Show {
        #[command(flatten)]
        stream: Stream,
    },
    /// Print the end of the log
    Tail {
        /// How many positions to go back
        #[arg(long, short = 'n', default_value_t = 10)]
        lines: u32,
        /// Keep printing new events
        #[arg(long, short)]
        follow: bool,
    },
    /// List or cancel the timers that wait
    Timers {
        #[command(subcommand)]
        action: Option<TimerAction>,
        #[command(flatten)]
        page: Page,
    },
    /// List, show, retry or drop the messages that could not be imported
    Quarantine {
        #[command(subcommand)]
        action: Option<QuarantineAction>,
        #[command(flatten)]
        page: Page,
    },
    /// List or accept the holes in imported streams
    Holes {
        #[command(subcommand)]
        action: Option<HoleAction>,
        #[command(flatten)]
        page: Page,
    },
    /// List or acknowledge what happened and cannot be undone, such as events that a producer lost
    Incidents {
        #[command(subcommand)]
        action: Option<IncidentAction>,
        #[command(flatten)]
        page: Page,
    },
    /// Have the relay publish a range of the log again
    Republish {
        /// The first position
        #[arg(long, value_name = "POSITION")]
        from: i64,
        /// The last position; the end of the log by default
        #[arg(long, value_name = "POSITION")]
        to: Option<i64>,
    },
    /// Stop receiving a stream type that no subscriber takes any more
    Unbind { stream_type: String },
    /// Delete old events that every subscriber and the relay are done with
    Prune {
        stream_type: String,
        /// Such as 12h or 30d
        #[arg(long, value_parser = age, value_name = "AGE")]
        older_than: Duration,
        /// Only count
        #[arg(long)]
        dry_run: bool,
    },
    /// Destroy the key of a subject's personal data, here and in every service that has a copy
    Erase {
        subject: String,
        /// Erase only this service's copies of what that service sent
        #[arg(long, value_name = "SERVICE")]
        source: Option<String>,
    },
    /// Print every erasure as a line of JSON, or apply such a file after a restore
    Erasures {
        /// The file to apply
        #[arg(long, value_name = "FILE")]
        apply: Option<PathBuf>,
    },
    /// Print, as JSON, all that is held about a subject
    Subject { subject: String },
    /// Move the whole store into an empty database of either kind; run it again to resume
    Copy {
        /// The target: postgres://.., sqlite:.. or a SQLite file
        #[arg(long, env = "TARGET_DATABASE_URL", hide_env_values = true, value_name = "URL")]
        to: String,
    },
    /// Print every event as a line of CloudEvents JSON
    Export,
    /// Append the events of such a file, or of a JSON array, all or none
    Import {
        file: PathBuf,
        /// Have reactors pass over them
        #[arg(long)]
        as_history: bool,
        /// Take a stream that does not begin with sequence 1 for one whose first events were pruned, and append events
        /// without a sequence to a pruned stream
        #[arg(long)]
        pruned: bool,
    },
    /// Serve the dashboard
    #[cfg(feature = "web")]
    Web {
        /// Any address but loopback needs a password in EVENTSTORE_WEB_PASSWORD
        #[arg(long, default_value = "127.0.0.1:7878", value_name = "ADDRESS")]
        listen: String,
        /// Allow retry, skip, pause, resume and replay
        #[arg(long)]
        allow_changes: bool,
        /// A host name that it is reached by, beside localhost and IP addresses; may be repeated
        #[arg(long, value_name = "NAME")]
        host: Vec<String>,
    },
    /// Create the library's tables, or bring them up to date
    Migrate,
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
pub(super) enum QuarantineAction {
    /// List them, which is the default
    List,
    /// Print one message's body
    Show { id: i64 },
    /// Have the inbox try again
    Retry(Selection),
    /// Delete for good
    Drop(Selection),
}

#[derive(Subcommand)]
pub(super) enum TimerAction {
    /// List them, which is the default; all of them, or one stream's
    List {
        #[command(flatten)]
        stream: Stream,
    },
    /// Delete one, so that its event is never appended
    Cancel {
        /// The id from the list
        id: String,
    },
}

#[derive(Subcommand)]
pub(super) enum IncidentAction {
    /// List them, which is the default
    List,
    /// Take them out of the status
    Acknowledge(Selection),
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub(super) struct Selection {
    /// The id from the list
    pub(super) id: Option<i64>,
    /// Every one
    #[arg(long)]
    all: bool,
}

#[derive(Subcommand)]
pub(super) enum HoleAction {
    /// List them, which is the default
    List,
    /// Give up on the missing events, and let those behind them through
    Accept {
        #[command(flatten)]
        stream: Stream,
        /// Every hole that its producer has said it cannot fill
        #[arg(long, conflicts_with = "stream_type", required_unless_present = "stream_type")]
        refused: bool,
    },
}

#[derive(Args)]
pub(super) struct Page {
    /// The most rows to list
    #[arg(long, default_value_t = 100, global = true, value_parser = clap::value_parser!(u32).range(1..))]
    pub(super) limit: u32,
}

#[derive(Args)]
pub(super) struct Stream {
    /// Such as `order`, or `order/order-42` for the type and the id at once
    stream_type: Option<String>,
    /// Such as `order-42`
    stream_id: Option<String>,
    /// The service that the stream was imported from
    #[arg(long, value_name = "SERVICE")]
    source: Option<String>,
}

impl Stream {
    pub(super) fn key(self) -> Result<Option<StreamKey>, Stop> {
        self.stream_type.is_some().then(|| self.required_key()).transpose()
    }

    pub(super) fn required_key(self) -> Result<StreamKey, Stop> {
        let stream_type = self.stream_type.unwrap_or_default();
        let key = match (self.stream_id, stream_type.split_once('/')) {
            (Some(stream_id), _) => StreamKey::new(&stream_type, stream_id),
            (None, Some((stream_type, stream_id))) => StreamKey::new(stream_type, stream_id),
            (None, None) => {
                return Err(Stop::Usage(
                    "name the stream by its type and its id, as in `order order-42`".to_owned(),
                ));
            }
        };
        Ok(key.imported_from(self.source.unwrap_or_default()))
    }
}

fn age(text: &str) -> Result<Duration, String> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = [("s", 1), ("m", 60), ("h", 3600), ("d", 86_400), ("w", 604_800)]
        .into_iter()
        .find(|(name, _)| *name == unit);
    let seconds =
        unit.zip(digits.parse::<u64>().ok()).and_then(|((_, seconds), count)| count.checked_mul(seconds));
    seconds
        .map(Duration::from_secs)
        .ok_or_else(|| "write a whole number and one of s, m, h, d and w, as in 30d".to_owned())
}
