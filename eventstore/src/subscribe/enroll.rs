//! What opening a store writes about the linked subscribers: their names, their releases and their starts.

use std::collections::BTreeSet;

use crate::db::incidents::{self, IncidentKind, Report};
use crate::db::lanes::{self, Lane};
use crate::db::names::{self, Name, Names};
use crate::db::subscribers::{self, Interest, RELAY, SubscriberRow};
use crate::db::{Conn, Purpose, log, migrations};
use crate::runtime::Core;
use crate::{Error, Result};

/// A subscriber as this program has it.
pub(crate) struct Linked {
    pub(crate) name: &'static str,
    pub(crate) aliases: &'static [&'static str],
    pub(crate) interest: Interest,
    pub(crate) from_now: bool,
    pub(crate) runs_here: bool,
}

impl Linked {
    fn names(&self) -> impl Iterator<Item = &'static str> {
        [self.name].into_iter().chain(self.aliases.iter().copied())
    }
}

struct Stored {
    rows: Vec<SubscriberRow>,
    names: Names,
    started: Vec<String>,
}

/// What is to be written about one subscriber.
#[derive(Default)]
struct Enrolment {
    key: String,
    names: Vec<Name>,
    /// Rows under its other names, which have never run.
    superseded: Vec<String>,
    is_new: bool,
    needs_start: bool,
}

impl Enrolment {
    fn is_done(&self) -> bool {
        self.names.is_empty() && self.superseded.is_empty() && !self.is_new && !self.needs_start
    }
}

pub(crate) async fn enroll(core: &Core, conn: &mut Conn, linked: &[Linked]) -> Result<()> {
    // A program that has started here before needs no lock and writes nothing.
    let mut enrolments = Stored::load(conn).await?.plan(linked)?;
    if !enrolments.iter().all(Enrolment::is_done) {
        let head = if enrolments.iter().any(|one| one.needs_start) {
            log::sequence_all(conn).await?
        } else {
            log::head(conn).await?
        };
        let mut tx = conn.begin(Purpose::Maintenance).await?;
        migrations::lock(&mut *tx).await?;
        let stored = Stored::load(&mut *tx).await?;
        enrolments = stored.plan(linked)?;
        for (subscriber, enrolment) in linked.iter().zip(&enrolments) {
            write(&mut *tx, subscriber, enrolment, head, core.now()).await?;
            if enrolment.is_new && subscriber.name != RELAY && head > 0 {
                for vanished in stored.vanished_like(subscriber, &enrolments) {
                    incidents::raise(&mut *tx, &possible_rename(subscriber, vanished, core.now())).await?;
                }
            }
        }
        tx.commit().await?;
    }
    // Also those that other processes run: this one may append their new events first.
    for (subscriber, enrolment) in linked.iter().zip(&enrolments).filter(|(one, _)| one.name != RELAY) {
        subscribers::note_release(conn, &enrolment.key, &subscriber.interest).await?;
    }
    Ok(())
}

/// Two subscribers that shared one progress would each get some of the events.
pub(crate) fn check_claims(running: &[Linked]) -> Result<()> {
    for (index, first) in running.iter().enumerate() {
        for second in &running[index + 1..] {
            if let Some(shared) = first.names().find(|name| second.names().any(|other| other == *name)) {
                return Err(both_claim(first.name, second.name, shared));
            }
        }
    }
    Ok(())
}

fn both_claim(first: &str, second: &str, shared: &str) -> Error {
    Error::Configuration(format!(
        "the subscribers `{first}` and `{second}` both claim the progress of `{shared}`; remove it from the `aliases` of one"
    ))
}

async fn write(
    conn: &mut Conn,
    subscriber: &Linked,
    enrolment: &Enrolment,
    head: i64,
    now: i64,
) -> Result<()> {
    let Enrolment { key, names, superseded, is_new, needs_start } = enrolment;
    for unused in superseded {
        subscribers::remove(conn, unused).await?;
    }
    for name in names {
        names::put(conn, name).await?;
    }
    if *is_new {
        subscribers::announce(conn, key, &subscriber.interest).await?;
    }
    if *needs_start || (*is_new && subscriber.from_now && lanes::of(conn, key).await?.is_empty()) {
        // For one that is not announced, this writes no lane.
        let lane = Lane::starting_at(names::start(conn, key, head, now).await?);
        lanes::replace(conn, key, &[lane]).await?;
    }
    Ok(())
}

fn possible_rename(new: &Linked, vanished: &SubscriberRow, now: i64) -> Report {
    let (name, old) = (new.name, &vanished.name);
    let start = if new.from_now {
        "handles only the events from now on"
    } else {
        "handles the log from its beginning"
    };
    let message = format!(
        "the new subscriber `{name}` {start}, while `{old}`, which took the same events, \
         is not in its program. If that is a rename, stop the program, run `eventstore remove {name}`, \
         and give it `aliases = [{old:?}]`"
    );
    let report = Report::about(IncidentKind::PossibleRename, name, message, now);
    Report { stream: report.stream.imported_from(&vanished.key), ..report }
}

impl Stored {
    async fn load(conn: &mut Conn) -> Result<Self> {
        let (rows, names) = (subscribers::all(conn).await?, Names::load(conn).await?);
        Ok(Self { rows, names, started: names::started(conn).await? })
    }

    fn row(&self, key: &str) -> Option<&SubscriberRow> {
        self.rows.iter().find(|row| row.key == key)
    }

    fn plan(&self, linked: &[Linked]) -> Result<Vec<Enrolment>> {
        linked.iter().map(|subscriber| self.plan_one(subscriber, linked)).collect()
    }

    fn plan_one(&self, subscriber: &Linked, linked: &[Linked]) -> Result<Enrolment> {
        let own_key = self.names.key_of(subscriber.name);
        // Its name once belonged to another subscriber of this program, which no longer claims it.
        let holder = self.names.current(own_key);
        let is_reused = linked.iter().any(|other| {
            other.name == holder
                && other.names().all(|name| name != subscriber.name)
                && !subscriber.aliases.contains(&holder)
        });
        let mut unused_keys = (2..).map(|number: u32| format!("{}#{number}", subscriber.name));
        let fresh = unused_keys.find(|key| self.row(key).is_none()).filter(|_| is_reused);
        let own_key = fresh.as_deref().unwrap_or(own_key);

        // Until it is run, a successor leaves alone a subscriber that is still in the program.
        let is_claimed =
            |alias: &&&str| subscriber.runs_here || linked.iter().all(|other| other.name != **alias);
        let keys: BTreeSet<&str> = subscriber
            .aliases
            .iter()
            .filter(is_claimed)
            .map(|alias| self.names.key_of(alias))
            .chain([own_key])
            .collect();
        let (ran, unused): (Vec<&SubscriberRow>, Vec<&SubscriberRow>) =
            keys.iter().filter_map(|key| self.row(key)).partition(|row| row.seen_at.is_some());
        if let ([first, second, ..], true) = (&ran[..], subscriber.runs_here) {
            return Err(Error::Configuration(format!(
                "`{}` can take over the progress of one subscriber, and both `{}` and `{}` have run here; \
                 forget one with `eventstore remove`, or leave it out of `aliases`",
                subscriber.name, first.name, second.name
            )));
        }
        let has_started = |key: &&str| self.started.iter().any(|started| started == key);
        let known = ran.iter().chain(&unused).map(|row| row.key.as_str()).next();
        let key = known.or(keys.iter().copied().find(has_started)).unwrap_or(own_key);
        let needs_start = subscriber.from_now && !has_started(&key);
        if !subscriber.runs_here {
            return Ok(Enrolment { key: key.to_owned(), needs_start, ..Enrolment::default() });
        }

        let current = self.names.current(key);
        let is_own_name = subscriber.names().any(|name| name == current);
        if !is_own_name
            && !is_reused
            && linked.iter().any(|other| {
                other.runs_here && other.name == current && !other.aliases.contains(&subscriber.name)
            })
        {
            return Err(both_claim(subscriber.name, current, key));
        }
        // After a further rename, a release in between must not take the name back.
        let renames =
            !subscriber.aliases.is_empty() && (is_own_name || self.names.key_of(subscriber.name) != key);
        let name = |name: &str| Name {
            name: name.to_owned(),
            key: key.to_owned(),
            is_current: name == subscriber.name,
        };
        let replaced = Some(current).filter(|_| renames && !is_own_name && !is_reused);
        let names = subscriber.names().filter(|_| is_reused || renames).map(name).chain(replaced.map(name));
        Ok(Enrolment {
            key: key.to_owned(),
            names: names.filter(|name| !self.names.0.contains(name)).collect(),
            superseded: unused.iter().filter(|row| row.key != key).map(|row| row.key.clone()).collect(),
            is_new: known.is_none(),
            needs_start,
        })
    }

    /// Those that have run, take some of the same events, and are not in this program.
    fn vanished_like<'a>(
        &'a self,
        new: &'a Linked,
        present: &'a [Enrolment],
    ) -> impl Iterator<Item = &'a SubscriberRow> {
        let Interest { names, stream_types, .. } = &new.interest;
        self.rows.iter().filter(move |row| {
            let theirs = &row.interest.0;
            let overlaps = names.iter().any(|name| theirs.names.contains(name))
                || stream_types.iter().any(|stream_type| theirs.stream_types.contains(stream_type));
            overlaps
                && row.seen_at.is_some()
                && row.key != RELAY
                && present.iter().all(|one| one.key != row.key)
        })
    }
}
