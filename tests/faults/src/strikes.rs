//! Making each fault happen.

use std::time::Duration;

use anyhow::Result;
use eventstore_tests::Proxy;
use fastrand::Rng;
use tokio::time::sleep;

use crate::broker::{Broker, QUEUES};
use crate::database::{Database, Replica, Undone};
use crate::faults::Fault;
use crate::scenario::Scenario;
use crate::system::System;

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Producer,
    Consumer,
}

/// What chance has decided about one fault.
#[derive(Clone, Copy)]
struct Chance {
    side: Side,
    heads: bool,
    /// How long a freeze or a stall lasts.
    a_while: Duration,
    /// How far into a burst of work a server goes down.
    a_moment: Duration,
    /// Whether a database goes back only after the consumer has handled something that is undone by it.
    /// Otherwise it may go back again before the consumer has noticed the last time.
    waits_for_effect: bool,
}

impl System {
    /// Returns once the cause is gone. The system is usually still recovering then.
    pub async fn strike(&mut self, fault: Fault, is_first_of_kind: bool, random: &mut Rng) -> Result<()> {
        // Now and then long enough for the server to take a frozen worker's locks away.
        let longest: u64 = if random.u8(0..12) == 0 { 9000 } else { 600 };
        let chance = Chance {
            side: if random.bool() { Side::Producer } else { Side::Consumer },
            heads: random.bool(),
            a_while: Duration::from_millis(random.u64(longest * 5 / 6..longest)),
            a_moment: Duration::from_millis(random.u64(50..300)),
            waits_for_effect: random.bool() || is_first_of_kind,
        };
        let worker: usize = random.usize(..self.processes.workers.len());
        match fault {
            Fault::KillWorker => self.processes.kill(worker).await?,
            Fault::FreezeWorker => {
                self.processes.signal(worker, "STOP").await?;
                sleep(chance.a_while).await;
                self.processes.signal(worker, "CONT").await?;
            }
            Fault::CrashDatabase => self.database(chance.side)?.crash(),
            Fault::TerminateBackends => _ = self.database(chance.side)?.terminate_workers().await?,
            Fault::CutDatabase => self.database(chance.side)?.proxy.cut(),
            Fault::CutAfterCommit => self.database(chance.side)?.proxy.cut_before_reply_to(b"COMMIT"),
            Fault::StallDatabase => {
                stall(std::slice::from_ref(&self.database(chance.side)?.proxy), chance).await
            }
            Fault::CutBroker => self.broker()?.proxies.iter().for_each(Proxy::cut),
            Fault::StallBroker => stall(&self.broker()?.proxies, chance).await,
            Fault::KillBroker => {
                let broker: &Broker = self.broker()?;
                broker.until_queues_are_mature().await;
                broker.kill(0);
                broker.restart(0);
            }
            Fault::WipeBroker => {
                self.broker()?.kill(0);
                self.broker()?.restart_empty();
            }
            Fault::DeleteQueue => self.broker()?.delete_queue(QUEUES[usize::from(chance.heads)]).await?,
            Fault::MemoryAlarm => {
                self.broker()?.set_memory_alarm(true);
                sleep(chance.a_while).await;
                self.broker()?.set_memory_alarm(false);
            }
            Fault::FailOverProducer => self.fail_over(Side::Producer, chance).await?,
            Fault::FailOverConsumer => self.fail_over(Side::Consumer, chance).await?,
            Fault::BackUp => self.back_up().await?,
            Fault::RestoreProducer => self.restore(Side::Producer, chance).await?,
            Fault::RestoreConsumer => self.restore(Side::Consumer, chance).await?,
            Fault::KillQueueLeader => {
                // Mostly the consumer's queue, which carries the events.
                let queue: &str = QUEUES[usize::from(!chance.waits_for_effect && chance.heads)];
                self.kill_leader_of(queue, chance).await?;
            }
        }
        Ok(())
    }

    fn database(&mut self, side: Side) -> Result<&mut Database> {
        let servers = self.servers()?;
        Ok(if side == Side::Producer { &mut servers.producer } else { &mut servers.consumer })
    }

    fn broker(&mut self) -> Result<&mut Broker> {
        Ok(&mut self.servers()?.broker)
    }

    /// Afterwards events are at every stage between a writer and the consumer.
    async fn start_a_burst(&self, chance: Chance) -> Result<()> {
        self.allow(0, 1000).await?;
        sleep(chance.a_moment).await;
        Ok(())
    }

    pub async fn back_up(&mut self) -> Result<()> {
        self.database(Side::Producer)?.back_up().await?;
        self.database(Side::Consumer)?.back_up().await
    }

    async fn restore(&mut self, side: Side, chance: Chance) -> Result<()> {
        if chance.waits_for_effect {
            self.until_a_new_event_is_handled().await?;
        }
        self.start_a_burst(chance).await?;
        let undone: Undone = self.database(side)?.restore().await?;
        self.record(side, undone);
        Ok(())
    }

    async fn fail_over(&mut self, side: Side, chance: Chance) -> Result<()> {
        let is_synchronous: bool = self.scenario == Scenario::SynchronousFailover;
        let replica: Replica = self.database(side)?.add_replica(is_synchronous).await?;
        self.until("the replica streams", async |system| {
            system.database(side)?.has_streaming_replica(is_synchronous).await
        })
        .await?;
        if !is_synchronous {
            self.start_a_burst(chance).await?;
            replica.stream.stall(true);
        }
        if chance.waits_for_effect || is_synchronous {
            self.until_a_new_event_is_handled().await?;
        }
        self.start_a_burst(chance).await?;
        let undone: Undone = self.database(side)?.fail_over(replica).await?;
        self.record(side, undone);
        Ok(())
    }

    fn record(&mut self, side: Side, undone: Undone) {
        match side {
            Side::Producer => self.abandoned.push(undone.ledger),
            Side::Consumer => self.damage.undone_effects += undone.effects,
        }
    }

    /// The node stays down until an event has got through without it.
    async fn kill_leader_of(&mut self, queue: &str, chance: Chance) -> Result<()> {
        self.broker()?.until_queues_are_mature().await;
        let leader: usize = self.broker()?.leader_of(queue, None).await?;
        self.start_a_burst(chance).await?;
        self.broker()?.kill(leader);
        self.broker()?.leader_of(queue, Some(leader)).await?;
        self.until_a_new_event_is_handled().await?;
        self.damage.leader_changes += 1;
        self.broker()?.restart(leader);
        Ok(())
    }
}

async fn stall(proxies: &[Proxy], chance: Chance) {
    proxies.iter().for_each(|proxy| proxy.stall(true));
    sleep(chance.a_while).await;
    for proxy in proxies {
        if chance.heads {
            proxy.cut();
        }
        proxy.stall(false);
    }
}
