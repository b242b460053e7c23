//! The snapshots that are being saved in the background.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use tokio::task::{AbortHandle, JoinHandle};

use crate::db::StreamKey;

/// Beyond this, a snapshot is left to a later load.
const MOST_AT_ONCE: usize = 32;

type Task = (AbortHandle, Arc<AtomicBool>);

#[derive(Default)]
pub(crate) struct Saves {
    /// By stream and fingerprint, with whether each is only pausing.
    tasks: Mutex<HashMap<(StreamKey, i64), Task>>,
    /// They take one connection between them.
    turn: Arc<tokio::sync::Mutex<()>>,
}

pub(crate) struct Save {
    pub(crate) turn: Arc<tokio::sync::Mutex<()>>,
    is_pausing: Arc<AtomicBool>,
}

impl Saves {
    /// Starts the task that `make` gives, unless one for this key is at work. One that pauses is replaced.
    pub(crate) fn start<F: Future<Output = ()> + Send + 'static>(
        &self,
        key: (StreamKey, i64),
        make: impl FnOnce(Save) -> F,
    ) -> Option<JoinHandle<()>> {
        let tasks = || self.tasks.lock().unwrap_or_else(PoisonError::into_inner);
        {
            let mut tasks = tasks();
            let is_over = |other: &(StreamKey, i64), (task, is_pausing): &mut Task| {
                task.is_finished() || (*other == key && is_pausing.load(Ordering::Relaxed))
            };
            tasks.extract_if(is_over).for_each(|(_, (task, _))| task.abort());
            if tasks.len() >= MOST_AT_ONCE || tasks.contains_key(&key) {
                return None;
            }
        }
        let is_pausing = Arc::<AtomicBool>::default();
        let task =
            tokio::spawn(make(Save { turn: Arc::clone(&self.turn), is_pausing: Arc::clone(&is_pausing) }));
        tasks().insert(key, (task.abort_handle(), is_pausing));
        Some(task)
    }

    pub(crate) fn cancel(&self, stream: &StreamKey) {
        let mut tasks = self.tasks.lock().unwrap_or_else(PoisonError::into_inner);
        tasks.extract_if(|(other, _), _| other == stream).for_each(|(_, (task, _))| task.abort());
    }
}

impl Save {
    pub(crate) async fn pause(&self, time: std::time::Duration) {
        self.is_pausing.store(true, Ordering::Relaxed);
        tokio::time::sleep(time).await;
        self.is_pausing.store(false, Ordering::Relaxed);
    }
}
