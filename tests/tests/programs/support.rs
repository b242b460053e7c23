use std::process::Stdio;

use eventstore::Value;
use eventstore_tests::{Database, PATIENCE, TestBackend};
use sqlx::AssertSqlSafe;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::Db;

pub const FIRST: &str = env!("CARGO_BIN_EXE_release-1");
pub const HARMLESS: &str = env!("CARGO_BIN_EXE_release-1-harmless");
pub const CARELESS: &str = env!("CARGO_BIN_EXE_release-1-careless");
pub const RENAMING: &str = env!("CARGO_BIN_EXE_release-1-renaming");
pub const SECOND: &str = env!("CARGO_BIN_EXE_release-2");
pub const FORGETFUL: &str = env!("CARGO_BIN_EXE_release-2-forgetful");
pub const WRAPPING: &str = env!("CARGO_BIN_EXE_release-2-wrapping");
pub const STANDALONE: &str = env!("CARGO_BIN_EXE_standalone");

pub struct Service(pub Database<Db>);

#[derive(Debug)]
pub struct Ran {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Ran {
    /// Asserts the exit code, and that the output or the errors have all of `parts`.
    #[track_caller]
    pub fn exits(self, code: i32, parts: &[&str]) -> Self {
        assert_eq!(self.code, code, "{self:#?}");
        for part in parts {
            assert!(self.out.contains(part) || self.err.contains(part), "{part:?} is not in:\n{}{}", self.out, self.err);
        }
        self
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}

pub async fn output(command: &mut Command, input: &str) -> Ran {
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).await.unwrap();
    let output = tokio::time::timeout(PATIENCE, child.wait_with_output()).await.unwrap().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Ran { code: output.status.code().unwrap(), out, err }
}

impl Service {
    pub async fn new() -> Self {
        let service = Self(Database::new().await);
        service.sql(&format!("create table deliveries (id {}, stream_id text, sequence bigint, cents bigint)", Db::SERIAL)).await;
        service
    }

    pub async fn sql(&self, sql: &str) {
        sqlx::raw_sql(AssertSqlSafe(sql)).execute(&self.0.pool).await.unwrap();
    }

    pub fn command(&self, program: &str, arguments: &str) -> Command {
        let mut command = Command::new(program);
        command.args(arguments.split(' ')).env("DATABASE_URL", &self.0.url).kill_on_drop(true);
        command
    }

    pub async fn run(&self, program: &str, arguments: &str) -> Ran {
        output(&mut self.command(program, arguments), "").await
    }

    /// Runs it, and asserts that it succeeds.
    pub async fn ok(&self, program: &str, arguments: &str) -> Ran {
        self.run(program, arguments).await.exits(0, &[])
    }

    pub async fn delivered(&self) -> Vec<i64> {
        sqlx::query_scalar("select cents from deliveries order by id").fetch_all(&self.0.pool).await.unwrap()
    }
}

pub async fn terminate(child: &tokio::process::Child) {
    let pid = child.id().unwrap().to_string();
    assert!(Command::new("sh").args(["-c", "kill -TERM $0", &pid]).status().await.unwrap().success());
}
