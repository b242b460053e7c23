//! One run: start everything, strike while the bank works, let it drain, and audit.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;

use crate::bank::{self, BULK, EACH};
use crate::books::Books;
use crate::checker::Violations;
use crate::faults::{Fault, Servers};
use crate::processes::Processes;

/// How long nothing may move, after the last fault, before the run counts as stuck.
const STUCK: Duration = Duration::from_secs(150);

pub struct Plan {
    /// Decides the faults and the transfers. How the processes interleave is up to the machine.
    pub seed: u64,
    pub events: i64,
    pub faults: usize,
    /// PostgreSQL and RabbitMQ; otherwise one SQLite file.
    pub with_servers: bool,
    /// This package's binary.
    pub program: PathBuf,
}

#[derive(Debug)]
pub struct Report {
    pub committed: i64,
    pub faults: BTreeMap<Fault, usize>,
    /// How many replies to a COMMIT were really lost.
    pub lost_replies: usize,
    /// Of the subscriber that takes one event, and of the bulk form.
    pub violations: [Violations; 2],
    pub took: Duration,
}

impl Report {
    pub fn is_clean(&self) -> bool {
        self.violations == [Violations::default(); 2]
    }
}

struct Run {
    processes: Processes,
    servers: Option<Servers>,
    /// Where the writers and the bulk form work.
    bank: Books,
    /// Where the other subscriber works.
    books: Books,
}

pub async fn run(plan: Plan) -> Result<Report> {
    let folder = tempfile::tempdir()?;
    let (program, log) = (plan.program.clone(), folder.path().join("workers.log"));
    let processes =
        Processes { program, broker: String::new(), log, seed: plan.seed << 20, workers: Vec::new() };
    let mut run = match plan.with_servers {
        true => Run::on_servers(processes).await?,
        false => Run::on_sqlite(processes, &folder.path().join("bank.db").to_string_lossy()).await?,
    };
    let report = run.go(&plan).await;
    report.with_context(|| {
        format!("seed {} failed. The workers said:\n{}", plan.seed, run.processes.last_words())
    })
}

impl Run {
    async fn on_servers(mut processes: Processes) -> Result<Self> {
        let servers = Servers::start().await?;
        processes.broker.clone_from(&servers.to_broker.url);
        let named = |url: &str, name: &str| format!("{}/{name}", url.trim_end_matches("/postgres"));
        let create = async |name: &str| {
            servers.admin.execute(&format!("create database {name}")).await?;
            let url = format!("{}?application_name=harness", named(&servers.database.url, name));
            let books = Books::Postgres(sqlx::PgPool::connect(&url).await?);
            books.execute(&bank::tables(true)).await.map(|()| books)
        };
        let (bank, books) = (create("bank").await?, create("books").await?);
        for (role, database) in [("write", "bank"), ("bank", "bank"), ("books", "books")].repeat(2) {
            processes.start(role, &named(&servers.to_database.url, database))?;
        }
        Ok(Self { processes, servers: Some(servers), bank, books })
    }

    async fn on_sqlite(mut processes: Processes, file: &str) -> Result<Self> {
        let bank = Books::Sqlite(eventstore::sqlite::connect(file).await?);
        bank.execute(&bank::tables(false)).await?;
        for role in ["write", "alone"].repeat(2) {
            processes.start(role, file)?;
        }
        Ok(Self { processes, servers: None, books: bank.clone(), bank })
    }

    /// What is committed, and what the slower subscriber has handled.
    async fn progress(&mut self) -> Result<(i64, i64)> {
        self.processes.check()?;
        let handled = self.books.handled(EACH).await?.min(self.bank.handled(BULK).await?);
        Ok((self.bank.committed().await?, handled))
    }

    async fn go(&mut self, plan: &Plan) -> Result<Report> {
        let (started, mut random) = (Instant::now(), Rng::with_seed(plan.seed));
        let kinds = if plan.with_servers { Fault::ALL.len() } else { 2 };
        let step = plan.events / (plan.faults as i64 + 1) + 1;
        let mut struck: BTreeMap<Fault, usize> = BTreeMap::new();
        for (round, fault) in (1..).zip(Fault::deal(plan.faults, kinds, &mut random)) {
            // The quota spreads the faults over the whole run, and each strikes while work is under way.
            self.bank.execute(&format!("update quota set events = {}", (round + 1) * step)).await?;
            let patience = Instant::now() + Duration::from_secs(6);
            let is_keeping_up = |(committed, handled): (i64, i64)| {
                committed >= (round - 1) * step && handled > (round - 12).max(0) * step
            };
            while !is_keeping_up(self.progress().await?) && Instant::now() < patience {
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
            tokio::time::sleep(Duration::from_millis(random.u64(0..250))).await;
            fault
                .strike(&mut self.processes, self.servers.as_ref(), &mut random)
                .await
                .with_context(|| format!("{fault:?}"))?;
            *struck.entry(fault).or_default() += 1;
            if round % 50 == 0 {
                let (committed, handled) = self.progress().await?;
                eprintln!(
                    "seed {}: {round} faults, {committed} committed, {handled} handled, {:.0?}",
                    plan.seed,
                    started.elapsed()
                );
            }
        }

        // Some commits after the last fault, for a trap that is still set.
        let goal = plan.events.max(self.bank.committed().await? + 200);
        self.bank.execute(&format!("update quota set events = {goal}")).await?;
        self.until(|committed, _| committed >= goal).await?;
        self.processes.workers.retain(|worker| worker.role != "write");
        // A killed writer's COMMIT may still be on its way. This waits for its locks.
        let lock =
            if plan.with_servers { "begin; lock table accounts; commit" } else { "begin immediate; commit" };
        self.bank.execute(lock).await?;
        let drained = self.until(|committed, handled| handled >= committed).await;

        let violations =
            [self.bank.audit(&self.books, EACH).await?, self.bank.audit(&self.bank, BULK).await?];
        drained.with_context(|| format!("{violations:?}"))?;
        let lost_replies = self.servers.as_ref().map_or(0, |servers| servers.to_database.sprung());
        Ok(Report {
            committed: self.bank.committed().await?,
            faults: struck,
            lost_replies,
            violations,
            took: started.elapsed(),
        })
    }

    async fn until(&mut self, is_done: impl Fn(i64, i64) -> bool) -> Result<()> {
        let (mut last, mut moved) = (self.progress().await?, Instant::now());
        while !is_done(last.0, last.1) {
            tokio::time::sleep(Duration::from_millis(100)).await;
            let now = self.progress().await?;
            if std::mem::replace(&mut last, now) != now {
                moved = Instant::now();
            }
            ensure!(
                moved.elapsed() < STUCK,
                "nothing has moved for {STUCK:?}: {} committed, {} handled",
                last.0,
                last.1
            );
        }
        Ok(())
    }
}
