//! What can go wrong, and how often.

use fastrand::Rng;

/// The producer is the service `bank`, and the consumer is `books`.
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
    FailOverProducer,
    FailOverConsumer,
    BackUp,
    RestoreProducer,
    RestoreConsumer,
    KillQueueLeader,
}

impl Fault {
    /// How often it is drawn. What takes seconds, such as restarting the broker, is rarer.
    fn weight(self) -> usize {
        match self {
            Self::KillWorker => 22,
            Self::CutAfterCommit => 16,
            Self::TerminateBackends | Self::BackUp => 12,
            Self::CutBroker => 11,
            Self::CutDatabase => 10,
            Self::FreezeWorker | Self::FailOverProducer | Self::RestoreProducer | Self::KillQueueLeader => 8,
            Self::DeleteQueue => 6,
            Self::StallDatabase | Self::StallBroker | Self::FailOverConsumer | Self::RestoreConsumer => 4,
            Self::CrashDatabase => 3,
            Self::KillBroker => 2,
            Self::WipeBroker | Self::MemoryAlarm => 1,
        }
    }

    /// `count` faults: first each of `kinds` as far as they go, the rest by their weights, shuffled.
    pub(crate) fn deal(count: usize, kinds: &[Self], random: &mut Rng) -> Vec<Self> {
        let deck: Vec<Self> = kinds.iter().flat_map(|fault| vec![*fault; fault.weight()]).collect();
        let drawn = std::iter::repeat_with(|| deck[random.usize(..deck.len())]);
        let mut faults: Vec<Self> = kinds.iter().copied().chain(drawn).take(count).collect();
        random.shuffle(&mut faults);
        faults
    }
}
