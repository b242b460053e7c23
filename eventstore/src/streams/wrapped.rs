//! Values that are stored as plain fields, and that an upcaster wraps in `Personal`.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::Recorded;
use crate::db::keys::{self, Lock, Subject};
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
    // Only an encrypted value shows that the event came after a readmission.
    let stored = subjects_in(event.payload());
    let with_key = |subject: String| {
        let key = stored.iter().find(|key| key_id::subject_of(key) == subject).unwrap_or(&subject);
        let key = Subject::new(&event.stream().source, key);
        (subject, key)
    };
    made.into_iter().filter(|subject| is_subject(subject)).map(with_key).collect()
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
    let wrapping = Vec::from_iter(all.filter(|(_, subjects)| !subjects.is_empty()));
    let keys = BTreeSet::from_iter(wrapping.iter().flat_map(|(_, subjects)| subjects).map(|(_, key)| key));
    let unknown =
        |keyring: &Keyring| Vec::from_iter(keys.iter().copied().filter(|key| !keyring.has(key)).cloned());

    keyring.extend(Keyring::fetch(core, conn, schema, &unknown(&keyring), lock).await?);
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
