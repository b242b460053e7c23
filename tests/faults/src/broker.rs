//! RabbitMQ, as one node or as a cluster.

use std::time::Duration;

use anyhow::{Result, bail};
use eventstore_tests::{PATIENCE, Proxy, Server};
use lapin::options::QueueDeleteOptions;
use tokio::task::block_in_place;
use tokio::time::Instant;

pub const QUEUES: [&str; 2] = ["eventstore.books", "eventstore.bank"];

/// RabbitMQ 3.10 may never elect a leader again for a queue that is only moments old when it is killed.
/// No client can mend that, so the workers get this long to declare their queues before a kill.
const QUEUE_INFANCY: Duration = Duration::from_secs(15);

pub struct Broker {
    nodes: Vec<Server>,
    /// The workers' only way to each node.
    pub proxies: Vec<Proxy>,
    queues_lost_at: Instant,
}

impl Broker {
    pub async fn start(node_count: usize) -> Self {
        let mut nodes: Vec<Server> = vec![block_in_place(Server::rabbitmq)];
        while nodes.len() < node_count {
            nodes.push(block_in_place(|| nodes[0].further_node()));
        }
        let mut proxies: Vec<Proxy> = Vec::new();
        for node in &nodes {
            proxies.push(Proxy::to(&node.url).await);
        }
        Self { nodes, proxies, queues_lost_at: Instant::now() }
    }

    pub fn urls_for_workers(&self) -> String {
        self.proxies.iter().map(|proxy| proxy.url.as_str()).collect::<Vec<_>>().join(",")
    }

    pub async fn until_queues_are_mature(&self) {
        tokio::time::sleep_until(self.queues_lost_at + QUEUE_INFANCY).await;
    }

    pub fn kill(&self, node: usize) {
        block_in_place(|| self.nodes[node].kill());
    }

    pub fn restart(&self, node: usize) {
        block_in_place(|| self.nodes[node].start());
    }

    /// Deletes the data of a single node that was killed, and starts it again.
    pub fn restart_empty(&mut self) {
        block_in_place(|| self.nodes[0].wipe());
        self.restart(0);
        self.queues_lost_at = Instant::now();
    }

    pub fn set_memory_alarm(&self, is_on: bool) {
        block_in_place(|| {
            self.nodes[0].ctl(&["set_vm_memory_high_watermark", if is_on { "0" } else { "0.4" }])
        });
    }

    /// A queue that is still recovering from the last fault refuses at first.
    pub async fn delete_queue(&mut self, name: &str) -> Result<()> {
        let delete = async || {
            let connection = lapin::Connection::connect(&self.nodes[0].url, Default::default()).await?;
            connection.create_channel().await?.queue_delete(name.into(), QueueDeleteOptions::default()).await
        };
        let mut attempts: u32 = 1;
        loop {
            match tokio::time::timeout(Duration::from_secs(10), delete()).await {
                Ok(Ok(_)) => break,
                failure if attempts == 50 => bail!("cannot delete {name}: {failure:?}"),
                _ => attempts += 1,
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        self.queues_lost_at = Instant::now();
        Ok(())
    }

    /// Waits until every queue has a member on each node that is not `down`, and one of those leads
    /// `queue`. Gives that node.
    pub async fn leader_of(&self, queue: &str, down: Option<usize>) -> Result<usize> {
        let up: Vec<(usize, String)> = (0..self.nodes.len())
            .filter(|node| Some(*node) != down)
            .map(|node| (node, self.nodes[node].node_name()))
            .collect();
        let deadline: Instant = Instant::now() + PATIENCE;
        loop {
            let list = || {
                self.nodes[up[0].0].try_ctl(&["list_queues", "--timeout", "10", "name", "leader", "online"])
            };
            let listing: String = block_in_place(list).unwrap_or_else(|error| error);
            let leader = |queue: &str| -> Option<usize> {
                let row: &str =
                    listing.lines().find_map(|line| line.strip_prefix(queue)?.strip_prefix('\t'))?;
                let (leader, online) = row.split_once('\t')?;
                let is_whole: bool = up.iter().all(|(_, name)| online.contains(name));
                up.iter().find(|(_, name)| is_whole && leader.contains(name)).map(|(node, _)| *node)
            };
            match leader(queue) {
                Some(node) if QUEUES.iter().all(|queue| leader(queue).is_some()) => return Ok(node),
                _ if Instant::now() > deadline => bail!("the queues lack a leader or a member:\n{listing}"),
                _ => tokio::time::sleep(Duration::from_millis(200)).await,
            }
        }
    }
}
