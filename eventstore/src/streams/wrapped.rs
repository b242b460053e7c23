//! Values that are stored as plain fields, and that an upcaster wraps in `Personal`.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::Recorded;
use crate::db::keys::{self, KeyRow, Lock, Subject};
use crate::db::{Conn, Schema};
use crate::normalize::wrapping::Wrapping;
use crate::personal::{key_id, watch};
use crate::runtime::Core;
use crate::vault::{Keyring, is_subject, subjects_in};

/// Whom the values are about that decoding one event makes.
#[derive(Clone, Debug, Default)]
pub(crate) struct Wrapped {
    /// The ids of the keys of those who are not erased. They need not have a key.
    pub(crate) shown: BTreeSet<String>,
    /// As the upcasters name them.
    pub(crate) erased: Arc<BTreeSet<String>>,
}

/// Each subject that decoding the event names, with the id of the key whose erasure counts for it.
fn subjects_of(event: &Recorded) -> Vec<(String, Subject)> {
    if !Wrapping::linked().may_wrap(event.name(), event.version()) {
        return Vec::new();
    }
    // Whoever decodes the event meets the same failure or panic, and reports it.
    let made = watch::subjects_made_by(|| drop(catch_unwind(AssertUnwindSafe(|| event.read_as_current()))));
    event.forget_too_new();
    // An encrypted value shows for certain which key the subject had.
    let stored = subjects_in(event.payload());
    let with_key = |subject: String| {
        let key = stored.iter().find(|key| key_id::subject_of(key) == subject).unwrap_or(&subject);
        let key = Subject::new(&event.stream().source, key);
        (subject, key)
    };
    made.into_iter().filter(|subject| is_subject(subject)).map(with_key).collect()
}

/// A timer's event was written when it was scheduled, which only its id shows.
fn written_at(event: &Recorded) -> i64 {
    let drawn_at = event.id().to_uuid().and_then(|id| id.get_timestamp()).map(|time| {
        let (seconds, nanos): (u64, u32) = time.to_unix();
        // The id has whole milliseconds.
        seconds.cast_signed().saturating_mul(1_000_000).saturating_add(i64::from(nanos / 1000) + 999)
    });
    drawn_at.unwrap_or(i64::MAX).min(event.row().recorded_at)
}

/// Tells each event which of its wrapped values are erased. It costs no query if `keyring` knows their subjects.
pub(super) async fn look_up(
    core: &Core,
    conn: &mut Conn,
    schema: Option<&Schema>,
    events: &mut [Recorded],
    (mut keyring, lock): (Keyring, Lock),
) -> sqlx::Result<()> {
    let all = events.iter().map(subjects_of).enumerate();
    let mut wrapping = Vec::from_iter(all.filter(|(_, subjects)| !subjects.is_empty()));
    let named =
        BTreeSet::from_iter(wrapping.iter().flat_map(|(_, subjects)| subjects).map(|(_, key)| key.clone()));
    let unfetched = Vec::from_iter(named.iter().filter(|key| !keyring.has(key)).cloned());
    keyring.extend(Keyring::fetch(core, conn, schema, &unfetched, lock).await?);
    let mut readmissions: BTreeMap<Subject, Vec<KeyRow>> = BTreeMap::new();
    for key in named.into_iter().filter(|key| keyring.is_erased(key) && key_id::parse(&key.id).1.is_none()) {
        let later: Vec<KeyRow> = keys::readmissions(conn, schema, &key).await?;
        readmissions.insert(key, later);
    }
    for (index, subjects) in &mut wrapping {
        let written_at: i64 = written_at(&events[*index]);
        let is_earlier =
            |row: &&KeyRow| key_id::parse(&row.subject.id).1.is_some_and(|time| time < written_at);
        for (_, key) in subjects {
            if let Some(row) = readmissions.get(key).and_then(|later| later.iter().rfind(is_earlier)) {
                *key = row.subject.clone();
            }
        }
    }
    let keys = BTreeSet::from_iter(wrapping.iter().flat_map(|(_, subjects)| subjects).map(|(_, key)| key));
    let unknown =
        |keyring: &Keyring| Vec::from_iter(keys.iter().copied().filter(|key| !keyring.has(key)).cloned());

    let readmitted =
        Vec::from_iter(unknown(&keyring).into_iter().filter(|key| key_id::parse(&key.id).1.is_some()));
    keyring.extend(Keyring::fetch(core, conn, schema, &readmitted, lock).await?);
    let keyless = unknown(&keyring);
    if lock != Lock::None && !keyless.is_empty() {
        keys::hold_off_erasures(conn).await?;
        keyring.extend(Keyring::fetch(core, conn, schema, &keyless, Lock::None).await?);
    }
    for (index, subjects) in &wrapping {
        let (erased, shown): (Vec<_>, Vec<_>) = subjects.iter().partition(|(_, key)| keyring.is_erased(key));
        events[*index] = events[*index].with_wrapped(Wrapped {
            shown: shown.into_iter().map(|(_, key)| key.id.clone()).collect(),
            erased: Arc::new(erased.into_iter().map(|(subject, _)| subject.clone()).collect()),
        });
    }
    Ok(())
}
