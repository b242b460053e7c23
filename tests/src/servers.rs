//! The servers that `scripts/test` started, and further ones for tests that break theirs.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

fn variable(name: &str) -> String {
    std::env::var(name)
        .unwrap_or_else(|_| panic!("{name} is not set; run the server tests with scripts/test"))
}

pub fn postgres_url() -> String {
    variable("POSTGRES_URL")
}

pub fn amqp_url() -> String {
    variable("AMQP_URL")
}

pub fn shared_broker_folder() -> PathBuf {
    variable("RABBITMQ_DIR").into()
}

/// `peer` or `worker`, as `scripts/format-1` built it.
pub fn format_1_program(name: &str) -> PathBuf {
    Path::new(&variable("OLD_PROGRAMS")).join(format!("format-1-{name}"))
}

/// `peer` or `shop`, as `scripts/format-1` built it against format 2.
pub fn format_2_program(name: &str) -> PathBuf {
    Path::new(&variable("OLD_PROGRAMS")).join(format!("format-2-{name}"))
}

/// A server of one test's own. Its methods block. Dropping it stops it and deletes its data.
pub struct Server {
    kind: &'static str,
    /// The folder of PostgreSQL's binaries, if they are not the usual ones.
    programs: Option<String>,
    folder: TempDir,
    pub url: String,
}

impl Server {
    pub fn postgres() -> Self {
        Self::new("postgres", None, "start", &[])
    }

    /// PostgreSQL 17 or later, for the tests in [`postgres_17_tests`](crate::postgres_17_tests).
    pub fn postgres_17() -> Self {
        Self::new("postgres", Some(variable("POSTGRES_17_BIN")), "start", &[])
    }

    pub fn rabbitmq() -> Self {
        Self::new("rabbitmq", None, "start", &[])
    }

    /// A replica of this PostgreSQL, which streams from `port`. Making it restarts this server.
    pub fn replica(&self, port: u16) -> Self {
        let primary = self.folder.path().to_string_lossy();
        Self::new("postgres", self.programs.clone(), "follow", &[&primary, &port.to_string()])
    }

    /// A further node in this broker's cluster.
    pub fn further_node(&self) -> Self {
        Self::new("rabbitmq", None, "join", &[&self.folder.path().to_string_lossy()])
    }

    fn new(kind: &'static str, programs: Option<String>, action: &str, arguments: &[&str]) -> Self {
        let folder = tempfile::Builder::new().prefix("eventstore.").tempdir().unwrap();
        std::fs::set_permissions(folder.path(), std::fs::Permissions::from_mode(0o711)).unwrap();
        let mut server = Self { kind, programs, folder, url: String::new() };
        server.url = server.run(action, arguments);
        server
    }

    /// After `kill`: the same port and the same data.
    pub fn start(&self) {
        self.run("start", &[]);
    }

    /// Stops it as a crash would.
    pub fn kill(&self) {
        self.run("kill", &[]);
    }

    /// What PostgreSQL has logged so far.
    pub fn log(&self) -> String {
        std::fs::read_to_string(self.folder.path().join("server.log")).unwrap()
    }

    /// Makes a replica the primary.
    pub fn promote(&self) {
        self.run("promote", &[]);
    }

    /// A broker's name in its cluster.
    pub fn node_name(&self) -> String {
        self.run("name", &[])
    }

    /// Deletes the data of a killed broker.
    pub fn wipe(&self) {
        self.run("wipe", &[]);
    }

    /// Runs `rabbitmqctl`.
    pub fn ctl(&self, arguments: &[&str]) -> String {
        self.run("ctl", arguments)
    }

    /// Runs `rabbitmqctl` where it may fail, as it does while a cluster changes.
    pub fn try_ctl(&self, arguments: &[&str]) -> Result<String, String> {
        self.try_run("ctl", arguments)
    }

    /// Runs `rabbitmqctl` on the shared broker.
    pub fn ctl_shared(arguments: &[&str]) -> String {
        output(script().args(["ctl", "rabbitmq"]).arg(shared_broker_folder()).args(arguments)).unwrap()
    }

    /// The folder of `pg_dump` and the like.
    pub fn postgres_programs() -> PathBuf {
        output(script().args(["bin", "postgres"])).unwrap().into()
    }

    fn run(&self, action: &str, arguments: &[&str]) -> String {
        self.try_run(action, arguments).unwrap()
    }

    fn try_run(&self, action: &str, arguments: &[&str]) -> Result<String, String> {
        let programs = self.programs.iter().map(|folder| ("POSTGRES_BIN", folder));
        output(script().envs(programs).args([action, self.kind]).arg(self.folder.path()).args(arguments))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Err(error) = self.try_run("kill", &[]) {
            eprintln!("{error}");
        }
    }
}

fn script() -> Command {
    Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/server"))
}

fn output(command: &mut Command) -> Result<String, String> {
    let output = command.output().map_err(|error| error.to_string())?;
    match output.status.success() {
        true => Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned()),
        false => Err(format!("{command:?} failed: {}", String::from_utf8_lossy(&output.stderr))),
    }
}
