//! Lets one process's commands on a stream take turns, without each holding a connection while it waits.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::db::StreamKey;

type Queue = Arc<tokio::sync::Mutex<()>>;

#[derive(Default)]
pub(crate) struct Queues(Mutex<HashMap<StreamKey, Queue>>);

/// The last to leave a queue removes it, also if it is cancelled while it waits.
struct Place<'a> {
    queues: &'a Queues,
    stream: &'a StreamKey,
    queue: Option<Queue>,
}

impl Queues {
    fn all(&self) -> MutexGuard<'_, HashMap<StreamKey, Queue>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) async fn in_turn<T>(&self, stream: &StreamKey, work: impl Future<Output = T>) -> T {
        let queue = Some(Arc::clone(self.all().entry(stream.clone()).or_default()));
        let place = Place { queues: self, stream, queue };
        let _turn = match &place.queue {
            Some(queue) => Some(queue.lock().await),
            None => None,
        };
        work.await
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut all = self.queues.all();
        self.queue = None;
        if all.get(self.stream).is_some_and(|queue| Arc::strong_count(queue) == 1) {
            all.remove(self.stream);
        }
    }
}
