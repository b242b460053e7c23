//! The command on PostgreSQL as it is hosted: under a role with few privileges, and on a logical replica.

use eventstore_tests::{Database, LogicalMove, TestBackend, server_tests, until};
use sqlx::Postgres;

use crate::postgres::support::*;

server_tests![a_copy_needs_a_role_that_can_set_the_counters, verify_and_tail_leave_a_logical_replica_alone];

async fn a_copy_needs_a_role_that_can_set_the_counters() {
    let (service, target) = (Service::new().await, Service::new().await);
    service.ok(FIRST, "append a 3").await;
    target.ok(STANDALONE, "migrate").await;
    let (role, url) = target.0.role("all", "usage, select").await;
    let copy = format!("copy --to {url}");
    service.run(STANDALONE, &copy).await.exits(3, &["eventstore_events_id_seq", "grant"]);
    assert_eq!(target.ok(STANDALONE, "export").await.out, "");

    target.sql(&format!("grant update on all sequences in schema public to {role}")).await;
    service.ok(STANDALONE, &copy).await;
    output(target.command(FIRST, "append a 1").env("DATABASE_URL", &url), "").await.exits(0, &[]);
    target.ok(FIRST, "verify").await.exits(0, &["Read 4 event(s)"]);
}

async fn verify_and_tail_leave_a_logical_replica_alone() {
    let moving = LogicalMove::prepare().await;
    let (old, new) =
        (Service(Database::at(&moving.old_url).await), Service(Database::at(&moving.new_url).await));
    old.sql(&format!(
        "create table deliveries (id {}, stream_id text, sequence bigint, cents bigint)",
        Postgres::SERIAL
    ))
    .await;
    // These two have no positions yet.
    old.ok(FIRST, "append a 2").await;
    moving.subscribe().await;

    for arguments in ["verify", "tail", "export", "migrate", "show order/a"] {
        new.ok(FIRST, arguments).await;
        let runs = sqlx::query_scalar::<_, i64>("select count(*) from eventstore_log").fetch_one(&new.0.pool);
        assert_eq!(runs.await.unwrap(), 0, "`{arguments}` gave positions");
    }
    new.run(FIRST, "run --until-idle").await.exits(3, &["drop subscription"]);

    old.ok(FIRST, "append a 1").await;
    old.ok(FIRST, "run --until-idle").await;
    until("the new server has everything", async || new.delivered().await.len() == 3).await;
    new.ok(FIRST, "verify").await.exits(0, &["Read 3 event(s)"]);
}
