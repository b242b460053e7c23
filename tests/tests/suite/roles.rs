//! PostgreSQL roles with few privileges, or with time limits of their own.

use std::time::Duration;

use eventstore::{Retry, SubscriberSettings};
use eventstore_tests::{Database, Server, assert_error, postgres_17_tests, server_tests, until};
use sqlx::PgPool;

use crate::postgres::stranding::reset_counters;
use crate::postgres::support::{Act, Fixture, MINUTE, Store};

server_tests![a_counter_that_is_behind_and_cannot_be_set_is_reported];
postgres_17_tests![the_roles_transaction_timeout_ends_no_handler_and_no_repair];

async fn a_counter_that_is_behind_and_cannot_be_set_is_reported() {
    let f = Fixture::new(&["each"]).await;
    f.note(0..3, 1).await;
    let (_, url) = f.db.role("select, insert, update, delete", "usage, select").await;
    let open = async |url: &str| f.builder_on(PgPool::connect(url).await.unwrap()).open().await;
    let early = open(&url).await.unwrap();
    assert!(early.status().await.unwrap().findings.iter().all(|finding| finding.code != "counter_behind"));

    reset_counters(&f).await;
    assert_error(open(&url).await, &["eventstore_events_id_seq", "eventstore migrate"]);
    let status = early.status().await.unwrap();
    assert!(status.findings.iter().any(|finding| finding.code == "counter_behind" && finding.is_problem));
    // One that only reads draws no ids.
    let reader = open(&f.db.role("select", "select").await.1).await.unwrap();
    assert_eq!(reader.read("order", "s0").await.unwrap().len(), 3);

    f.another(|builder| builder).await;
    open(&url).await.unwrap().run_until_idle().await.unwrap();
    assert!(early.status().await.unwrap().is_healthy());
}

async fn the_roles_transaction_timeout_ends_no_handler_and_no_repair() {
    let server = Server::postgres_17();
    let f = Fixture::on(Database::at(&server.url).await, &["each"], |builder| builder).await;
    let limited = PgPool::connect(&format!("{}?options=-c%20transaction_timeout%3D1000", server.url)).await;
    let settings = SubscriberSettings::new().batch(1).retry(Retry::fixed(MINUTE, 1));
    let store: Store = f.builder_on(limited.unwrap()).subscriber("each", settings).open().await.unwrap();

    // The first batch begins a transaction, and the others are chained to it.
    for n in [0, 2] {
        f.script.on(n, Act::Sql("select pg_sleep(1.5)"));
    }
    f.note(0..4, 1).await;
    store.run_until_idle().await.unwrap();
    assert_eq!((f.effects("each").await, f.script.take_calls()), (vec![0, 1, 2, 3], vec![0, 1, 2, 3]));

    let mut in_the_way = f.begin().await.unwrap();
    sqlx::raw_sql("select from eventstore_subscribers for update").execute(&mut *in_the_way).await.unwrap();
    let own = store.clone();
    let pause = tokio::spawn(async move { own.admin().pause("each").await });
    let waited = "select count(*) from pg_stat_activity where wait_event_type = 'Lock' and now() - xact_start > '1.5s'";
    until("it has waited past the limit", async || pause.is_finished() || f.number(waited).await == 1).await;
    in_the_way.commit().await.unwrap();
    pause.await.unwrap().unwrap();

    // The application's own transactions keep the limit.
    let mut own = store.begin().await.unwrap();
    let slept = tokio::time::timeout(
        Duration::from_secs(60),
        sqlx::raw_sql("select pg_sleep(30)").execute(&mut *own),
    );
    assert!(slept.await.unwrap().is_err());
}
