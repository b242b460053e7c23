//! Text that is encrypted under the keys of many subjects at once, so that it goes with any of them and with nobody else.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Keyring;
use super::cipher::{Key, Salt, new_salt};
use crate::db::keys::{Lock, Subject};
use crate::db::{Conn, Schema};
use crate::runtime::Core;
use crate::{Error, Result};

/// As it is stored.
#[derive(Serialize, Deserialize)]
pub(crate) struct JointlySealed {
    /// The ids of their keys, which have one source.
    subjects: BTreeSet<String>,
    salt: Salt,
    sealed: String,
}

impl JointlySealed {
    /// `None` if one of them is erased. There must be at least one, and those without a key get one.
    pub(crate) async fn seal(
        core: &Core,
        conn: &mut Conn,
        subjects: &BTreeSet<Subject>,
        context: &[&str],
        text: &str,
    ) -> Result<Option<Self>> {
        let keyring =
            Keyring::fetch_or_create(core, conn, None, Vec::from_iter(subjects.iter().cloned())).await?;
        let salt = new_salt()?;
        let Some(key) = joint_key(&keyring, subjects, &salt)? else { return Ok(None) };
        let subjects = subjects.iter().map(|subject| subject.id.clone()).collect();
        Ok(Some(Self { subjects, salt, sealed: key.seal(context, text.as_bytes())? }))
    }

    pub(crate) fn subjects(&self, source: &str) -> BTreeSet<Subject> {
        self.subjects.iter().map(|id| Subject::new(source, id)).collect()
    }

    /// `None` if one of them is erased, or this program cannot use their keys.
    pub(crate) async fn open(
        &self,
        core: &Core,
        conn: &mut Conn,
        (schema, source): (Option<&Schema>, &str),
        context: &[&str],
    ) -> Result<Option<String>> {
        let subjects = self.subjects(source);
        let keyring =
            Keyring::fetch(core, conn, schema, &Vec::from_iter(subjects.iter().cloned()), Lock::None).await?;
        let key = joint_key(&keyring, &subjects, &self.salt).ok().flatten();
        Ok(key.and_then(|key| String::from_utf8(key.open(context, &self.sealed)?).ok()))
    }
}

fn joint_key(keyring: &Keyring, subjects: &BTreeSet<Subject>, salt: &Salt) -> Result<Option<Key>> {
    let keys = subjects.iter().map(|subject| keyring.key(&subject.source, &subject.id));
    let keys: Option<Vec<&Key>> = keys.collect::<Result<_, _>>().map_err(Error::Storage)?;
    keys.filter(|keys| !keys.is_empty()).map(|keys| Key::joint(&keys, salt)).transpose()
}
