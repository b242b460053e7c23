//! The schema guard as a test against a committed file.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::compare::breaks;
use super::guard::{self, Finding, Record, Records};
use super::{details, refined};
use crate::normalize::constraints::refuse_misplaced;
use crate::normalize::json_text::without_bom;
use crate::registry::{Kind, Registry};
use crate::text::{LINK_HINT, bullets};
use crate::{Error, Result};

const UPDATE_VARIABLE: &str = "EVENTSTORE_UPDATE_SCHEMAS";
const ACCEPT_VARIABLE: &str = "EVENTSTORE_ACCEPT_SCHEMAS";
const FORMAT: u32 = 1;

/// Fails the test if data of a shape in the lock file at `path` may no longer read.
///
/// With `EVENTSTORE_UPDATE_SCHEMAS=1` in the environment, it creates the file or records harmless
/// changes. `EVENTSTORE_ACCEPT_SCHEMAS` takes the tokens of harmful ones, separated by commas.
///
/// # Panics
///
/// With the changes and their remedies. [`SchemaLock`] returns them instead.
#[track_caller]
pub fn assert_schemas_locked(path: impl AsRef<Path>) {
    let accepted = std::env::var(ACCEPT_VARIABLE).unwrap_or_default();
    let update = std::env::var_os(UPDATE_VARIABLE).is_some_and(|value| !value.is_empty() && value != "0");
    let lock = accepted.split(',').map(str::trim).fold(SchemaLock::new(path), SchemaLock::accept);
    let outcome = if update || !accepted.is_empty() { lock.update() } else { lock.check() };
    if let Err(error) = outcome {
        panic!("{error}");
    }
}

/// A file of the shapes that every event and value has had.
#[derive(Debug)]
#[must_use]
pub struct SchemaLock {
    path: PathBuf,
    accepted: BTreeSet<String>,
}

/// By name and version, each shape that it has had, oldest first.
type Shapes = BTreeMap<String, BTreeMap<u32, Vec<Value>>>;

type Aliases = BTreeMap<String, BTreeSet<String>>;

#[derive(Default)]
struct Locked {
    records: Vec<Record>,
    aliases: Aliases,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct LockFile {
    format: u32,
    events: Shapes,
    values: Shapes,
    /// By `event` or `value`. Data may be stored under these, also if the file is older than the rename and has no shape for them.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    aliases: Aliases,
    /// For people: the fields that the guard cannot see into, each with the remedy.
    #[serde(skip_deserializing, skip_serializing_if = "BTreeMap::is_empty")]
    unseen: BTreeMap<String, &'static str>,
}

impl SchemaLock {
    /// The lock file at `path`.
    pub fn new(path: impl AsRef<Path>) -> Self {
        Self { path: path.as_ref().to_owned(), accepted: BTreeSet::new() }
    }

    /// Lets one harmful change through, by the token that the error gave for it.
    pub fn accept(mut self, token: &str) -> Self {
        self.accepted.insert(token.to_owned());
        self
    }

    /// Fails on a harmful change, and on a version that the file does not have yet.
    pub fn check(&self) -> Result<()> {
        let Some(locked) = self.read()? else {
            return Err(self.error(&format!("does not exist; create it by running with {UPDATE_VARIABLE}=1")));
        };
        let (_, unlocked) = self.review(locked)?;
        if unlocked.is_empty() {
            return Ok(());
        }
        Err(self.error(&format!(
            "does not have these yet; add them by running with {UPDATE_VARIABLE}=1:{}",
            bullets(&unlocked)
        )))
    }

    /// Records the linked shapes. A harmful change that was not accepted fails, and writes nothing.
    pub fn update(&self) -> Result<()> {
        let (records, _) = self.review(self.read()?.unwrap_or_default())?;
        let registry = Registry::linked()?;
        let mut file = LockFile {
            format: FORMAT,
            aliases: aliases(registry),
            unseen: details::unseen(registry),
            ..LockFile::default()
        };
        for Record { kind, name, version, shape } in records {
            let shapes = if kind == Kind::Event { &mut file.events } else { &mut file.values };
            shapes.entry(name).or_default().entry(version).or_default().push(shape);
        }
        let mut draft = self.path.clone().into_os_string();
        draft.push(".new");
        serde_json::to_string_pretty(&file)
            .map_err(std::io::Error::from)
            .and_then(|text| std::fs::write(&draft, text + "\n"))
            .and_then(|()| std::fs::rename(&draft, &self.path))
            .map_err(|error| self.error(&format!("cannot be written: {error}")))
    }

    /// The records as they should now be, and the versions that had none.
    fn review(&self, Locked { mut records, aliases }: Locked) -> Result<(Vec<Record>, Vec<String>)> {
        let registry = Registry::linked()?;
        refuse_misplaced(registry)?;
        let mut findings = removed(registry, &records);
        findings.extend(forgotten(registry, &aliases, &records));
        let mut linked = Vec::new();
        for family in registry.families().iter().filter(|family| !family.current.is_retired) {
            let own: Records<'_> =
                records.iter().enumerate().filter(|(_, record)| record.belongs_to(family)).collect();
            findings.extend(guard::stranded(family, &own));
            for entry in family.types.values() {
                let now = Record::of(entry);
                findings.extend(guard::changed(registry, family, entry, &now.shape, &own));
                linked.push((family, now));
            }
        }

        let (accepted, refused): (Vec<Finding>, Vec<Finding>) =
            findings.into_iter().partition(|finding| self.accepted.contains(&finding.token));
        if !refused.is_empty() {
            let explain =
                |finding: &Finding| finding.explain(|token| format!("run with {ACCEPT_VARIABLE}={token}"));
            return Err(Error::SchemaChanged { problems: refused.iter().map(explain).collect() });
        }
        let dropped: BTreeSet<usize> = accepted.into_iter().flat_map(|finding| finding.records).collect();
        let mut keys = 0..;
        records.retain(|_| keys.next().is_some_and(|key| !dropped.contains(&key)));

        let mut unlocked = Vec::new();
        for (family, now) in linked {
            let same_version = |record: &&Record| record.belongs_to(family) && record.version == now.version;
            let known: Vec<&Record> = records.iter().filter(same_version).collect();
            if known.is_empty() {
                unlocked.push(format!("{} `{}` version {}", now.kind.as_str(), now.name, now.version));
            }
            if !known.iter().any(|record| says_the_same(registry, record, &now)) {
                records.push(now);
            }
        }
        Ok((records, unlocked))
    }

    fn read(&self) -> Result<Option<Locked>> {
        let text = match std::fs::read_to_string(&self.path) {
            Ok(text) => text,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(self.error(&format!("cannot be read as UTF-8 text: {error}"))),
        };
        let file: LockFile = serde_json::from_str(without_bom(&text))
            .map_err(|error| self.error(&format!("is damaged ({error}); restore it from version control")))?;
        if file.format != FORMAT {
            return Err(self.error(&format!(
                "has format {}, not {FORMAT}; upgrade eventstore, or restore the file",
                file.format
            )));
        }
        let mut records = Vec::new();
        for (kind, shapes) in [(Kind::Event, file.events), (Kind::Value, file.values)] {
            for (name, versions) in shapes {
                for (version, shapes) in versions {
                    records.extend(shapes.into_iter().map(|shape| Record {
                        kind,
                        name: name.clone(),
                        version,
                        shape,
                    }));
                }
            }
        }
        Ok(Some(Locked { records, aliases: file.aliases }))
    }

    fn error(&self, problem: &str) -> Error {
        Error::LockFile(format!("the schema lock file {} {problem}", self.path.display()))
    }
}

/// Whether `record` stands for `now` too. A shape that differs only in Rust names adds nothing.
fn says_the_same(registry: &Registry, record: &Record, now: &Record) -> bool {
    let noted = |record: &Record| details::split_off(refined::best(&record.shape)).1;
    record.name == now.name
        && refined::is_refined(&record.shape) == refined::is_refined(&now.shape)
        && breaks(registry, &now.shape, &record.shape).is_empty()
        && noted(record) == noted(now)
}

fn aliases(registry: &Registry) -> Aliases {
    let mut all = Aliases::new();
    for entry in registry.families().iter().flat_map(|family| family.types.values()) {
        for alias in entry.aliases {
            all.entry(entry.kind().as_str().to_owned()).or_default().insert((*alias).to_owned());
        }
    }
    all
}

/// The aliases that no type has any more. [`removed`] reports those that have a shape.
fn forgotten(registry: &Registry, aliases: &Aliases, records: &[Record]) -> Vec<Finding> {
    let of_kind =
        |kind: Kind| aliases.get(kind.as_str()).into_iter().flatten().map(move |alias| (kind, alias));
    let is_forgotten = |(kind, alias): &(Kind, &String)| {
        registry.family(*kind, alias).is_none()
            && !records.iter().any(|record| record.kind == *kind && record.name == **alias)
    };
    let finding = |(_, alias): (Kind, &String)| {
        let message = format!(
            "no linked type has the earlier name `{alias}` any more.\n  Put it back into `aliases`. {LINK_HINT}"
        );
        Finding::forgotten_alias(alias, message)
    };
    of_kind(Kind::Event).chain(of_kind(Kind::Value)).filter(is_forgotten).map(finding).collect()
}

/// Unlike a store, which several programs share, a lock file belongs to one: nothing in it may vanish.
fn removed(registry: &Registry, records: &[Record]) -> Vec<Finding> {
    let is_gone = |record: &Record| {
        registry
            .family(record.kind, &record.name)
            .is_none_or(|family| family.current.version < record.version && !family.current.is_retired)
    };
    let gone = records.iter().enumerate().filter(|(_, record)| is_gone(record));
    gone.map(|(key, record)| {
        let message = format!(
            "no linked type reads `{}` version {}.\n  If it was renamed, add `aliases = [\"{0}\"]` to its successor. If it is an event that nobody needs, declare it `retired`. {LINK_HINT}",
            record.name, record.version
        );
        Finding::removal(record, key, message)
    })
    .collect()
}
