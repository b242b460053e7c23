//! Letting a subject that was erased have personal values again, under a new key.

use crate::db::keys::{self, Lock, Subject};
use crate::db::{Conn, Schema};
use crate::personal::key_id;
use crate::runtime::Core;
use crate::streams::limits;
use crate::vault::Keyring;
use crate::{Error, Result};

/// Whether a new value of this subject would be stored as erased.
pub(crate) async fn is_erased(conn: &mut Conn, schema: Option<&Schema>, subject: &str) -> Result<bool> {
    limits::check_id("subject", subject).map_err(Error::InvalidInput)?;
    let subject = Subject::new("", subject);
    let first = keys::fetch(conn, schema, std::slice::from_ref(&subject), Lock::None).await?;
    Ok(first.iter().any(|key| key.erased_at.is_some())
        && keys::readmissions(conn, schema, &subject).await?.iter().all(|key| key.erased_at.is_some()))
}

/// Gives `false` if the subject is not erased. Two calls that race make two keys, and an erasure destroys both.
pub(crate) async fn readmit(
    core: &Core,
    conn: &mut Conn,
    schema: Option<&Schema>,
    subject: &str,
) -> Result<bool> {
    if !is_erased(conn, schema, subject).await? {
        return Ok(false);
    }
    const LONGEST: usize = 255 - key_id::SUFFIX_BYTES;
    if subject.len() > LONGEST {
        return Err(Error::InvalidInput(format!(
            "a subject whose id has more than {LONGEST} bytes cannot be readmitted; give the person a new id"
        )));
    }
    let earlier = keys::readmissions(conn, schema, &Subject::new("", subject)).await?;
    let latest = earlier.iter().filter_map(|key| key_id::parse(&key.subject.id).1).max();
    // Not a count, which a restore would set back to an id that other services know as erased.
    let time = latest.map_or(core.now(), |latest| core.now().max(latest + 1));
    let key = Subject::new("", &key_id::of_readmission(subject, time));
    Keyring::fetch_or_create(core, conn, schema, vec![key]).await.map(|_| true)
}
