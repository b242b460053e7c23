//! Erasing a subject.

mod readmit;
mod wish;

pub(crate) use readmit::{is_erased, readmit};
pub(crate) use wish::Wish;

use crate::db::keys::{self, KeyRow, Subject};
use crate::db::{Conn, Purpose, Schema, StreamKey};
use crate::personal::erased::ERASURES;
use crate::runtime::Core;
use crate::streams::append::Sealed;
use crate::streams::write::{Options, write};
use crate::streams::{Recorded, limits};
use crate::{Error, Result, SubjectErased};

/// Erases one of this service's subjects, and tells subscribers and other services. Gives `false` if that had been done.
pub(crate) async fn erase(
    core: &Core,
    conn: &mut Conn,
    schema: Option<&Schema>,
    subject: &str,
    wish: Option<Wish<'_>>,
) -> Result<bool> {
    limits::check_id("subject", subject).map_err(Error::InvalidInput)?;
    if conn.has_transaction() {
        return erase_every_key(core, conn, schema, subject, wish).await;
    }
    let mut tx = conn.begin(Purpose::Request).await?;
    let is_new = erase_every_key(core, &mut *tx, schema, subject, wish).await?;
    tx.commit().await?;
    Ok(is_new)
}

async fn erase_every_key(
    core: &Core,
    conn: &mut Conn,
    schema: Option<&Schema>,
    subject: &str,
    wish: Option<Wish<'_>>,
) -> Result<bool> {
    let (mut is_new, cause): (bool, Option<&Recorded>) = (false, wish.and_then(|wish| wish.events.last()));
    for key in keys_of(conn, schema, Subject::new("", subject)).await? {
        if let Some(wish) = wish
            && wish.spares(conn, schema, &key).await?
        {
            continue;
        }
        is_new |= erase_and_tell(core, conn, schema, &key.id, cause).await?;
    }
    Ok(is_new)
}

/// The subject's first key, and those from readmissions that have not been destroyed.
pub(crate) async fn keys_of(
    conn: &mut Conn,
    schema: Option<&Schema>,
    subject: Subject,
) -> Result<Vec<Subject>> {
    let later = keys::readmissions(conn, schema, &subject).await?.into_iter();
    let live = later.filter_map(|KeyRow { subject, erased_at, .. }| erased_at.is_none().then_some(subject));
    Ok([subject].into_iter().chain(live).collect())
}

/// Destroys one of this service's keys, in a transaction.
pub(crate) async fn erase_and_tell(
    core: &Core,
    conn: &mut Conn,
    schema: Option<&Schema>,
    subject: &str,
    cause: Option<&Recorded>,
) -> Result<bool> {
    let (stream, is_new) =
        (StreamKey::new(ERASURES, subject), destroy(core, conn, schema, &Subject::new("", subject)).await?);
    // An old backup beside today's keys has the erasure and lacks its event, which its subscribers need.
    if is_new || crate::db::events::head(conn, schema, &stream).await?.last_sequence == 0 {
        let mut options = Options::default();
        options.schema = schema;
        cause.into_iter().for_each(|cause| options.metadata.set_cause(cause));
        let event = SubjectErased { subject: subject.to_owned() }.encode(&core.normalizer)?;
        write(core, conn, &stream, vec![event], options).await?;
    }
    Ok(is_new)
}

/// Destroys one key, and the shared one. Gives `false` if it had been erased before.
pub(crate) async fn destroy(
    core: &Core,
    conn: &mut Conn,
    schema: Option<&Schema>,
    subject: &Subject,
) -> Result<bool> {
    Ok(keys::destroy(conn, schema, subject, core.now()).await?)
}
