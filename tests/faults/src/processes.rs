//! The worker processes of one run.

use std::fs::{File, OpenOptions};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};
use tokio::process::{Child, Command};

use crate::checker::Entry;
use crate::errands::MAIL;

pub struct Worker {
    pub role: &'static str,
    program: PathBuf,
    database: String,
    child: Child,
}

pub struct Processes {
    pub broker: String,
    /// Where they all write their warnings.
    pub log: PathBuf,
    /// Where the writers put one token of each commit that the database has acknowledged, and the reactor its calls.
    pub receipts: PathBuf,
    /// Of the next process, so that no two draw the same tokens.
    pub seed: u64,
    pub workers: Vec<Worker>,
}

fn append_to(path: &Path) -> std::io::Result<File> {
    OpenOptions::new().create(true).append(true).open(path)
}

impl Processes {
    pub fn start(&mut self, program: &Path, role: &'static str, database: &str) -> Result<()> {
        self.seed += 1;
        let mut command = Command::new(program);
        command
            .args([role, database, &self.broker, &self.seed.to_string()])
            .stdin(Stdio::piped())
            .stdout(append_to(&self.receipts)?)
            .stderr(append_to(&self.log)?)
            .kill_on_drop(true);
        self.workers.push(Worker {
            role,
            program: program.to_owned(),
            database: database.to_owned(),
            child: command.spawn()?,
        });
        Ok(())
    }

    /// Sends SIGKILL, and starts a successor.
    pub async fn kill(&mut self, index: usize) -> Result<()> {
        self.check()?;
        let mut worker = self.workers.remove(index);
        worker.child.kill().await?;
        self.start(&worker.program, worker.role, &worker.database)
    }

    pub async fn signal(&self, index: usize, signal: &str) -> Result<()> {
        let pid = self.workers[index].child.id().context("the worker has ended")?.to_string();
        ensure!(
            Command::new("sh").args(["-c", "kill -$0 $1", signal, &pid]).status().await?.success(),
            "cannot signal {pid}"
        );
        Ok(())
    }

    /// A worker that ends by itself would have needed an operator.
    pub fn check(&mut self) -> Result<()> {
        for worker in &mut self.workers {
            if let Some(status) = worker.child.try_wait()? {
                bail!(
                    "a `{}` worker of {} ended by itself with {status}",
                    worker.role,
                    worker.program.display()
                );
            }
        }
        Ok(())
    }

    pub fn acknowledged_tokens(&self) -> Result<Vec<i64>> {
        let receipts: String = std::fs::read_to_string(&self.receipts)?;
        Ok(receipts
            .lines()
            .filter(|line| !line.starts_with(MAIL))
            .map(str::parse)
            .collect::<Result<_, _>>()?)
    }

    /// The reactor's calls, in order.
    pub fn mails(&self) -> Result<Vec<Entry>> {
        let receipts: String = std::fs::read_to_string(&self.receipts)?;
        let parse = |line: &str| -> Result<Entry> {
            let numbers: Vec<i64> = line.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
            let [account, number, cents, token] = numbers[..] else { bail!("a malformed call: {line}") };
            Ok(Entry { account, number, cents, token })
        };
        // The last line may be only half read.
        let whole: &str = receipts.rsplit_once('\n').map_or("", |(whole, _)| whole);
        whole.lines().filter_map(|line| line.strip_prefix(MAIL)).map(parse).collect()
    }

    pub fn last_words(&self) -> String {
        let log = std::fs::read_to_string(&self.log).unwrap_or_default();
        let lines: Vec<&str> = log.lines().collect();
        let fatal = lines.iter().filter(|line| line.starts_with("Error"));
        fatal.chain(&lines[lines.len().saturating_sub(20)..]).copied().collect::<Vec<_>>().join("\n")
    }
}
