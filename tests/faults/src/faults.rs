//! What can go wrong, and making it so.

use std::cell::Cell;
use std::time::Duration;

use anyhow::{Context, Result};
use eventstore_tests::{Proxy, Server};
use fastrand::Rng;
use lapin::options::QueueDeleteOptions;
use tokio::task::block_in_place;
use tokio::time::Instant;

use crate::books::Books;
use crate::processes::Processes;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    KillWorker,
    FreezeWorker,
    CrashDatabase,
    TerminateBackends,
    CutDatabase,
    CutAfterCommit,
    StallDatabase,
    KillBroker,
    WipeBroker,
    DeleteQueue,
    MemoryAlarm,
    CutBroker,
    StallBroker,
}

impl Fault {
    /// With its share in a hundred. Restarting the broker takes seconds, so that is rarer.
    pub const ALL: [(Self, usize); 13] = [
        (Self::KillWorker, 22),
        (Self::FreezeWorker, 8),
        (Self::CrashDatabase, 3),
        (Self::TerminateBackends, 12),
        (Self::CutDatabase, 10),
        (Self::CutAfterCommit, 16),
        (Self::StallDatabase, 4),
        (Self::KillBroker, 2),
        (Self::WipeBroker, 1),
        (Self::DeleteQueue, 6),
        (Self::MemoryAlarm, 1),
        (Self::CutBroker, 11),
        (Self::StallBroker, 4),
    ];

    /// `count` faults of the first `kinds` kinds: each once, the rest by their shares, shuffled.
    pub(crate) fn deal(count: usize, kinds: usize, random: &mut Rng) -> Vec<Self> {
        let kinds = &Self::ALL[..kinds];
        let deck: Vec<Self> = kinds.iter().flat_map(|(fault, share)| vec![*fault; *share]).collect();
        let drawn = std::iter::repeat_with(|| deck[random.usize(..deck.len())]);
        let mut faults: Vec<Self> = kinds.iter().map(|(fault, _)| *fault).chain(drawn).take(count).collect();
        random.shuffle(&mut faults);
        faults
    }

    /// Returns once the cause is gone. The system is usually still recovering then.
    pub(crate) async fn strike(
        self,
        processes: &mut Processes,
        servers: Option<&Servers>,
        random: &mut Rng,
    ) -> Result<()> {
        // Now and then long enough for the server to take a frozen worker's locks away.
        let longest = if random.u8(0..12) == 0 { 9000 } else { 600 };
        let a_while = tokio::time::sleep(Duration::from_millis(random.u64(longest * 5 / 6..longest)));
        let worker = random.usize(..processes.workers.len());
        match self {
            Self::KillWorker => processes.kill(worker).await,
            Self::FreezeWorker => {
                processes.signal(worker, "STOP").await?;
                a_while.await;
                processes.signal(worker, "CONT").await
            }
            _ => servers.context("this fault needs servers")?.suffer(self, a_while, random.bool()).await,
        }
    }
}

/// RabbitMQ 3.10 may never elect a leader again for a queue that is only moments old when it is killed.
/// No client can mend that, so the workers get this long to declare their queues before a kill.
const QUEUE_INFANCY: Duration = Duration::from_secs(15);

/// The servers of one run, and the proxies through which the workers reach them.
pub(crate) struct Servers {
    pub(crate) database: Server,
    pub(crate) to_database: Proxy,
    pub(crate) to_broker: Proxy,
    broker: Server,
    pub(crate) admin: Books,
    queues_lost_at: Cell<Instant>,
}

impl Servers {
    pub(crate) async fn start() -> Result<Self> {
        let (database, broker) = block_in_place(|| (Server::postgres(), Server::rabbitmq()));
        let (to_database, to_broker) = (Proxy::to(&database.url).await, Proxy::to(&broker.url).await);
        let admin = Books::Postgres(sqlx::PgPool::connect(&database.url).await?);
        Ok(Self {
            database,
            to_database,
            to_broker,
            broker,
            admin,
            queues_lost_at: Cell::new(Instant::now()),
        })
    }

    async fn suffer(&self, fault: Fault, a_while: impl Future, heads: bool) -> Result<()> {
        let Self { database, broker, to_database, to_broker, admin, .. } = self;
        match fault {
            Fault::KillWorker | Fault::FreezeWorker => {}
            Fault::CrashDatabase => block_in_place(|| {
                database.kill();
                database.start();
            }),
            Fault::TerminateBackends => {
                let name = if heads { "bank" } else { "books" };
                let workers = format!(
                    "from pg_stat_activity where datname = '{name}' and application_name <> 'harness'"
                );
                admin
                    .execute(&format!(
                        "select pg_terminate_backend(pid) {workers} and backend_type = 'client backend'"
                    ))
                    .await?;
            }
            Fault::CutDatabase => to_database.cut(),
            Fault::CutBroker => to_broker.cut(),
            Fault::CutAfterCommit => to_database.cut_before_reply_to(b"COMMIT"),
            Fault::StallDatabase | Fault::StallBroker => {
                let proxy = if fault == Fault::StallBroker { to_broker } else { to_database };
                proxy.stall(true);
                a_while.await;
                if heads {
                    proxy.cut();
                }
                proxy.stall(false);
            }
            Fault::KillBroker | Fault::WipeBroker => {
                if fault == Fault::KillBroker {
                    tokio::time::sleep_until(self.queues_lost_at.get() + QUEUE_INFANCY).await;
                }
                block_in_place(|| {
                    broker.kill();
                    if fault == Fault::WipeBroker {
                        broker.wipe();
                    }
                    broker.start();
                });
            }
            Fault::DeleteQueue => {
                self.delete_queue(if heads { "eventstore.books" } else { "eventstore.bank" }).await?
            }
            Fault::MemoryAlarm => {
                block_in_place(|| broker.ctl(&["set_vm_memory_high_watermark", "0"]));
                a_while.await;
                block_in_place(|| broker.ctl(&["set_vm_memory_high_watermark", "0.4"]));
            }
        }
        if matches!(fault, Fault::WipeBroker | Fault::DeleteQueue) {
            self.queues_lost_at.set(Instant::now());
        }
        Ok(())
    }

    /// A queue that is still recovering from the last fault refuses at first.
    async fn delete_queue(&self, name: &str) -> Result<()> {
        let delete = async || {
            let connection = lapin::Connection::connect(&self.broker.url, Default::default()).await?;
            connection.create_channel().await?.queue_delete(name.into(), QueueDeleteOptions::default()).await
        };
        for _ in 0..50 {
            if tokio::time::timeout(Duration::from_secs(10), delete())
                .await
                .is_ok_and(|deleted| deleted.is_ok())
            {
                return Ok(());
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        Ok(delete().await.map(|_| ())?)
    }
}
