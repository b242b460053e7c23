//! Tells `import` whether a stream already has an event that comes without a sequence.
//!
//! Event ids have no index, which every append would pay for. So each stream's ids are read once, and kept as hashes.

use std::collections::{BTreeMap, HashSet};
use std::hash::{BuildHasher, Hash, RandomState};

use crate::Result;
use crate::db::events::EventRow;
use crate::db::{Conn, StreamKey, event_ids};

/// The metadata that keeps the `source` of an event which became the store's own. An id is unique only within its source.
pub(super) const SOURCE: &str = "eventstore.source";
const PAGE: u32 = 1000;

#[derive(Default)]
pub(super) struct KnownIds {
    /// Two, since 64 bits could collide among many millions of events.
    hashers: [RandomState; 2],
    streams: HashSet<[u64; 2]>,
    events: HashSet<[u64; 2]>,
}

impl KnownIds {
    /// `unstored` are the events that have been accepted and are not in the database yet.
    pub(super) async fn has(
        &mut self,
        conn: &mut Conn,
        event: &EventRow,
        unstored: &[EventRow],
    ) -> Result<bool> {
        let stream = &event.stream;
        if self.streams.insert(self.hash(stream)) {
            self.read(conn, stream).await?;
            unstored.iter().filter(|other| other.stream == *stream).for_each(|other| self.add(other));
        }
        // An event that was appended, or imported by format 2, has no source to tell it apart by.
        let keys =
            [&event.metadata.0, &BTreeMap::new()].map(|metadata| self.key(stream, &event.event_id, metadata));
        Ok(keys.iter().any(|key| self.events.contains(key)))
    }

    /// For each event that is accepted. It costs no memory until its stream is asked about.
    pub(super) fn add(&mut self, event: &EventRow) {
        if self.streams.contains(&self.hash(&event.stream)) {
            self.events.insert(self.key(&event.stream, &event.event_id, &event.metadata.0));
        }
    }

    async fn read(&mut self, conn: &mut Conn, stream: &StreamKey) -> Result<()> {
        let mut after = Some(0);
        while let Some(sequence) = after {
            let page = event_ids::of_stream(conn, stream, sequence, PAGE).await?;
            after = page.last().filter(|_| page.len() == PAGE as usize).map(|last| last.sequence);
            for stored in page {
                self.events.insert(self.key(stream, &stored.event_id, &stored.metadata.0));
            }
        }
        Ok(())
    }

    fn key(&self, stream: &StreamKey, id: &str, metadata: &BTreeMap<String, String>) -> [u64; 2] {
        self.hash(&(stream, id, metadata.get(SOURCE)))
    }

    fn hash(&self, value: &impl Hash) -> [u64; 2] {
        self.hashers.each_ref().map(|hasher| hasher.hash_one(value))
    }
}
