//! Batches that follow each other in one message, on rows that were read ahead. Only PostgreSQL has them.

use eventstore::{Builder, SubscriberSettings};
use eventstore_tests::{Running, server_tests, until};
use sqlx::Postgres;

use crate::events::Noted;
use crate::postgres::support::{Act, Fixture};

server_tests![
    each_batch_of_a_chain_is_a_transaction_with_the_usual_limits,
    a_handler_cannot_end_a_chained_transaction_or_leave_settings_behind,
    a_stream_that_fails_is_passed_over_in_the_rows_that_were_read_ahead,
    rows_that_were_read_ahead_are_dropped_when_the_lane_has_changed,
    workers_that_start_ahead_of_the_sequencer_need_no_second_connection,
];

fn batch(size: u32) -> impl FnOnce(Builder<Postgres>) -> Builder<Postgres> {
    move |builder| builder.subscriber("each", SubscriberSettings::new().batch(size))
}

async fn each_batch_of_a_chain_is_a_transaction_with_the_usual_limits() {
    let f = Fixture::with(&["each"], batch(1)).await;
    f.sql(
        "alter table effects
         add transaction_id text default pg_current_xact_id(),
         add lock_timeout interval default current_setting('lock_timeout')::interval,
         add settings text default concat_ws(' ', current_setting('statement_timeout'),
             current_setting('idle_in_transaction_session_timeout'), current_setting('enable_seqscan'),
             current_setting('plan_cache_mode'), current_setting('synchronous_commit'), current_setting('transaction_isolation'))",
    )
    .await;
    f.note(0..200, 7).await;
    f.settle().await;
    f.assert_effects("each", 0..200, 7).await;
    assert_eq!(f.number("select count(distinct transaction_id) from effects").await, 200);
    assert_eq!(f.number("select count(distinct settings) from effects").await, 1);
    assert_eq!(
        f.number("select count(*) from effects where lock_timeout between '250 ms' and '550 ms'").await,
        200
    );
}

async fn a_handler_cannot_end_a_chained_transaction_or_leave_settings_behind() {
    for size in [1, 3] {
        let f = Fixture::with(&["each"], batch(size)).await;
        f.sql("create schema acme").await;
        // Far enough apart for a chain to form before each.
        for (n, statement) in [(41, "commit"), (101, "rollback"), (161, "rollback; begin read write")] {
            f.script.on(n, Act::Script(statement));
        }
        f.script.on(220, Act::Script("set search_path = acme, public"));
        f.note(0..260, 260).await;
        f.settle().await;
        f.assert_effects("each", (0..260).filter(|n| ![41, 101, 161].contains(n)), 260).await;
        assert_eq!(f.waiting().await.len(), 3);

        let mut connections = Vec::new();
        for _ in 0..f.pool().size() {
            connections.push(f.pool().acquire().await.unwrap());
        }
        for conn in &mut connections {
            let is_fresh = "select current_setting('transaction_read_only') = 'off' and current_setting('search_path') !~ 'acme'
                            and now() = statement_timestamp() and not exists (select from pg_cursors where name <> '')";
            let row = sqlx::raw_sql(is_fresh).fetch_one(&mut **conn).await.unwrap();
            assert!(sqlx::Row::get::<bool, _>(&row, 0), "batches of {size}");
        }
    }
}

async fn a_stream_that_fails_is_passed_over_in_the_rows_that_were_read_ahead() {
    for (size, events) in [(2, 200), (250, 1500)] {
        let f = Fixture::with(&["each"], batch(size)).await;
        let failing = events / 2;
        f.script.on(failing, Act::FailForGood);
        f.note(0..events, 5).await;
        f.settle().await;
        f.assert_effects("each", (0..events).filter(|n| *n < failing || n % 5 != failing % 5), 5).await;
        f.script.mend(failing);
        f.admin().retry_all("each").await.unwrap();
        f.settle().await;
        f.assert_effects("each", 0..events, 5).await;
    }
}

/// A repair gets the lane between two batches only by chance, so a handler does what one would.
async fn rows_that_were_read_ahead_are_dropped_when_the_lane_has_changed() {
    let parks_a_stream = "update eventstore_lanes set revision = revision + 1;
        insert into eventstore_stalls (subscriber, stream_type, stream_id, source, slot, sequence, position, state, attempts, since, reason)
        values ('each', 'order', 'later', '', 0, 1, 1, 'parked', 1, 0, 'by hand')";
    for (size, events) in [(1, 41), (250, 500)] {
        let f = Fixture::with(&["each"], batch(size)).await;
        f.script.on(events - 1, Act::Script(parks_a_stream));
        f.note(0..events, 5).await;
        f.add("later", &Noted { n: -1 }).await;
        f.note(events..events + 10, 5).await;
        f.settle().await;
        f.assert_effects("each", 0..events + 10, 5).await;
    }
}

async fn workers_that_start_ahead_of_the_sequencer_need_no_second_connection() {
    let f = Fixture::new(&["each", "bulk"]).await;
    let running = Running::start(&f.builder_on(f.db.pool_of(1)).open().await.unwrap());
    for n in 0..20 {
        f.note([n], 2).await;
        until("both have handled it", async || f.script.calls(n) == 2).await;
    }
    f.until_effects("each", 20).await;
    f.until_effects("bulk", 20).await;
    running.stop().await;
    f.assert_effects("each", 0..20, 2).await;
    f.assert_effects("bulk", 0..20, 2).await;
}
