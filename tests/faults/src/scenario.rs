//! The kinds of run.

use crate::faults::Fault::{self, *};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Scenario {
    /// The ordinary faults, on PostgreSQL and RabbitMQ.
    Crashes,
    /// One file and no servers.
    Sqlite,
    SynchronousFailover,
    LaggingFailover,
    Restore,
    /// Three nodes of RabbitMQ.
    Cluster,
    /// Workers of format 1 beside today's.
    Releases,
}

const OF_WORKERS: &[Fault] = &[KillWorker, FreezeWorker];
const OF_SERVERS: &[Fault] = &[
    CutAfterCommit,
    CutBroker,
    TerminateBackends,
    CutDatabase,
    DeleteQueue,
    StallDatabase,
    StallBroker,
    CrashDatabase,
];
const OF_A_SINGLE_BROKER: &[Fault] = &[MemoryAlarm, WipeBroker, KillBroker];

impl Scenario {
    /// With their names on the command line.
    pub const ALL: [(&str, Self); 7] = [
        ("crashes", Self::Crashes),
        ("sqlite", Self::Sqlite),
        ("synchronous-failover", Self::SynchronousFailover),
        ("lagging-failover", Self::LaggingFailover),
        ("restore", Self::Restore),
        ("cluster", Self::Cluster),
        ("releases", Self::Releases),
    ];

    /// Its own come first and the slow ones last, since a short run has only the first few.
    pub fn faults(self) -> Vec<Fault> {
        let own: &[Fault] = match self {
            Self::Sqlite => return OF_WORKERS.to_vec(),
            Self::Cluster => return [&[KillQueueLeader], OF_WORKERS, OF_SERVERS].concat(),
            Self::Crashes | Self::Releases => &[],
            Self::SynchronousFailover | Self::LaggingFailover => &[FailOverProducer, FailOverConsumer],
            Self::Restore => &[RestoreProducer, RestoreConsumer, BackUp],
        };
        [own, OF_WORKERS, OF_SERVERS, OF_A_SINGLE_BROKER].concat()
    }

    /// Whether a database loses commits that it has acknowledged.
    pub fn goes_back_in_time(self) -> bool {
        matches!(self, Self::LaggingFailover | Self::Restore)
    }
}
