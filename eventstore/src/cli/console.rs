//! Everything that the command prints or asks. Users' text never reaches the terminal as control codes.

use std::fmt::{Display, Write as _};
use std::io::{self, Write};
use std::process::ExitCode;

use comfy_table::Table;
use serde::Serialize;

use super::arguments::Options;
pub(super) use super::progress::Progress;
pub(super) use crate::runtime::clock::{ago, span};

pub(super) enum Exit {
    Fine,
    /// A check found something.
    Trouble,
}

/// Why a command ended early.
#[derive(Debug, thiserror::Error)]
pub(super) enum Stop {
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    NotConfirmed(&'static str),
    #[error(transparent)]
    Store(#[from] crate::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<sqlx::Error> for Stop {
    fn from(error: sqlx::Error) -> Self {
        Self::Store(error.into())
    }
}

pub(super) type Outcome = Result<Exit, Stop>;

pub(super) fn finish(outcome: Outcome) -> ExitCode {
    let (code, stop) = match outcome {
        Ok(Exit::Fine) => return ExitCode::SUCCESS,
        Ok(Exit::Trouble) => return ExitCode::from(1),
        Err(stop @ Stop::NotConfirmed(_)) => (1, stop),
        Err(stop @ Stop::Usage(_)) => (2, stop),
        Err(stop) => (3, stop),
    };
    let lines: Vec<String> = stop.to_string().split('\n').map(escape).collect();
    note(format_args!("error: {}", lines.join("\n")));
    ExitCode::from(code)
}

pub(super) fn usage(error: &clap::Error) -> ExitCode {
    let code = if error.use_stderr() { 2 } else { 0 };
    ExitCode::from(if error.print().is_ok() { code } else { 3 })
}

/// If standard error is gone, there is nowhere to say so.
pub(super) fn note(text: impl Display) {
    writeln!(io::stderr(), "{text}").unwrap_or_default();
}

/// Controls, and the characters that reorder or break the text around them.
fn is_dangerous(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape(text: &str) -> String {
    text.chars().fold(String::new(), |mut escaped, c| {
        if is_dangerous(c) {
            escaped.extend(c.escape_default())
        } else {
            escaped.push(c)
        }
        escaped
    })
}

/// JSON escapes only the ASCII controls in its strings. Those that are left are white space.
fn escape_json(json: &str, on_one_line: bool) -> String {
    json.chars().fold(String::new(), |mut escaped, c| {
        match c {
            '\n' if !on_one_line => escaped.push(c),
            '\n' | '\r' | '\t' => escaped.push(' '),
            _ if is_dangerous(c) => write!(escaped, "\\u{:04x}", u32::from(c)).unwrap_or_default(),
            _ => escaped.push(c),
        }
        escaped
    })
}

pub(super) struct Console {
    pub(super) json: bool,
    yes: bool,
    /// Whether `show` and `tail` print ids and metadata.
    pub(super) details: bool,
    /// Whether the reader of the output has gone, as `head` does.
    is_closed: std::sync::atomic::AtomicBool,
}

impl Console {
    pub(super) fn new(options: &Options) -> Self {
        Self { json: options.json, yes: options.yes, details: options.details, is_closed: false.into() }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(std::sync::atomic::Ordering::Relaxed)
    }

    /// A closed pipe is no failure, and must not change a health check's exit code.
    fn write(&self, text: &str) -> io::Result<()> {
        match writeln!(io::stdout(), "{text}") {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => {
                self.is_closed.store(true, std::sync::atomic::Ordering::Relaxed)
            }
            outcome => outcome?,
        }
        Ok(())
    }

    pub(super) fn line(&self, text: impl Display) -> io::Result<()> {
        self.write(&escape(&text.to_string()))
    }

    /// For the person, and not part of the result.
    pub(super) fn remark(&self, text: impl Display) {
        note(escape(&text.to_string()));
    }

    pub(super) fn document(&self, value: &impl Serialize) -> io::Result<()> {
        self.write(&escape_json(&serde_json::to_string_pretty(value)?, false))
    }

    pub(super) fn json_line(&self, value: &impl Serialize) -> io::Result<()> {
        self.write(&escape_json(&serde_json::to_string(value)?, true))
    }

    pub(super) fn table<const N: usize>(
        &self,
        header: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> io::Result<()> {
        let mut table = Table::new();
        table.load_style(comfy_table::presets::NOTHING).set_header(header);
        table.add_rows(rows.into_iter().map(|row| row.map(|cell| escape(&cell))));
        table.column_iter_mut().for_each(|column| {
            column.set_padding((0, 2));
        });
        self.write(&table.trim_fmt())
    }

    /// A list as JSON or as a table. `limit` is the most rows that were asked for.
    pub(super) fn listing<T: Serialize, const N: usize>(
        &self,
        items: &[T],
        limit: u32,
        if_empty: &str,
        header: [&str; N],
        row: impl Fn(&T) -> [String; N],
    ) -> Outcome {
        match items {
            _ if self.json => self.document(&items)?,
            [] => self.line(if_empty)?,
            _ => self.table(header, items.iter().map(row))?,
        }
        if items.len() >= limit as usize {
            self.remark(format_args!("These are the first {limit}; raise --limit for more."));
        }
        Ok(Exit::Fine)
    }

    pub(super) fn done(&self, message: impl Display) -> Outcome {
        if self.json {
            self.document(&serde_json::json!({ "done": message.to_string() }))?
        } else {
            self.line(message)?
        }
        Ok(Exit::Fine)
    }

    /// Says what is about to happen, and returns only if that is wanted.
    pub(super) fn confirm(&self, plan: impl Display) -> Result<(), Stop> {
        self.remark(plan);
        if self.yes {
            return Ok(());
        }
        write!(io::stderr(), "Go on? [y/N] ")?;
        let mut answer = String::new();
        if io::stdin().read_line(&mut answer)? == 0 {
            note("");
            return Err(Stop::NotConfirmed("nothing was changed, because there was no answer; pass --yes"));
        }
        match answer.trim().to_ascii_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => Err(Stop::NotConfirmed("nothing was changed")),
        }
    }

    pub(super) fn completions(
        &self,
        shell: clap_complete::Shell,
        mut command: clap::Command,
        program: &str,
    ) -> Outcome {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, program, &mut script);
        self.write(&String::from_utf8_lossy(&script))?;
        Ok(Exit::Fine)
    }
}

/// As the commands take it.
pub(super) fn stream(key: &crate::StreamKey) -> String {
    let source = key.source().map(|source| format!(" --source {source}")).unwrap_or_default();
    format!("{}/{}{source}", key.stream_type(), key.stream_id())
}
