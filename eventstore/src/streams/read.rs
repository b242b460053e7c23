//! Reading one stream, a page at a time.

use std::fmt;
use std::marker::PhantomData;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};

use super::handling::Handling;
use super::metadata::is_repeat;
use super::{Recorded, limits};
use crate::db::events::{self, Page};
use crate::db::{Backend, Conn, Schema, StreamKey};
use crate::runtime::Core;
use crate::{Error, Result};

pub(super) const PAGE: u32 = 1000;

/// A read of one stream. Await it for a `Vec`, or call [`stream`](Self::stream).
#[must_use = "nothing is read until this is awaited or streamed"]
pub struct Read<'a, DB> {
    pub(super) cursor: Cursor<'a>,
    database: PhantomData<fn() -> DB>,
}

pub(super) struct Cursor<'a> {
    pub(super) conn: Option<&'a mut Conn>,
    pub(super) place: Place<'a>,
}

/// Where in which stream a read is.
pub(crate) struct Place<'a> {
    pub(super) core: &'a Core,
    pub(super) stream: StreamKey,
    pub(crate) after: i64,
    pub(super) schema: Option<&'a Schema>,
    namesake: Option<Namesake>,
    /// Whether the events may lack their positions, times and metadata.
    pub(super) is_for_fold: bool,
}

/// The imported stream of the same type and id, which a handler of an imported event may mean.
struct Namesake {
    source: String,
    /// Whether the event is in that very stream.
    is_being_handled: bool,
    /// Whether the same call also has events of that type and id from elsewhere.
    has_rivals: bool,
}

impl Namesake {
    /// For a call that asks for the stream `local`.
    fn of(local: &StreamKey, handling: Handling<'_>) -> Option<Self> {
        let events: &[Recorded] = handling.last_events_of(&local.stream_id);
        let is_same = |stream: &&StreamKey| {
            stream.stream_type == local.stream_type && stream.stream_id == local.stream_id
        };
        let same: Vec<Option<&str>> =
            events.iter().map(Recorded::stream).filter(is_same).map(StreamKey::source).collect();
        let source = if same.is_empty() {
            handling.events.last()?.stream().source()
        } else {
            same.iter().find_map(|source| *source)
        };
        let (is_being_handled, has_rivals) = (!same.is_empty(), same.iter().any(|other| *other != source));
        Some(Self { source: source?.to_owned(), is_being_handled, has_rivals })
    }

    /// The stream that is meant, given the name of the `local` one.
    async fn resolve(self, conn: &mut Conn, schema: Option<&Schema>, local: &StreamKey) -> Result<StreamKey> {
        let imported = local.clone().imported_from(&self.source);
        let is_clear =
            match (self.is_being_handled, events::head(conn, schema, local).await?.last_sequence > 0) {
                (true, false) if !self.has_rivals => return Ok(imported),
                (true, _) => false,
                (false, has_local) => {
                    has_local || events::head(conn, schema, &imported).await?.last_sequence == 0
                }
            };
        is_clear.then(|| local.clone()).ok_or_else(|| {
            Error::InvalidInput(format!(
                "this could mean the stream {imported}, or this service's own {local}; add `.imported_from({:?})` or `.local()` to the load",
                self.source
            ))
        })
    }
}

impl<'a, DB> Read<'a, DB> {
    pub(crate) fn new(core: &'a Core, stream: StreamKey) -> Self {
        Self { cursor: Cursor { conn: None, place: Place::new(core, None, stream) }, database: PhantomData }
    }

    /// A handler may have set a search path of its own.
    pub(crate) fn for_handler(mut self, handling: Handling<'_>) -> Self {
        let namesake = Namesake::of(&self.cursor.place.stream, handling);
        (self.cursor.place.schema, self.cursor.place.namesake) =
            (self.cursor.place.core.found_in.get(), namesake);
        self
    }

    /// Leaves out the events up to and including `sequence`.
    pub fn after(mut self, sequence: i64) -> Self {
        self.cursor.place.after = sequence.max(0);
        self
    }

    /// Reads the stream of this type and id that was imported from `service`.
    pub fn imported_from(mut self, service: impl Into<String>) -> Self {
        (self.cursor.place.stream.source, self.cursor.place.namesake) = (service.into(), None);
        self
    }

    /// The events one by one, in flat memory. No connection is held between pages.
    pub fn stream(self) -> BoxStream<'a, Result<Recorded>> {
        without_repeats(self.cursor.stream())
    }
}

impl<'a, DB: Backend> Read<'a, DB> {
    /// Reads through the caller's transaction, and so sees what that has appended.
    pub fn within(mut self, transaction: &'a mut DB::Connection) -> Self {
        self.cursor.conn = Some(DB::erase(transaction));
        self
    }
}

/// For the command line, which has no database type to name.
#[cfg(feature = "cli")]
pub(crate) fn read_stream(core: &Core, stream: StreamKey, after: i64) -> BoxStream<'_, Result<Recorded>> {
    Cursor { conn: None, place: Place { after, ..Place::new(core, None, stream) } }.stream()
}

impl<'a> Cursor<'a> {
    fn stream(self) -> BoxStream<'a, Result<Recorded>> {
        flatten(stream::try_unfold(Some(self), |cursor| async move {
            let Some(mut cursor) = cursor else { return Ok(None) };
            let (events, more) = match &mut cursor.conn {
                Some(conn) => cursor.place.next_page(&mut **conn).await?,
                None => cursor.place.next_page(&mut *cursor.place.core.db.acquire().await?).await?,
            };
            Ok(Some((events, more.then_some(cursor))))
        }))
    }
}

impl<'a> Place<'a> {
    pub(crate) fn new(core: &'a Core, schema: Option<&'a Schema>, stream: StreamKey) -> Self {
        Self { core, stream, after: 0, schema, namesake: None, is_for_fold: false }
    }

    /// Checks the stream's name, and settles which stream it means.
    pub(super) async fn resolve(&mut self, conn: &mut Conn) -> Result<()> {
        let stream = &self.stream;
        limits::check_stream_id(stream.stream_id(), stream.source().is_some() || self.namesake.is_some())
            .and_then(|()| limits::check_id("stream type", stream.stream_type()))
            .and_then(|()| stream.source().map_or(Ok(()), |source| limits::check_id("service name", source)))
            .map_err(Error::InvalidInput)?;
        if let Some(namesake) = self.namesake.take() {
            self.stream = namesake.resolve(conn, self.schema, &self.stream).await?;
        }
        Ok(())
    }

    /// Also gives whether there may be more.
    pub(crate) async fn next_page(&mut self, conn: &mut Conn) -> Result<(Vec<Recorded>, bool)> {
        self.resolve(conn).await?;
        let Self { core, stream, after, schema, is_for_fold, .. } = self;
        let page = if *is_for_fold {
            let (page, has_large) = events::read_for_fold(conn, *schema, stream, *after).await?;
            *is_for_fold = !has_large;
            page
        } else {
            events::read(conn, *schema, stream, *after, i64::MAX, PAGE).await?
        };
        if page.rows.first().is_none_or(|(first, ())| first.sequence - 1 != *after) {
            let pruned = events::head(conn, *schema, stream).await?.pruned_sequence;
            if pruned > *after {
                return Err(Error::Pruned(format!(
                    "stream {stream} was pruned up to sequence {pruned}, so it can only be read after that: `.after({pruned})`"
                )));
            }
        }
        *after = page.rows.last().map_or(*after, |(last, ())| last.sequence);
        let more = page.more;
        Ok((recorded(core, conn, *schema, page).await?, more))
    }
}

impl<'a, DB: Backend> IntoFuture for Read<'a, DB> {
    type Output = Result<Vec<Recorded>>;
    type IntoFuture = BoxFuture<'a, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(self.stream().try_collect())
    }
}

pub(crate) async fn recorded(
    core: &Core,
    conn: &mut Conn,
    schema: Option<&Schema>,
    page: Page<()>,
) -> sqlx::Result<Vec<Recorded>> {
    Recorded::open_all(core, conn, schema, page.rows.into_iter().map(|(row, ())| row).collect(), false).await
}

pub(super) fn without_repeats(events: BoxStream<'_, Result<Recorded>>) -> BoxStream<'_, Result<Recorded>> {
    events.try_filter(|event| std::future::ready(!is_repeat(event.row()))).boxed()
}

pub(super) fn flatten<'a>(
    pages: impl futures_util::Stream<Item = Result<Vec<Recorded>>> + Send + 'a,
) -> BoxStream<'a, Result<Recorded>> {
    pages.map_ok(|events| stream::iter(events).map(Ok)).try_flatten().boxed()
}

impl<DB> fmt::Debug for Read<'_, DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Read").field("stream", &self.cursor.place.stream).finish_non_exhaustive()
    }
}
