//! `tests/releases/shop.rs` of format 2 and of this release: on one database, and in a copy.

use eventstore_tests::{Database, TestBackend, until};
use sqlx::{AssertSqlSafe, Postgres, Sqlite};

use super::Db;
use crate::program::Call;
use crate::program::Release::{self, Format2, New};

eventstore_tests::old_release_tests![
    each_release_goes_on_with_what_the_other_has_begun,
    busy_handlers_of_format_2_do_not_keep_the_migration_out,
    a_copy_takes_every_feature_along,
];

struct Shop(Database<Db>);

fn call(url: &str, release: Release, arguments: &str) -> Call {
    release.shop(arguments).env("DATABASE_URL", url)
}

/// Each order, with the names of its events.
async fn orders(url: &str) -> Vec<String> {
    let mut orders = std::collections::BTreeMap::<String, String>::new();
    for event in call(url, New, "tail -n 10000").list().await.iter().filter(|event| event["stream_type"] == "order") {
        let (id, name) = (event["stream_id"].as_str().unwrap(), event["name"].as_str().unwrap());
        *orders.entry(id.to_owned()).or_insert_with(|| id.to_owned()) += &name.replace("order.", " ");
    }
    orders.into_values().collect()
}

impl Shop {
    async fn new() -> Self {
        let shop = Self(Database::new().await);
        shop.ok(New, "setup").await;
        shop
    }

    fn call(&self, release: Release, arguments: &str) -> Call {
        call(&self.0.url, release, arguments)
    }

    async fn ok(&self, release: Release, arguments: &str) -> String {
        self.call(release, arguments).ok().await
    }

    async fn number(&self, sql: &str) -> i64 {
        sqlx::query_scalar(AssertSqlSafe(sql)).fetch_one(&self.0.pool).await.unwrap()
    }

    /// Leaves keys, timers, a parked call, an erasure and a snapshot. Gives the ids of the orders' first events.
    async fn begin(&self, release: Release) -> String {
        let placed = self.ok(release, "place a 3").await;
        for arguments in ["sign Ann", "sign Bob", "sign Cy", "erase C --yes"] {
            self.ok(release, arguments).await;
        }
        self.call(release, "run --until-idle").env("FAIL_ON", "a3").ok().await;
        self.ok(release, "pay a1").await;
        until("there is a snapshot", async || {
            assert_eq!(self.ok(release, "names").await, "Ann Bob ?");
            self.number("select count(*) from eventstore_snapshots").await > 0
        })
        .await;
        placed
    }
}

/// Goes on after [`Shop::begin`].
async fn finish(url: &str, release: Release, placed: &str) {
    let ok = async |arguments: &str| call(url, release, arguments).ok().await;
    assert!(ok("place a 4").await.starts_with(placed), "{release:?} did not know the keys");
    assert_eq!(ok("names").await, "Ann Bob ?");
    for arguments in ["erase A --yes", "sign Dag", "retry mailer --all", "run --until-idle"] {
        ok(arguments).await;
    }
    assert_eq!(ok("names").await, "? Bob ? Dag");
    call(url, release, "run --until-idle").env("HOURS_LATER", "2").ok().await;
    assert_finished(url, release).await;
}

async fn assert_finished(url: &str, release: Release) {
    let unpaid = ["a2", "a3", "a4"].map(|order| format!("{order} placed billed mailed expired"));
    assert_eq!(orders(url).await, [&["a1 placed billed mailed paid".to_owned()], &unpaid[..]].concat());
    assert_eq!(call(url, release, "names").ok().await, "? Bob ? Dag");
    for check in ["verify", "status"] {
        call(url, release, check).env("HOURS_LATER", "2").ok().await;
    }
}

async fn each_release_goes_on_with_what_the_other_has_begun() {
    for (begins, finishes) in [(Format2, New), (New, Format2)] {
        let shop = Shop::new().await;
        let placed = shop.begin(begins).await;
        finish(&shop.0.url, finishes, &placed).await;
        shop.call(begins, "run --until-idle").env("HOURS_LATER", "2").ok().await;
        assert_finished(&shop.0.url, begins).await;
        assert_eq!(shop.number("select count(*) from mails").await, 4);
    }
}

async fn busy_handlers_of_format_2_do_not_keep_the_migration_out() {
    let shop = Shop::new().await;
    // On PostgreSQL, some lane is always in a batch that outlasts the migration's patience with a table's lock.
    let (backlog, millis) = if Db::IS_POSTGRES { (120, "1900") } else { (10, "1") };
    let all = backlog + 20;
    shop.ok(Format2, &format!("place backlog {backlog}")).await;
    let run = |release: Release, millis: &str| shop.call(release, "run").env("BILLING_MILLIS", millis).start();
    let old_loop = run(Format2, millis);
    let mails = async || shop.number("select count(*) from mails").await;
    until("the old loop is at work", async || mails().await > 0).await;

    tokio::join!(shop.ok(Format2, "place during 20"), shop.ok(New, "migrate"));
    let migrated_at = mails().await;
    assert!(!Db::IS_POSTGRES || migrated_at < backlog / 2, "the migration waited for {migrated_at} orders");
    until("the old loop goes on", async || mails().await >= all.min(migrated_at + 1)).await;
    old_loop.stop().await;
    // On SQLite, format 2 may lose a lease while it waits for the write lock, and its calls are then repeated.
    let releases: &[Release] = if Db::IS_POSTGRES { &[Format2, New] } else { &[New] };
    let loops = Vec::from_iter(releases.iter().map(|release| run(*release, "0")));
    until("every order is mailed", async || {
        shop.number("select count(*) from eventstore_events where name = 'order.mailed'").await >= all
    })
    .await;
    for running in loops {
        until("the loop runs", async || running.log().contains("Running.")).await;
        running.stop().await;
    }
    let orders = orders(&shop.0.url).await;
    assert!(orders.iter().all(|order| order.ends_with(" placed billed mailed")), "{orders:?}");
    assert_eq!((orders.len() as i64, shop.number("select count(*) from eventstore_timers").await), (all, all));
    assert!(!Db::IS_POSTGRES || mails().await == all);
}

async fn a_copy_takes_every_feature_along() {
    let (sqlite, postgres) = (Database::<Sqlite>::new().await, Database::<Postgres>::new().await);
    let other = if Db::IS_POSTGRES { &sqlite.url } else { &postgres.url };
    let shop = Shop::new().await;
    let placed = shop.begin(New).await;
    shop.ok(New, &format!("copy --to {other}")).await;
    call(other, New, "setup").ok().await;
    finish(other, New, &placed).await;

    // And back again, where a rollback finds it.
    let back = Shop::new().await;
    call(other, New, &format!("copy --to {}", back.0.url)).env("HOURS_LATER", "2").ok().await;
    for release in [New, Format2] {
        assert!(back.ok(release, "place a 4").await.starts_with(&placed));
        back.call(release, "run --until-idle").env("HOURS_LATER", "2").ok().await;
        assert_finished(&back.0.url, release).await;
    }
    assert_eq!(back.number("select count(*) from mails").await, 0);
}
