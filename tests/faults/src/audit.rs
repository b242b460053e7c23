//! After the last fault: waits for the work to drain, and holds the effects and the status against the ledgers.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use eventstore::EventStore;
use eventstore::admin::{Hole, Incident, IncidentKind, Status};
use sqlx::Postgres;

use crate::bank::{BULK, EACH};
use crate::checker::{Entry, History, Violations};
use crate::system::{Storage, System};

/// How long status may stay wrong after the consumer has last got further in comparing its log with the bank's.
/// A hole is asked for every half minute at worst, and events that are gone are given up ten seconds later.
const SETTLING: Duration = Duration::from_secs(90);
const UNCONFIRMED: &str = "select cast(coalesce(sum(after_position - through_position), 0) as bigint) from eventstore_confirmations";

impl System {
    /// Lets the writers reach `events`, stops them, and waits until all that the bank has is handled.
    pub async fn drain(&mut self, events: i64) -> Result<()> {
        // Some commits after the last fault, for a trap that is still set.
        let goal: i64 = self.allow(events, 200).await?;
        self.until("the writers are done", async |system| Ok(system.bank().committed().await? >= goal))
            .await?;
        self.processes.workers.retain(|worker| worker.role != "write");
        // A killed writer's COMMIT may still be on its way. This waits for its locks.
        let lock: &str = match self.storage {
            Storage::Servers(_) => "begin; lock table accounts; commit",
            Storage::File { .. } => "begin immediate; commit",
        };
        self.bank().execute(lock).await?;

        let ledger: Vec<Entry> = self.bank().ledger().await?;
        self.until("everything is handled", async |system| {
            let (committed, handled) = system.progress().await?;
            if handled < committed {
                return Ok(false);
            }
            // The count alone says too little, since it includes effects of undone events.
            let effects: HashSet<Entry> = system.books().effects(EACH).await?.into_iter().collect();
            Ok(ledger.iter().all(|entry| effects.contains(entry)))
        })
        .await?;
        self.until("the reactor and the timers are done", async |system| {
            let mails: HashSet<Entry> = system.processes.mails()?.into_iter().collect();
            let [set, fired] = system.bank().reminders().await?;
            let waiting: i64 = system.bank().number("select count(*) from eventstore_timers").await?;
            Ok(waiting == 0 && fired.len() >= set.len() && ledger.iter().all(|entry| mails.contains(entry)))
        })
        .await?;
        let erased: HashSet<i64> = self.bank().erased().await?;
        self.until("the consumer has erased whom the bank has", async |system| {
            Ok(system.books().signers().await?[1].is_disjoint(&erased))
        })
        .await
    }

    async fn audit_erasures(&mut self) -> Result<()> {
        let (erased, [gone, kept], [gone_there, _]) =
            (self.bank().erased().await?, self.bank().signers().await?, self.books().signers().await?);
        ensure!(
            gone == erased && kept.is_disjoint(&erased),
            "the bank has erased {erased:?}, and {gone:?} read as erased"
        );
        // An erasure that a restore has undone stays in force at the consumer.
        ensure!(
            gone_there.is_subset(&erased) || !self.abandoned.is_empty(),
            "the consumer has erased too many: {gone_there:?}"
        );
        self.damage.erased_subjects = erased.len();
        Ok(())
    }

    /// Gives the violations of each subscriber, the reactor and the timers, and completes the record of the damage.
    pub async fn audit(&mut self) -> Result<[Violations; 4]> {
        self.audit_erasures().await?;
        let (bank, books) = (self.bank(), self.books());
        let (ledger, effects) = (bank.ledger().await?, books.effects(EACH).await?);
        let history = History { surviving: &ledger, abandoned: &self.abandoned };
        // The bulk form's effects are in the bank's own database, and go back in time with it.
        let of_bulk: Violations = History { abandoned: &[], ..history }.check(&bank.effects(BULK).await?);
        let of_each: Violations = history.check(&effects);
        let mut of_mail: Violations = history.check(&self.processes.mails()?);
        self.damage.repeated_calls = std::mem::take(&mut of_mail.doubled);
        let [set, fired] = bank.reminders().await?;
        let of_timers: Violations = History { surviving: &set, abandoned: &[] }.check(&fired);
        self.damage.fired_timers = fired.len();
        let describe = |place: usize| -> String {
            let ledgers: Vec<usize> = (1..)
                .zip(history.ledgers())
                .filter(|(_, ledger)| ledger.contains(&effects[place]))
                .map(|(nth, _)| nth)
                .collect();
            format!("{:?} of the ledgers {ledgers:?}", effects[place])
        };
        for (late, early) in history.overtaken(&effects).into_iter().take(10) {
            eprintln!("{} took effect after {}", describe(late), describe(early));
        }

        let undone: HashSet<Entry> = history.undone();
        let tokens: HashSet<i64> = ledger.iter().map(|entry| entry.token).collect();
        self.damage.undone_events = undone.len();
        self.damage.undone_events_with_effect =
            effects.iter().filter(|effect| undone.contains(effect)).count();
        self.damage.undone_acknowledged_commits =
            self.processes.acknowledged_tokens()?.iter().filter(|token| !tokens.contains(token)).count();
        let by_format_1: String =
            format!("select count(*) from effects where subscriber = '{EACH}' and event_id is null");
        self.damage.effects_of_format_1 = books.number(&by_format_1).await?.try_into()?;
        if let Storage::Servers(servers) = &self.storage {
            self.damage.lost_replies = servers.producer.proxy.sprung() + servers.consumer.proxy.sprung();
        }

        if of_bulk == Violations::default() {
            ensure!(bank.agrees_with(&bank, BULK).await?, "the balances of `{BULK}` differ");
        }
        if of_each == Violations::default() && self.damage.undone_events_with_effect == 0 {
            ensure!(bank.agrees_with(&books, EACH).await?, "the balances of `{EACH}` differ");
        }
        Ok([of_each, of_bulk, of_mail, of_timers])
    }

    /// Waits until the consumer's status is right. Gives what is still wrong with it if it never is.
    pub async fn settle_status(&mut self) -> Result<Vec<String>> {
        let Storage::Servers(servers) = &self.storage else { return Ok(Vec::new()) };
        let store: EventStore<Postgres> =
            EventStore::builder(servers.consumer.pool.clone()).only([]).migrate(false).open().await?;
        let ledger: Vec<Entry> = self.bank().ledger().await?;
        let undone: HashSet<Entry> = History { surviving: &ledger, abandoned: &self.abandoned }.undone();
        let (mut deadline, mut least_unconfirmed): (Instant, i64) = (Instant::now() + SETTLING, i64::MAX);
        loop {
            let asked: Instant = Instant::now();
            self.processes.check()?;
            let status: Status = store.status().await?;
            let incidents: Vec<Incident> = store.admin().incidents(u32::MAX).await?;
            let event_ids: HashMap<i64, String> = self.books().event_ids().await?;
            let expected: BTreeSet<&str> =
                undone.iter().filter_map(|entry| event_ids.get(&entry.token)).map(String::as_str).collect();
            let holes: Vec<Hole> = store.admin().holes(1).await?;
            let mistakes: Vec<String> = mistakes_in(&status, &incidents, &holes, &expected, &undone);
            let unconfirmed: i64 = self.books().number(UNCONFIRMED).await?;
            if unconfirmed < least_unconfirmed {
                (deadline, least_unconfirmed) = (Instant::now() + SETTLING, unconfirmed);
            }
            if mistakes.is_empty() || Instant::now() > deadline {
                return Ok(mistakes);
            }
            tokio::time::sleep(Duration::from_millis(500).max(2 * asked.elapsed())).await;
        }
    }
}

/// `expected` has the ids of the undone events that have taken effect.
fn mistakes_in(
    status: &Status,
    incidents: &[Incident],
    holes: &[Hole],
    expected: &BTreeSet<&str>,
    undone: &HashSet<Entry>,
) -> Vec<String> {
    let (losses, mut others): (Vec<&Incident>, Vec<&Incident>) = incidents
        .iter()
        .filter(|incident| !is_about_a_signer(incident))
        .partition(|incident| incident.kind == IncidentKind::LostByProducer);
    // The consumer may have heard of events that were undone before they reached it.
    let accounts: HashSet<String> = undone.iter().map(|entry| entry.account.to_string()).collect();
    others.retain(|incident| {
        let has_undone_events: bool =
            incident.stream.as_ref().is_some_and(|stream| accounts.contains(stream.stream_id()));
        !(incident.kind == IncidentKind::NeverArrived && has_undone_events)
    });
    let named: BTreeSet<&str> =
        losses.iter().filter_map(|loss| Some(loss.event_id.as_ref()?.as_str())).collect();
    let (unnamed, misnamed): (Vec<&&str>, Vec<&&str>) =
        (expected.difference(&named).collect(), named.difference(expected).collect());
    let lag: i64 = status.subscriber(EACH).map_or(0, |subscriber| subscriber.lag);
    let mistakes: [Option<String>; 8] = [
        unnamed.first().map(|id| format!("{} lost event(s) are not named, such as {id}", unnamed.len())),
        misnamed
            .first()
            .map(|id| format!("{} event(s) are wrongly named as lost, such as {id}", misnamed.len())),
        (losses.len() > named.len())
            .then(|| format!("{} incidents name {} events", losses.len(), named.len())),
        others.first().map(|other| format!("{} other incident(s), such as: {}", others.len(), other.message)),
        (status.holes > 0).then(|| format!("{} hole(s) are left, such as {holes:?}", status.holes)),
        (status.quarantined > 0).then(|| format!("{} message(s) are in quarantine", status.quarantined)),
        (lag > 0).then(|| format!("{lag} event(s) are not handled")),
        (status.is_healthy() != incidents.is_empty()).then(|| {
            format!("there are {} incident(s), and the problems are {:?}", incidents.len(), status.problems)
        }),
    ];
    mistakes.into_iter().flatten().collect()
}

/// The ledger does not say which signatures and erasures were undone.
fn is_about_a_signer(incident: &Incident) -> bool {
    matches!(incident.kind, IncidentKind::LostByProducer | IncidentKind::NeverArrived)
        && incident
            .stream
            .as_ref()
            .is_some_and(|stream| ["signature", "_subject"].contains(&stream.stream_type()))
}
