//! Running `tests/releases/peer.rs`, as built against each release.

use std::path::PathBuf;
use std::process::Stdio;

use eventstore::Value;
use eventstore_tests::{PATIENCE, format_1_program, format_2_program};
use tempfile::NamedTempFile;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

#[derive(Clone, Copy, Debug)]
pub enum Release {
    Format1,
    Format2,
    New,
}

impl Release {
    fn program(self) -> PathBuf {
        match self {
            Self::Format1 => format_1_program("peer"),
            Self::Format2 => format_2_program("peer"),
            Self::New => env!("CARGO_BIN_EXE_peer").into(),
        }
    }

    pub fn command(self, arguments: &str) -> Call {
        self.call(self.program(), arguments)
    }

    /// Runs `tests/releases/shop.rs`.
    pub fn shop(self, arguments: &str) -> Call {
        let program = match self {
            Self::Format1 => panic!("format 1 cannot build the shop"),
            Self::Format2 => format_2_program("shop"),
            Self::New => env!("CARGO_BIN_EXE_shop").into(),
        };
        self.call(program, arguments)
    }

    fn call(self, program: PathBuf, arguments: &str) -> Call {
        let mut command = Command::new(program);
        command.args(arguments.split(' ')).kill_on_drop(true);
        Call { what: format!("`{arguments}` of the {self:?} release"), command }
    }
}

/// A program that has not started yet.
#[must_use]
pub struct Call {
    what: String,
    command: Command,
}

impl Call {
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.command.env(name, value);
        self
    }

    pub fn arg(mut self, argument: &std::path::Path) -> Self {
        self.command.arg(argument);
        self
    }

    pub fn start(mut self) -> Process {
        // A file, since a pipe that nobody reads would stop the program once it is full.
        let log = NamedTempFile::new().unwrap();
        self.command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log.reopen().unwrap());
        Process { what: self.what, child: Some(self.command.spawn().unwrap()), log }
    }

    /// Asserts that it succeeds, and gives its output.
    pub async fn ok(self) -> String {
        self.start().finish().await
    }

    /// Asserts that it fails, and gives its errors.
    pub async fn fails(self) -> String {
        let mut process = self.start();
        let (succeeded, output) = process.wait().await;
        assert!(!succeeded, "{} succeeded: {output}", process.what);
        process.log()
    }

    /// The items of a listing, or the lines of `show` and `tail`.
    pub async fn list(mut self) -> Vec<Value> {
        self.command.arg("--json");
        let output = self.ok().await;
        let documents = serde_json::Deserializer::from_str(&output).into_iter().map(Result::unwrap);
        let items = |document: Value| match document {
            Value::Array(items) => items,
            item => vec![item],
        };
        documents.flat_map(items).collect()
    }

    pub async fn succeeds(self) -> bool {
        self.start().wait().await.0
    }
}

/// Dropping it kills the program. If the test is failing, it also prints what the program said.
pub struct Process {
    what: String,
    child: Option<Child>,
    log: NamedTempFile,
}

impl Process {
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.log.path()).unwrap()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.as_mut().unwrap().try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn assert_running(&mut self) {
        assert!(!self.has_ended(), "{} has ended", self.what);
    }

    pub async fn read_line(&mut self) -> String {
        let output = self.child.as_mut().unwrap().stdout.as_mut().unwrap();
        let line = tokio::time::timeout(PATIENCE, BufReader::new(output).lines().next_line()).await;
        line.unwrap().unwrap().unwrap_or_default()
    }

    /// Ends its input, asserts that it then succeeds, and gives its output.
    pub async fn finish(mut self) -> String {
        let (succeeded, output) = self.wait().await;
        assert!(succeeded, "{} failed: {output}", self.what);
        output
    }

    /// Asserts that a loop is still running, and that it stops cleanly.
    pub async fn stop(mut self) {
        self.assert_running();
        let pid = self.child.as_ref().unwrap().id().unwrap().to_string();
        assert!(Command::new("sh").args(["-c", "kill -TERM $0", &pid]).status().await.unwrap().success());
        self.finish().await;
    }

    pub async fn kill(mut self) {
        self.assert_running();
        self.child.take().unwrap().kill().await.unwrap();
    }

    async fn wait(&mut self) -> (bool, String) {
        let ended = tokio::time::timeout(PATIENCE, self.child.take().unwrap().wait_with_output()).await;
        let output = ended.unwrap_or_else(|_| panic!("{} did not end", self.what)).unwrap();
        (output.status.success(), String::from_utf8(output.stdout).unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{} said:\n{}", self.what, self.log());
        }
    }
}
