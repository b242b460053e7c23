//! The servers and the workers of one run, and how far their work has come.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::bank::{self, BULK, EACH};
use crate::books::Books;
use crate::broker::Broker;
use crate::checker::Entry;
use crate::database::Database;
use crate::processes::Processes;
use crate::report::Damage;
use crate::scenario::Scenario;

/// How long nothing may move before the run counts as stuck.
const STUCK: Duration = Duration::from_secs(150);

pub struct Servers {
    pub producer: Database,
    pub consumer: Database,
    pub broker: Broker,
}

pub enum Storage {
    Servers(Box<Servers>),
    File { path: String, books: Books },
}

pub struct System {
    pub scenario: Scenario,
    pub processes: Processes,
    pub storage: Storage,
    /// The producer's ledger before each failover and restore.
    pub abandoned: Vec<Vec<Entry>>,
    pub damage: Damage,
}

impl System {
    /// Starts the servers, but no workers yet.
    pub async fn start(scenario: Scenario, seed: u64, folder: &Path) -> Result<Self> {
        let (storage, broker_urls): (Storage, String) = if scenario == Scenario::Sqlite {
            let path: String = folder.join("bank.db").to_string_lossy().into_owned();
            let books = Books::Sqlite(eventstore::sqlite::connect(&path).await?);
            books.execute(&bank::tables(false)).await?;
            (Storage::File { path, books }, String::new())
        } else {
            let (producer, consumer) = (Database::start("bank").await?, Database::start("books").await?);
            let broker: Broker = Broker::start(if scenario == Scenario::Cluster { 3 } else { 1 }).await;
            let urls: String = broker.urls_for_workers();
            (Storage::Servers(Box::new(Servers { producer, consumer, broker })), urls)
        };
        let processes = Processes {
            broker: broker_urls,
            log: folder.join("workers.log"),
            receipts: folder.join("receipts"),
            seed: seed << 20,
            workers: Vec::new(),
        };
        Ok(Self { scenario, processes, storage, abandoned: Vec::new(), damage: Damage::default() })
    }

    /// Starts one worker for each role.
    pub fn start_workers(&mut self, program: &Path) -> Result<()> {
        let workers: Vec<(&str, String)> = match &self.storage {
            Storage::File { path, .. } => vec![("write", path.clone()), ("alone", path.clone())],
            Storage::Servers(servers) => vec![
                ("write", servers.producer.url_for_workers()),
                ("bank", servers.producer.url_for_workers()),
                ("books", servers.consumer.url_for_workers()),
            ],
        };
        workers.into_iter().try_for_each(|(role, database)| self.processes.start(program, role, &database))
    }

    pub fn servers(&mut self) -> Result<&mut Servers> {
        match &mut self.storage {
            Storage::Servers(servers) => Ok(servers),
            Storage::File { .. } => anyhow::bail!("this needs servers"),
        }
    }

    /// Where the writers and the bulk form work.
    pub fn bank(&self) -> Books {
        match &self.storage {
            Storage::Servers(servers) => servers.producer.books(),
            Storage::File { books, .. } => books.clone(),
        }
    }

    /// Where the other subscriber works.
    pub fn books(&self) -> Books {
        match &self.storage {
            Storage::Servers(servers) => servers.consumer.books(),
            Storage::File { books, .. } => books.clone(),
        }
    }

    /// What is committed, and what the slower subscriber has handled.
    pub async fn progress(&mut self) -> Result<(i64, i64)> {
        let [committed, each, bulk, _] = self.activity().await?;
        Ok((committed, each.min(bulk)))
    }

    /// Lets the writers go on until the bank has `total` events, and at least `more` than now. Gives that goal.
    pub async fn allow(&self, total: i64, more: i64) -> Result<i64> {
        let goal: i64 = total.max(self.bank().committed().await? + more);
        self.bank().execute(&format!("update quota set events = {goal}")).await?;
        Ok(goal)
    }

    /// Counts of which one changes whenever work is done. One subscriber may be far ahead with undone events.
    async fn activity(&mut self) -> Result<[i64; 4]> {
        self.processes.check()?;
        Ok([
            self.bank().committed().await?,
            self.books().handled(EACH).await?,
            self.bank().handled(BULK).await?,
            std::fs::metadata(&self.processes.receipts)?.len().try_into()?,
        ])
    }

    /// Waits for as long as the work moves.
    pub async fn until(
        &mut self,
        what: &str,
        is_done: impl AsyncFn(&mut Self) -> Result<bool>,
    ) -> Result<()> {
        let (mut last, mut moved) = (self.activity().await?, Instant::now());
        loop {
            let asked: Instant = Instant::now();
            if is_done(self).await? {
                return Ok(());
            }
            // Some checks read whole tables, and must leave the workers most of the time.
            tokio::time::sleep(Duration::from_millis(100).max(2 * asked.elapsed())).await;
            let now: [i64; 4] = self.activity().await?;
            if std::mem::replace(&mut last, now) != now {
                moved = Instant::now();
            }
            let [committed, each, bulk, _] = now;
            ensure!(
                moved.elapsed() < STUCK,
                "gave up waiting until {what}. Nothing has moved for {STUCK:?}: {committed} committed, \
                 {each} handled by `{EACH}` and {bulk} by `{BULK}`"
            );
        }
    }

    /// Waits until an event that is committed after this call has taken effect in the consumer.
    pub async fn until_a_new_event_is_handled(&mut self) -> Result<()> {
        // One of the busy accounts.
        let changes: &str = "select changes from accounts where id = 0";
        let before: i64 = self.bank().number(changes).await?;
        self.until("a new event is committed", async |system| {
            system.allow(0, 200).await?;
            Ok(system.bank().number(changes).await? > before)
        })
        .await?;
        let token: String = format!("select token from ledger where account = 0 and number = {}", before + 1);
        let token: i64 = self.bank().number(&token).await.context("the ledger lacks a change")?;
        let effects: String =
            format!("select count(*) from effects where subscriber = '{EACH}' and token = {token}");
        self.until("a new event is handled", async |system| Ok(system.books().number(&effects).await? > 0))
            .await
    }
}
