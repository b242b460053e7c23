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
    Path::new(&variable("FORMAT_1_PROGRAMS")).join(format!("format-1-{name}"))
}

/// A server of one test's own. Its methods block. Dropping it stops it and deletes its data.
pub struct Server {
    kind: &'static str,
    folder: TempDir,
    pub url: String,
}

impl Server {
    pub fn postgres() -> Self {
        Self::new("postgres", "start", &[])
    }

    pub fn rabbitmq() -> Self {
        Self::new("rabbitmq", "start", &[])
    }

    /// A replica of this PostgreSQL, which streams from `port`. Making it restarts this server.
    pub fn replica(&self, port: u16) -> Self {
        Self::new("postgres", "follow", &[&self.folder.path().to_string_lossy(), &port.to_string()])
    }

    /// A further node in this broker's cluster.
    pub fn further_node(&self) -> Self {
        Self::new("rabbitmq", "join", &[&self.folder.path().to_string_lossy()])
    }

    fn new(kind: &'static str, action: &str, arguments: &[&str]) -> Self {
        let folder = tempfile::Builder::new().prefix("eventstore.").tempdir().unwrap();
        std::fs::set_permissions(folder.path(), std::fs::Permissions::from_mode(0o711)).unwrap();
        let mut server = Self { kind, folder, url: String::new() };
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
        script(&["ctl", self.kind], Some(self.folder.path()), arguments)
    }

    /// Runs `rabbitmqctl` on the shared broker.
    pub fn ctl_shared(arguments: &[&str]) -> String {
        script(&["ctl", "rabbitmq"], Some(&shared_broker_folder()), arguments).unwrap()
    }

    /// The folder of `pg_dump` and the like.
    pub fn postgres_programs() -> PathBuf {
        script(&["bin", "postgres"], None, &[]).unwrap().into()
    }

    fn run(&self, action: &str, arguments: &[&str]) -> String {
        script(&[action, self.kind], Some(self.folder.path()), arguments).unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Err(error) = script(&["kill", self.kind], Some(self.folder.path()), &[]) {
            eprintln!("{error}");
        }
    }
}

fn script(action: &[&str], folder: Option<&Path>, arguments: &[&str]) -> Result<String, String> {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/server");
    let output = Command::new(script)
        .args(action)
        .args(folder)
        .args(arguments)
        .output()
        .map_err(|error| error.to_string())?;
    match output.status.success() {
        true => Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned()),
        false => {
            Err(format!("scripts/server {action:?} failed: {}", String::from_utf8_lossy(&output.stderr)))
        }
    }
}
