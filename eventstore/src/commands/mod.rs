//! Commands: load, decide, append and commit in one call.

mod error;
mod repeat;
mod run;

use std::fmt;
use std::marker::PhantomData;

pub use error::CommandError;
use futures_util::future::BoxFuture;
use run::Command;
use tracing::Instrument;

use crate::db::{Backend, Conn, StreamKey};
use crate::registry::EventSet;
use crate::runtime::Core;
use crate::streams::append::{Encoded, Sealed};
use crate::streams::handling::Handling;
use crate::streams::idempotency::Idempotency;
use crate::streams::load::LoadNotes;
use crate::streams::write::Options;
use crate::streams::{Appended, Recorded};
use crate::{Aggregate, Result};

/// Encoded, so that the events need not be `Send`.
type Decide<'a, A, E> = Box<dyn FnMut(&A) -> Result<Result<Vec<Encoded>>, E> + Send + 'a>;

/// A command that has not run yet. Await it.
#[must_use = "nothing is executed until this is awaited"]
pub struct Execute<'a, DB, A, E> {
    command: Command<'a, A, E>,
    conn: Option<&'a mut Conn>,
    database: PhantomData<fn() -> DB>,
}

impl<'a, DB, A: Aggregate, E> Execute<'a, DB, A, E> {
    pub(crate) fn new<G: EventSet>(
        core: &'a Core,
        stream_id: &str,
        mut decide: impl FnMut(&A) -> Result<Vec<G>, E> + Send + 'a,
    ) -> Self {
        let decide =
            move |state: &A| Ok(decide(state)?.iter().map(|event| event.encode(&core.normalizer)).collect());
        let command = Command {
            core,
            stream: StreamKey::new(A::STREAM, stream_id),
            decide: Box::new(decide),
            options: Options::default(),
            idempotency: Idempotency::default(),
            decided_at: 0,
            notes: None,
        };
        Self { command, conn: None, database: PhantomData }
    }

    /// A handler waits for an upgrade when it meets newer data.
    pub(crate) fn for_handler(mut self, handling: Handling<'a>, notes: &'a LoadNotes) -> Self {
        self.command.options.set_handler(self.command.core, handling);
        self.command.notes = Some(notes);
        self
    }

    /// Makes a repeat harmless: if this stream has had a command with this key, the result is that one's, and
    /// nothing is decided or appended. A command that was refused leaves its key unused.
    ///
    /// Only a [fingerprint](Self::fingerprint) can tell one command from another under the same key.
    /// In a handler, the id of the handled event is a key of that handler alone.
    pub fn idempotency_key(mut self, key: impl Into<String>) -> Self {
        self.command.idempotency.key = Some(key.into());
        self
    }

    /// Says what the request was, such as by its path and body. If the [idempotency key](Self::idempotency_key) was used
    /// with another fingerprint, the result is [`Error::InvalidInput`](crate::Error::InvalidInput). Only a 64-bit hash is stored.
    pub fn fingerprint(mut self, request: impl AsRef<[u8]>) -> Self {
        self.command.idempotency.set_fingerprint(request.as_ref());
        self
    }

    /// Adds a metadata entry to the events, replacing one with the same key.
    pub fn metadata(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.command.options.metadata.insert(key, value);
        self
    }

    /// Sets the events' causation and correlation ids from the event that led to them.
    pub fn caused_by(mut self, cause: &Recorded) -> Self {
        self.command.options.set_cause(cause);
        self
    }
}

impl<'a, DB: Backend, A, E> Execute<'a, DB, A, E> {
    /// Runs as part of the caller's transaction, and does not commit. The stream stays locked until that ends.
    pub fn within(self, transaction: &'a mut DB::Connection) -> Self {
        Self { conn: Some(DB::erase(transaction)), ..self }
    }
}

impl<'a, DB, A: Aggregate + Send + 'a, E: Send + 'a> IntoFuture for Execute<'a, DB, A, E> {
    type Output = Result<Vec<Appended>, CommandError<E>>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        let Self { command, conn, .. } = self;
        let span = tracing::info_span!("eventstore.execute", stream_id = ?crate::text::shorten(command.stream.stream_id(), 255));
        Box::pin(command.run(conn).instrument(span))
    }
}

impl<DB, A, E> fmt::Debug for Execute<'_, DB, A, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Execute").field("stream", &self.command.stream).finish_non_exhaustive()
    }
}
