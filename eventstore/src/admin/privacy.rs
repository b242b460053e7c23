//! Erasures, and the keys of personal data.

use std::time::SystemTime;

use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use serde::Serialize;

use super::Admin;
use crate::db::keys::{self, KeyRow, Subject};
use crate::db::{Conn, Purpose, remains};
use crate::runtime::clock::{from_micros, serialize_time};
use crate::streams::limits;
use crate::vault::wrapping::rewrap;
use crate::{Error, Result, erase};

const PAGE: u32 = 1000;

/// The record that a subject was erased.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Erasure {
    /// Who was erased, as the [id of their key](crate::Personal::key_id).
    pub subject: String,
    /// The service whose events it was in, or `None` for this one.
    pub source: Option<String>,
    /// When that happened in this database.
    #[serde(serialize_with = "serialize_time")]
    pub erased_at: SystemTime,
}

/// Which of a subject's keys an erasure destroys.
#[derive(Clone, Copy)]
pub(crate) enum Keys {
    All,
    /// Only the one with this very id.
    Named,
}

impl Admin {
    /// Erases a subject in a transaction of its own, as [`EventStore::erase`](crate::EventStore::erase) does.
    /// With a `source`, it erases this service's copies of what that one sent, and tells no one.
    pub async fn erase(&self, subject: &str, source: Option<&str>) -> Result<bool> {
        let mut conn = self.core.db.acquire().await?;
        let is_new = self.erase_quietly(&mut *conn, subject, source, Keys::All).await?;
        drop_old_pages(&mut *conn).await.map(|()| is_new)
    }

    /// Repeats one of the [`erasures`](Self::erasures), after a restore. Unlike [`erase`](Self::erase), it spares
    /// what was stored after the subject had been [readmitted](crate::EventStore::readmit).
    pub async fn reapply_erasure(&self, subject: &str, source: Option<&str>) -> Result<bool> {
        let mut conn = self.core.db.acquire().await?;
        let is_new = self.erase_quietly(&mut *conn, subject, source, Keys::Named).await?;
        drop_old_pages(&mut *conn).await.map(|()| is_new)
    }

    /// Without the clean-up that many erasures can share.
    pub(crate) async fn erase_quietly(
        &self,
        conn: &mut Conn,
        subject: &str,
        source: Option<&str>,
        keys: Keys,
    ) -> Result<bool> {
        limits::check_id("subject", subject)
            .and(source.map_or(Ok(()), |source| limits::check_id("source", source)))
            .map_err(Error::InvalidInput)?;
        let (mut tx, named) =
            (conn.begin(Purpose::Maintenance).await?, Subject::new(source.unwrap_or_default(), subject));
        let keys = match keys {
            Keys::All => erase::keys_of(&mut *tx, None, named).await?,
            Keys::Named => vec![named],
        };
        let mut is_new = false;
        for key in keys {
            is_new |= match source {
                None => erase::erase_and_tell(&self.core, &mut *tx, None, &key.id, None).await?,
                Some(_) => erase::destroy(&self.core, &mut *tx, None, &key).await?,
            };
        }
        self.core.key_counts.forget();
        self.finish(tx).await.map(|()| is_new)
    }

    /// Every erasure. Keep them apart from your backups, and give each to
    /// [`reapply_erasure`](Self::reapply_erasure) after a restore.
    pub fn erasures(&self) -> BoxStream<'_, Result<Erasure>> {
        let pages = stream::try_unfold(None, move |after: Option<Subject>| async move {
            let rows = keys::page(&mut *self.core.db.acquire().await?, after.as_ref(), true, PAGE).await?;
            Ok::<_, Error>(rows.last().map(|last| Some(last.subject.clone())).map(|last| (rows, last)))
        });
        let describe = |KeyRow { subject: Subject { source, id }, erased_at, .. }| {
            Ok(Erasure {
                subject: id,
                source: Some(source).filter(|source| !source.is_empty()),
                erased_at: from_micros(erased_at.unwrap_or_default()),
            })
        };
        pages.map_ok(move |rows| stream::iter(rows).map(describe)).try_flatten().boxed()
    }

    /// Puts every key under the first of the [master keys](crate::Builder::master_keys), and gives how many it changed.
    /// The others are then no longer needed. It can be stopped and run again.
    pub async fn rewrap_keys(&self) -> Result<u64> {
        let (mut conn, mut after, mut count) = (self.core.db.acquire().await?, None, 0);
        remains::overwrite_freed_space(&mut *conn).await?;
        loop {
            let mut changes = Vec::new();
            let rows = keys::page(&mut *conn, after.take().as_ref(), false, PAGE).await?;
            for KeyRow { subject, key, .. } in rows {
                let key = key.unwrap_or_default();
                changes.extend(rewrap(&self.core, &subject, &key)?.map(|next| (subject.clone(), key, next)));
                after = Some(subject);
            }
            if after.is_none() {
                self.core.key_counts.forget();
                return drop_old_pages(&mut *conn).await.map(|()| count);
            }
            count += keys::replace(&mut *conn, &changes).await?;
        }
    }
}

pub(crate) async fn drop_old_pages(conn: &mut Conn) -> Result<()> {
    if !remains::drop_old_pages(conn).await? {
        tracing::warn!(
            "a reader keeps the old pages in SQLite's write-ahead log; run `pragma wal_checkpoint(truncate)` later"
        );
    }
    Ok(())
}
