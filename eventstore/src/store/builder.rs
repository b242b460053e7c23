//! A store's settings, and opening it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use sqlx::Pool;

use super::EventStore;
use super::run::Runner;
use crate::admin::Admin;
use crate::db::faults::retry_when_busy;
use crate::db::subscribers::RELAY;
use crate::db::{Backend, Db, replication};
use crate::runtime::{Clock, Core};
use crate::setup::replica::{self, or_read_only};
use crate::setup::{guard, identity, mend, migrate};
use crate::streams::Followers;
use crate::subscribe::enroll::enroll;
use crate::subscribe::handler::SubscriberCode;
use crate::subscribe::{Retry, SubscriberSettings};
use crate::text::{LINK_HINT, storable, suggest};
use crate::timers::names;
use crate::{Container, Error, NormalizerBuilder, Result};

/// The settings of an [`EventStore`].
#[must_use]
pub struct Builder<DB: Backend> {
    pool: Pool<DB>,
    settings: Settings,
}

/// Apart from the pool, so that opening is compiled once.
#[derive(Default)]
struct Settings {
    services: NormalizerBuilder,
    clock: Option<Arc<dyn Clock>>,
    max_payload_bytes: Option<usize>,
    idempotency_window: Option<Duration>,
    inbox_wait: Option<Duration>,
    master_keys: Vec<[u8; 32]>,
    skips_migrations: bool,
    accepted: BTreeSet<String>,
    for_all: SubscriberSettings,
    by_name: BTreeMap<String, SubscriberSettings>,
    only: Option<Vec<String>>,
    poll: Option<Duration>,
    listens: Option<bool>,
    service: Option<String>,
    renamed_from: Option<String>,
    schema: Option<String>,
    #[cfg(feature = "rabbitmq")]
    rabbitmq: Option<crate::RabbitMq>,
}

impl<DB: Backend> Builder<DB> {
    pub(super) fn new(pool: Pool<DB>) -> Self {
        Self { pool, settings: Settings::default() }
    }

    /// Gives a subscriber or a reactor its instance, or `inject` fields their service. `T` and `Arc<T>` both serve as `T`.
    pub fn provide<T: Send + Sync + 'static>(mut self, value: T) -> Self {
        self.settings.services = self.settings.services.provide(value);
        self
    }

    /// Adds a container to ask for what was not provided.
    pub fn container(mut self, container: impl Container) -> Self {
        self.settings.services = self.settings.services.container(container);
        self
    }

    /// Replaces the system's clock for event times and retry times.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.settings.clock = Some(Arc::new(clock));
        self
    }

    /// The retry policy of all subscribers and reactors.
    pub fn retry(mut self, retry: Retry) -> Self {
        self.settings.for_all.retry = Some(retry);
        self
    }

    /// How long one call of a handler may take; 30 seconds by default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings.for_all.timeout = Some(timeout);
        self
    }

    /// Settings for one subscriber or reactor. The relay's name is `eventstore.relay`.
    pub fn subscriber(mut self, name: impl Into<String>, settings: SubscriberSettings) -> Self {
        self.settings.by_name.insert(name.into(), settings);
        self
    }

    /// Runs only these subscribers and reactors in this process. By default it runs all that are written for its database.
    pub fn only<'a>(mut self, subscribers: impl IntoIterator<Item = &'a str>) -> Self {
        self.settings.only = Some(subscribers.into_iter().map(str::to_owned).collect());
        self
    }

    /// The largest payload that is appended or imported; 1 MiB by default, 256 MiB at most.
    pub fn max_payload_bytes(mut self, bytes: usize) -> Self {
        self.settings.max_payload_bytes = Some(bytes);
        self
    }

    /// For how long a repeat with the same idempotency key is known; 24 hours by default.
    pub fn idempotency_window(mut self, window: Duration) -> Self {
        self.settings.idempotency_window = Some(window);
        self
    }

    /// How long a due timer waits for the inbox to catch up, if another service could send the event in its
    /// [`unless`](crate::Schedule::unless). It then fires anyway. The default is five minutes, and zero never waits.
    pub fn inbox_wait(mut self, limit: Duration) -> Self {
        self.settings.inbox_wait = Some(limit);
        self
    }

    /// Encrypts the keys of [personal values](crate::Personal) with the first of these, so that the database alone
    /// reveals none. The others only decrypt, for a [rotation](crate::admin::Admin::rewrap_keys). Each is 32 random bytes.
    pub fn master_keys(mut self, keys: impl IntoIterator<Item = [u8; 32]>) -> Self {
        self.settings.master_keys = keys.into_iter().collect();
        self
    }

    /// With `false`, `open` only checks that the tables are there. Apply the files in `migrations/` yourself.
    pub fn migrate(mut self, migrate: bool) -> Self {
        self.settings.skips_migrations = !migrate;
        self
    }

    /// Lets one change through the schema guard, by the token that its error gave. Later changes are still refused.
    pub fn accept_schema_change(mut self, token: impl Into<String>) -> Self {
        self.settings.accepted.insert(token.into());
        self
    }

    /// The longest time that an idle loop goes without looking for work; half a second on
    /// PostgreSQL and 300 ms on SQLite by default.
    pub fn poll_interval(mut self, interval: Duration) -> Self {
        self.settings.poll = Some(interval);
        self
    }

    /// With `false`, the loop opens no connection for PostgreSQL's `LISTEN`, and finds other processes'
    /// events by polling. For poolers in transaction mode.
    pub fn listen(mut self, listen: bool) -> Self {
        self.settings.listens = Some(listen);
        self
    }

    /// The name by which other services know this one. The database records it, and refuses another.
    pub fn service(mut self, name: impl Into<String>) -> Self {
        self.settings.service = Some(name.into());
        self
    }

    /// Gives a database that belongs to the service `old` the name in [`service`](Self::service).
    ///
    /// If it has published, its events keep their `source`, and it keeps its queue. That is what lets
    /// every consumer recognise what it already has.
    pub fn renamed_from(mut self, old: impl Into<String>) -> Self {
        self.settings.renamed_from = Some(old.into());
        self
    }

    /// Publishes this service's events to RabbitMQ, and imports those that its subscribers take.
    /// Takes a URL or a [`RabbitMq`](crate::RabbitMq), and needs [`service`](Self::service).
    #[cfg(feature = "rabbitmq")]
    pub fn rabbitmq(mut self, config: impl Into<crate::RabbitMq>) -> Self {
        self.settings.rabbitmq = Some(config.into());
        self
    }

    /// Checks the registry, migrates the tables, and checks that all stored data still reads.
    /// It does not contact the broker. On a replica, it gives a store that reads and follows.
    pub async fn open(self) -> Result<EventStore<DB>> {
        let (admin, runner) = self.settings.open(Db::new(self.pool.clone())).await?;
        let followers = Followers::new(Arc::clone(&admin.core));
        Ok(EventStore { pool: self.pool, admin, followers, runner: Arc::new(runner) })
    }

    /// For commands that must not change the database, as `open` may.
    #[cfg(feature = "cli")]
    pub(crate) fn role(self) -> crate::schema::asyncapi::Role {
        let role = crate::schema::asyncapi::Role { subscribers: self.settings.only, ..Default::default() };
        #[cfg(feature = "rabbitmq")]
        if let Some(broker) = self.settings.rabbitmq {
            return crate::schema::asyncapi::Role {
                exchange: Some(broker.exchange),
                published: broker.published,
                ..role
            };
        }
        role
    }

    #[cfg(feature = "cli")]
    pub(crate) fn unopened(self) -> Result<Admin> {
        Ok(self.settings.assemble(Db::new(self.pool))?.0)
    }
}

#[cfg(feature = "postgres")]
impl Builder<sqlx::Postgres> {
    /// The schema that holds the store, which must be on the connections' `search_path`.
    ///
    /// Without this, `open` uses the first store that it finds on the path, even another application's.
    /// With it, a store is created in `name` if that schema comes first and has none.
    pub fn schema(mut self, name: impl Into<String>) -> Self {
        self.settings.schema = Some(name.into());
        self
    }
}

fn linked_to(db: &Db) -> Vec<&'static SubscriberCode> {
    let mut linked: Vec<_> =
        inventory::iter::<SubscriberCode>().filter(|code| code.entry.runs_on(db.name)).collect();
    linked.sort_by_key(|code| code.entry.name);
    linked
}

impl Settings {
    async fn open(mut self, db: Db) -> Result<(Admin, Runner)> {
        let (skips_migrations, accepted) = (self.skips_migrations, std::mem::take(&mut self.accepted));
        let [service, renamed_from] =
            [&self.service, &self.renamed_from].map(|name| name.as_deref().map(storable));
        #[cfg(feature = "rabbitmq")]
        let rabbitmq = self.rabbitmq.clone();
        let (admin, runner) = self.assemble(db)?;
        let db = &runner.core.db;
        let source = retry_when_busy(|| async {
            if skips_migrations {
                migrate::require_migrated(&runner.core).await?;
            } else {
                migrate::migrate(&runner.core).await?;
            }
            let (core, renamed_from) = (&*runner.core, renamed_from.as_deref());
            if replication::is_subscribed(&mut *db.acquire().await?).await? {
                replica::open_subscribed(core, service.as_deref(), renamed_from, &accepted).await?;
                return Ok(service.clone());
            }
            // First, so that a program which is refused changes nothing of another service's.
            let source = match &service {
                Some(name) => {
                    let claimed = identity::claim_name(&mut *db.acquire().await?, name, renamed_from).await;
                    or_read_only(core, claimed)?.or_else(|| service.clone())
                }
                None => None,
            };
            or_read_only(core, mend::mend(core, &mut *db.acquire().await?).await)?;
            mend::require_sound_counters(&mut *db.acquire().await?).await?;
            identity::check_search_path(core, &mut *db.acquire().await?).await?;
            or_read_only(core, guard::guard_schemas(db, core.normalizer.registry, &accepted).await)?;
            or_read_only(core, names::announce(&mut *db.acquire().await?, core.normalizer.registry).await)?;
            or_read_only(
                core,
                enroll(core, &mut *db.acquire().await?, &runner.linked(&linked_to(db))).await,
            )?;
            Ok(source)
        })
        .await?;
        tracing::debug!(?service, ?source, "the store is open");
        #[cfg(feature = "rabbitmq")]
        let runner = match rabbitmq.filter(|_| source != service) {
            Some(config) => {
                let settings =
                    crate::broker::Settings::new(source, config, &runner.core.normalizer.registry.streams())?;
                Runner { broker: Some(Arc::new(settings)), ..runner }
            }
            None => runner,
        };
        Ok((admin, runner))
    }

    fn assemble(mut self, db: Db) -> Result<(Admin, Runner)> {
        let normalizer = std::mem::take(&mut self.services).build()?;
        #[cfg(feature = "rabbitmq")]
        let registry = normalizer.registry;
        let mut linked = linked_to(&db);
        self.check(&linked, db.name).map_err(Error::Configuration)?;
        linked.retain(|code| {
            self.only.as_ref().is_none_or(|only| only.iter().any(|name| name == code.entry.name))
        });

        let mut core = Core::new(db, normalizer);
        core.schema = self.schema;
        core.clock = self.clock.unwrap_or(core.clock);
        core.max_payload_bytes = self.max_payload_bytes.unwrap_or(core.max_payload_bytes);
        core.idempotency_window = self.idempotency_window.unwrap_or(core.idempotency_window);
        core.inbox_wait.limit = self.inbox_wait.unwrap_or(core.inbox_wait.limit);
        core.master_keys = self.master_keys;
        core.pacing.poll = self.poll.unwrap_or(core.pacing.poll);
        core.pacing.listen = self.listens.unwrap_or(core.pacing.listen);
        let runner = Runner {
            core: core.into_shared(),
            subscribers: linked,
            for_all: self.for_all,
            by_name: self.by_name,
            #[cfg(feature = "rabbitmq")]
            broker: match self.rabbitmq {
                Some(config) => {
                    Some(Arc::new(crate::broker::Settings::new(self.service, config, &registry.streams())?))
                }
                None => None,
            },
        };

        let names = runner.linked(&linked_to(&runner.core.db)).into_iter().map(|one| one.name);
        Ok((
            Admin {
                core: Arc::clone(&runner.core),
                linked: Some(names.collect()),
                reveals: true,
                waiters: Arc::default(),
            },
            runner,
        ))
    }

    fn check(&self, codes: &[&SubscriberCode], database: &str) -> Result<(), String> {
        let linked: Vec<&str> = codes.iter().map(|code| code.entry.name).collect();
        let mut named = self.only.iter().flatten().chain(self.by_name.keys());
        if let Some(name) = named.find(|name| *name != RELAY && !linked.contains(&name.as_str())) {
            let hint = suggest(name, linked.iter().copied());
            return Err(format!("no subscriber {name:?} for {database} is linked. {hint} {LINK_HINT}"));
        }
        for (name, one) in &self.by_name {
            let is_reactor =
                codes.iter().any(|code| code.entry.name == name && code.entry.concurrency.is_some());
            if is_reactor && (one.lanes.is_some() || one.batch.is_some()) {
                return Err(format!(
                    "`{name}` is a reactor, which has neither `lanes` nor `batch`; set its `concurrency`"
                ));
            }
            if !is_reactor && (one.concurrency.is_some() || one.rate_limit.is_some()) {
                return Err(format!(
                    "`concurrency` and `rate_limit` are for reactors, and `{name}` is none; set its `lanes`"
                ));
            }
        }
        let all = || self.by_name.values().chain([&self.for_all]);
        let limits = [
            (
                all().any(|one| one.lanes.is_some_and(|lanes| !(1..=64).contains(&lanes))),
                "`lanes` must be 1 to 64",
            ),
            (
                all().any(|one| one.batch.is_some_and(|batch| !(1..=10_000).contains(&batch))),
                "`batch` must be 1 to 10,000",
            ),
            (
                all().any(|one| one.concurrency.is_some_and(|streams| !(1..=100_000).contains(&streams))),
                "`concurrency` must be 1 to 100,000",
            ),
            (
                all().any(|one| one.rate_limit.is_some_and(|(calls, per)| calls == 0 || per.is_zero())),
                "`rate_limit` needs at least one call, in a time longer than zero",
            ),
            (all().any(|one| one.timeout == Some(Duration::ZERO)), "`timeout` must be longer than zero"),
            (
                self.renamed_from.is_some() && self.service.is_none(),
                "`renamed_from` needs the new name, in `service`",
            ),
            (
                self.idempotency_window == Some(Duration::ZERO),
                "`idempotency_window` must be longer than zero",
            ),
            (self.poll == Some(Duration::ZERO), "`poll_interval` must be longer than zero"),
            (
                self.max_payload_bytes.is_some_and(|bytes| !(1..=256 << 20).contains(&bytes)),
                "`max_payload_bytes` must be 1 byte to 256 MiB",
            ),
        ];
        limits.into_iter().find(|(is_broken, _)| *is_broken).map_or(Ok(()), |(_, rule)| Err(rule.to_owned()))
    }
}

impl<DB: Backend> fmt::Debug for Builder<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("service", &self.settings.service).finish_non_exhaustive()
    }
}
