//! Stores on a hot standby and on a logical replica, and followers in a failover.

use std::time::Duration;

use eventstore::Recorded;
use eventstore_tests::{Database, LogicalMove, PATIENCE, Proxy, Server, assert_error, server_tests, until};
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
use sqlx::{PgPool, Postgres};

use crate::events::Noted;
use crate::guests::{Register, came};
use crate::postgres::following::next;
use crate::postgres::support::{Fixture, Store};

server_tests![
    a_follower_notices_a_failover_that_lost_events_which_it_gave,
    a_new_release_reads_and_follows_on_a_hot_standby,
    a_standby_whose_tables_are_old_names_the_primary,
    nothing_is_written_while_the_tables_are_subscribed,
];

/// A primary, and a standby that streams from it through `link`.
struct Pair {
    f: Fixture,
    link: Proxy,
    standby: Server,
    _primary: Server,
}

impl Pair {
    async fn new() -> Self {
        let primary = Server::postgres();
        let link = Proxy::to(&primary.url).await;
        let standby = primary.replica(link.port);
        let f = Fixture::on(Database::at(&primary.url).await, &["each"], |builder| builder).await;
        Self { f, link, standby, _primary: primary }
    }

    async fn until_replayed(&self) {
        let written = sqlx::query_scalar("select pg_current_wal_lsn()::text");
        let written: String = written.fetch_one(&self.f.db.pool).await.unwrap();
        let standby = PgPool::connect(&self.standby.url).await.unwrap();
        until("the standby has everything", async || {
            let replayed = sqlx::query_scalar("select pg_last_wal_replay_lsn() >= $1::pg_lsn").bind(&written);
            replayed.fetch_one(&standby).await.unwrap()
        })
        .await;
    }

    async fn open(&self, url: &str) -> eventstore::Result<Store> {
        self.f.builder_on(PgPool::connect(url).await.unwrap()).open().await
    }
}

async fn note(store: &Store, numbers: impl IntoIterator<Item = i64>) {
    let mut tx = store.begin().await.unwrap();
    for n in numbers {
        store.append(&mut tx, "s0", &Noted { n }).await.unwrap();
    }
    tx.commit().await.unwrap();
    store.run_until_idle().await.unwrap();
}

async fn error_of(follower: &mut BoxStream<'_, eventstore::Result<Recorded>>) -> eventstore::Error {
    assert_error(tokio::time::timeout(PATIENCE, follower.try_next()).await.unwrap(), &["is another one"])
}

async fn a_follower_notices_a_failover_that_lost_events_which_it_gave() {
    let pair = Pair::new().await;
    note(&pair.f, 1..=5).await;
    pair.until_replayed().await;
    pair.link.stall(true);
    note(&pair.f, 6..=8).await;

    let address = Proxy::to(&pair.f.db.url).await;
    let store = pair.open(&address.url).await.unwrap();
    let (mut ahead, mut behind) = (store.read_all().follow(), store.read_all().follow());
    assert_eq!(next(&mut ahead, 8).await, Vec::from_iter(1..=8));
    assert_eq!(next(&mut behind, 4).await, [1, 2, 3, 4]);

    address.stall(true);
    pair.standby.promote();
    note(&pair.open(&pair.standby.url).await.unwrap(), 16..=19).await;
    address.redirect(&pair.standby.url);
    address.stall(false);

    error_of(&mut ahead).await;
    // It has given nothing that was lost, though it had read ahead.
    assert_eq!(next(&mut behind, 5).await, [5, 16, 17, 18, 19]);
}

async fn a_new_release_reads_and_follows_on_a_hot_standby() {
    let pair = Pair::new().await;
    note(&pair.f, 1..=2).await;
    pair.until_replayed().await;
    let known = pair.open(&pair.standby.url).await.unwrap();

    // Now the database has never seen this program's events, subscribers or service name.
    pair.f.sql("delete from eventstore_schemas; delete from eventstore_releases; delete from eventstore_subscribers").await;
    pair.until_replayed().await;
    let pool = PgPool::connect(&pair.standby.url).await.unwrap();
    let new = pair.f.builder_on(pool).service("shop").open().await.unwrap();
    assert_eq!(new.read("order", "s0").await.unwrap().len(), 2);
    let mut follower = new.read_all().follow();
    assert_eq!(next(&mut follower, 2).await, [1, 2]);
    // The standby has this event for a while before it has a position.
    pair.f.note([3], 1).await;
    pair.until_replayed().await;
    assert_eq!(new.read_all().await.unwrap().len(), 2);
    pair.f.read_all().await.unwrap();
    assert_eq!(next(&mut follower, 1).await, [3]);

    // A client comes from the primary, which is ahead.
    pair.link.stall(true);
    note(&pair.f, 4..=5).await;
    let seen = pair.f.read_all().after(3).await.unwrap()[0].id();
    let resume = || new.read_all().after_event(4, seen.as_str());
    let mut resumed = resume().follow();
    assert!(resume().await.unwrap().is_empty());
    assert!(tokio::time::timeout(Duration::from_millis(200), resumed.try_next()).await.is_err());
    pair.link.stall(false);
    assert_eq!((next(&mut resumed, 1).await, next(&mut follower, 2).await), (vec![5], vec![4, 5]));
    let log = pair.standby.log();
    assert!(!log.contains("LISTEN") && !log.contains("eventstore_sequence("), "{log}");

    // Older programs would pass over the events of a release that the database has no record of.
    pair.standby.promote();
    let mut tx = new.begin().await.unwrap();
    assert_error(new.append(&mut tx, "s0", &Noted { n: -1 }).await, &["replica", "open it again"]);
    assert_error(
        new.schedule(&mut tx, "s0", &Noted { n: -1 }).after(Duration::ZERO).await,
        &["open it again"],
    );
    tx.commit().await.unwrap();
    assert_error(new.run_until_idle().await, &["open it again"]);
    assert!(new.status().await.unwrap().findings.iter().any(|finding| finding.code == "opened_on_replica"));
    note(&known, [6]).await;
    assert_eq!(next(&mut follower, 1).await, [6]);
}

async fn a_standby_whose_tables_are_old_names_the_primary() {
    let db = Database::<Postgres>::new().await;
    let first = include_str!("../../../migrations/postgres/0001_initial.sql");
    sqlx::raw_sql(first).execute(&db.pool).await.unwrap();
    let read_only =
        PgPool::connect(&format!("{}?options=-c%20default_transaction_read_only%3Don", db.url)).await;
    let opened = Store::builder(read_only.unwrap()).only([]).open().await;
    assert_error(opened, &["0002_operations.sql", "on the primary"]);
}

async fn nothing_is_written_while_the_tables_are_subscribed() {
    let moving = LogicalMove::prepare().await;
    let mut f = Fixture::on(Database::at(&moving.old_url).await, &["each"], |builder| builder).await;
    note(&f, 1..=2).await;
    f.note([3], 1).await;
    for name in ["Ann", "Bob"] {
        f.add("rooms", &came(name, name)).await;
    }
    moving.subscribe().await;

    let new_pool = PgPool::connect(&moving.new_url).await.unwrap();
    let new = f.builder_on(new_pool.clone()).service("shop").open().await.unwrap();
    let mut follower = new.read_all().follow();
    assert_eq!(next(&mut follower, 2).await, [1, 2]);
    assert_eq!(new.read_all().await.unwrap().len(), 2, "it gave positions of its own");
    assert_eq!(new.load::<Register>("rooms").await.unwrap().state.0, ["Ann", "Bob"]);
    assert_error(new.run_until_idle().await, &["logical replication", "drop subscription"]);
    assert_error(
        new.append(&mut new.begin().await.unwrap(), "s0", &Noted { n: -1 }).await,
        &["drop subscription"],
    );
    let status = new.status().await.unwrap();
    assert!(status.findings.iter().any(|finding| finding.code == "subscribed"), "{status:?}");
    assert!(status.findings.iter().all(|finding| finding.code != "needs_mending"), "{status:?}");
    let written =
        "select (select count(*) from eventstore_snapshots) + (select count(*) from eventstore_service)";
    assert_eq!(sqlx::query_scalar::<_, i64>(written).fetch_one(&new_pool).await.unwrap(), 0);

    note(&f, [4]).await;
    assert_eq!(next(&mut follower, 1).await, [3]);
    f.db = Database::at(&moving.new_url).await;
    f.until_effects("each", 4).await;
    moving.unsubscribe().await;
    f.sql("select setval('effects_id_seq', 100)").await;
    note(&f.another(|builder| builder).await, [5]).await;
    assert_eq!(f.effects("each").await, [1, 2, 3, 4, 5]);
}
