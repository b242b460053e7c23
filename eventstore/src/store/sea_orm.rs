//! The store's writes, in a SeaORM transaction.

use std::fmt;

use sea_orm::DatabaseTransaction;

use super::EventStore;
use crate::db::{Backend, Bridge, Caller, StreamKey};
use crate::runtime::Core;
use crate::{AnyEvent, Append, Appended, EventSet, Result, Schedule, erase, timers};

/// Appends, schedules and erases as part of a SeaORM transaction. See [`EventStore::in_sea_orm`].
#[derive(Clone, Copy)]
pub struct InSeaOrm<'a> {
    core: &'a Core,
    transaction: &'a DatabaseTransaction,
}

impl<DB: Backend> EventStore<DB> {
    /// The store's writes as part of `transaction`, which must be on the store's database.
    pub fn in_sea_orm<'a>(&'a self, transaction: &'a DatabaseTransaction) -> InSeaOrm<'a> {
        InSeaOrm { core: self.core(), transaction }
    }
}

impl<'a> InSeaOrm<'a> {
    fn caller(self) -> Caller<'a> {
        Caller::SeaOrm(Bridge::new(self.transaction, self.core.db.name))
    }

    /// As [`EventStore::append`].
    pub fn append<E: EventSet>(self, stream_id: &str, event: &E) -> Append<'a, Appended> {
        Append::one(self.core, Some(self.caller()), stream_id, event)
    }

    /// As [`EventStore::append_all`].
    pub fn append_all(self, stream_id: &str, events: &[&dyn AnyEvent]) -> Append<'a, Vec<Appended>> {
        Append::many(self.core, self.caller(), stream_id, events)
    }

    /// As [`EventStore::append_slice`].
    pub fn append_slice<E: EventSet>(self, stream_id: &str, events: &[E]) -> Append<'a, Vec<Appended>> {
        Append::slice(self.core, self.caller(), stream_id, events)
    }

    /// As [`EventStore::schedule`].
    pub fn schedule<E: EventSet>(self, stream_id: &str, event: &E) -> Schedule<'a> {
        Schedule::new(self.core, self.caller(), stream_id, event)
    }

    /// As [`EventStore::cancel_scheduled`].
    pub async fn cancel_scheduled(self, stream_type: &str, stream_id: &str, key: &str) -> Result<bool> {
        let mut caller = self.caller();
        let (conn, helper) = caller.split();
        helper.beside(timers::cancel(conn, None, StreamKey::new(stream_type, stream_id), key)).await
    }

    /// As [`EventStore::erase`].
    pub async fn erase(self, subject: &str) -> Result<bool> {
        let mut caller = self.caller();
        let (conn, helper) = caller.split();
        helper.beside(erase::erase(self.core, conn, None, subject, None)).await
    }

    /// As [`EventStore::is_erased`].
    pub async fn is_erased(self, subject: &str) -> Result<bool> {
        let mut caller = self.caller();
        let (conn, helper) = caller.split();
        helper.beside(erase::is_erased(conn, None, subject)).await
    }

    /// As [`EventStore::readmit`].
    pub async fn readmit(self, subject: &str) -> Result<bool> {
        let mut caller = self.caller();
        let (conn, helper) = caller.split();
        helper.beside(erase::readmit(self.core, conn, None, subject)).await
    }
}

impl fmt::Debug for InSeaOrm<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("InSeaOrm").finish_non_exhaustive()
    }
}
