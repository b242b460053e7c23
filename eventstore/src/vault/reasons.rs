//! A handler's error may quote what the handler saw, so it is stored under the keys of those subjects.

use std::collections::BTreeSet;

use serde_json::Value;

use super::shared::Closed;
use super::{Keyring, shared, subjects_in};
use crate::db::Conn;
use crate::db::keys::{Lock, Subject};
use crate::personal::envelope::{Content, MARKER};
use crate::runtime::Core;
use crate::{Error, Result};

/// What follows this in a stored reason is encrypted. A program of format 1 shows it as it is.
const ENCRYPTED: &str = "(encrypted, since it may quote personal data) ";
const GONE: &str = "(the error's text may have quoted personal data, and has been erased)";
const UNREADABLE: &str = "(the error's text is encrypted, and this program lacks its key)";
pub(crate) const HIDDEN: &str = "(the error's text may quote personal data; --personal shows it)";
/// An error about more subjects than this gets the shared key.
const MOST_SUBJECTS: usize = 4;

/// What a call has seen.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Exposure {
    pub(crate) subjects: Vec<Subject>,
    /// What it has seen beside its one event.
    pub(crate) more: Option<Seen>,
}

/// Personal data that may be anyone's.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Seen {
    /// As far as they are known.
    pub(crate) subjects: BTreeSet<Subject>,
    /// Of the shared key when a snapshot was read, since that does not name its subjects.
    pub(crate) generation: Option<i64>,
}

impl Exposure {
    pub(crate) fn is_none(&self) -> bool {
        self.subjects.is_empty() && self.more.is_none()
    }

    /// The reason as it may be stored. `self.subjects` have one source.
    pub(crate) async fn seal(&self, core: &Core, conn: &mut Conn, reason: &str) -> Result<String> {
        if self.is_none() {
            return Ok(reason.to_owned());
        }
        let Seen { subjects: mut all, generation } = self.more.clone().unwrap_or_default();
        all.extend(self.subjects.iter().cloned());
        let all = Vec::from_iter(all);
        // The keys are held, so that no erasure can come between this and the commit.
        let keyring = Keyring::fetch(core, conn, None, &all, Lock::Brief).await?;
        if all.iter().any(|subject| keyring.is_erased(subject)) {
            return Ok(GONE.to_owned());
        }
        // A subject whose values only an upcaster has made may have no key.
        let have_keys = all.iter().all(|subject| keyring.has(subject));
        let sealed = match &self.subjects[..] {
            [first, ..] if self.more.is_none() && all.len() <= MOST_SUBJECTS && have_keys => {
                let wrap = |value: String, subject: &Subject| {
                    format!("{{{}}}", Content::Clear(&value).write(&subject.id))
                };
                keyring.seal(&first.source, &all.iter().fold(Value::from(reason).to_string(), wrap)).map(Some)
            }
            _ => shared::seal(core, conn, generation, "reason", reason).await,
        };
        match sealed {
            Ok(sealed) => Ok(sealed.map_or(GONE.to_owned(), |sealed| format!("{ENCRYPTED}{sealed}"))),
            Err(Error::Storage(cause)) => {
                Ok(format!("(the error's text could not be encrypted, and was not stored: {cause})"))
            }
            Err(error) => Err(error),
        }
    }
}

/// A stored reason about a stream from `source`, for people. Unless it `reveals`, an encrypted one stays hidden.
pub(crate) async fn open(
    core: &Core,
    conn: &mut Conn,
    source: &str,
    stored: String,
    reveals: bool,
) -> Result<String> {
    let Some((plain, sealed)) = stored.split_once(ENCRYPTED) else { return Ok(stored) };
    let text = if shared::is_sealed(sealed) {
        shared::fetch_and_open(core, conn, "reason", sealed).await?.map_err(|closed| match closed {
            Closed::Erased => GONE,
            Closed::NoKey => UNREADABLE,
        })
    } else {
        let subjects = Vec::from_iter(subjects_in(sealed).iter().map(|id| Subject::new(source, id)));
        let opened = Keyring::fetch(core, conn, None, &subjects, Lock::None).await?.open(source, sealed);
        opened.ok().and_then(|text| serde_json::from_str(&text).ok()).ok_or(UNREADABLE).and_then(
            |json: Value| {
                let innermost =
                    std::iter::successors(Some(&json), |json| json.get(MARKER)?.get("value")).last();
                innermost.and_then(Value::as_str).map(str::to_owned).ok_or(GONE)
            },
        )
    };
    Ok(format!(
        "{plain}{}",
        text.as_deref().map_or_else(|note| *note, |text| if reveals { text } else { HIDDEN })
    ))
}

/// A stored reason, for a log.
pub(crate) fn public(stored: &str) -> &str {
    stored.find(ENCRYPTED).map_or(stored, |start| stored[..start + ENCRYPTED.len()].trim_end())
}
