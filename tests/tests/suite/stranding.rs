//! Id counters that start again, tables that are emptied, and what earlier releases left behind then.

use eventstore_tests::{Running, TestBackend};

use super::Db;
use super::support::{Act, Fixture, MINUTE};

super::tests![
    events_are_delivered_after_the_id_counters_start_again,
    a_running_loop_delivers_them_too,
    a_backlog_keeps_its_order_when_the_counters_start_again,
    a_store_works_whichever_tables_were_emptied,
    events_below_every_checkpoint_are_found_and_delivered,
    a_temporary_table_with_a_counter_hides_no_events,
];

/// As on a logical replica, which gets the rows and not the counters.
pub async fn reset_counters(f: &Fixture) {
    f.sql(if Db::IS_POSTGRES {
        "select setval(oid, 1, false) from pg_class where relkind = 'S' and relname like 'eventstore%'"
    } else {
        "delete from sqlite_sequence where name like 'eventstore%'"
    })
    .await;
}

/// 3,300 events, handled and pruned. On PostgreSQL that leaves the sequencer's floor above 1,000.
pub async fn pruned() -> Fixture {
    let f = Fixture::new(&["each"]).await;
    for _ in 0..3 {
        f.note(0..1100, 2).await;
        f.settle().await;
    }
    f.clock.advance(10 * MINUTE);
    assert_eq!(f.admin().prune("order", MINUTE).await.unwrap().deleted, 3300);
    f.sql("delete from effects").await;
    f
}

async fn events_are_delivered_after_the_id_counters_start_again() {
    for reopens in [true, false] {
        let mut f = pruned().await;
        reset_counters(&f).await;
        if reopens {
            f.store = f.another(|builder| builder).await;
        }
        // Without a new start, these pass the floor and reach into the log's last run.
        f.note(0..2500, 2).await;
        f.settle().await;
        f.note(2500..2505, 2).await;
        f.settle().await;
        f.assert_effects("each", 0..2505, 2).await;
        assert_eq!(f.read_all().await.unwrap().len(), 2505);
        assert!(f.status().await.unwrap().is_healthy());
    }
}

async fn a_running_loop_delivers_them_too() {
    let f = pruned().await;
    let running = Running::start(&f);
    f.note([0], 2).await;
    f.until_effects("each", 1).await;
    reset_counters(&f).await;
    f.note(1..6, 2).await;
    f.until_effects("each", 6).await;
    running.stop().await;
    f.assert_effects("each", 0..6, 2).await;
}

async fn a_backlog_keeps_its_order_when_the_counters_start_again() {
    let f = pruned().await;
    f.note(0..4, 2).await;
    reset_counters(&f).await;
    f.note(4..8, 2).await;
    f.settle().await;
    f.assert_effects("each", 0..8, 2).await;
    // The other tables' counters are set too: this release is new to the database.
    f.sql("update eventstore_releases set names = '[]'").await;
    f.another(|builder| builder).await;
}

async fn a_store_works_whichever_tables_were_emptied() {
    let mut f = Fixture::new(&["each"]).await;
    let list = if Db::IS_POSTGRES { "select tablename::text from pg_tables where tablename" } else { "select name from sqlite_master where type = 'table' and name" };
    let list = sqlx::AssertSqlSafe(format!("{list} like 'eventstore%' order by 1"));
    let tables: Vec<String> = sqlx::query_scalar(list).fetch_all(&f.db.pool).await.unwrap();
    let mut random = fastrand::Rng::with_seed(11);
    let at_random: Vec<Vec<&String>> = (0..25).map(|_| tables.iter().filter(|_| random.bool()).collect()).collect();
    let spared = tables.iter().map(|table| vec![table]).chain([vec![]]).chain(at_random);
    for (round, spared) in (1..).zip(spared) {
        let (old, new) = (round * 100..round * 100 + 6, round * 100 + 10..round * 100 + 13);
        // A parked stream stays parked if its events are spared, and rightly.
        let keeps_events = spared.iter().any(|table| *table == "eventstore_events");
        if !keeps_events {
            f.script.on(old.start + 1, Act::FailForGood);
        }
        f.note(old.clone(), 2).await;
        f.settle().await;
        f.script.mend(old.start + 1);
        for table in tables.iter().filter(|table| !spared.contains(table)) {
            f.sql(match (Db::IS_POSTGRES, round % 2) {
                (true, 0) => format!("truncate {table} restart identity"),
                (true, _) => format!("truncate {table}"),
                (false, 0) => format!("delete from {table}; delete from sqlite_sequence where name = '{table}'"),
                (false, _) => format!("delete from {table}"),
            })
            .await;
        }
        f.store = f.builder_on(f.db.pool.clone()).open().await.unwrap_or_else(|error| panic!("{spared:?}: {error}"));
        f.note(new.clone(), 2).await;
        f.settle().await;
        let effects = f.effects("each").await.into_iter().filter(|n| new.contains(n));
        assert_eq!(Vec::from_iter(effects), Vec::from_iter(new), "spared: {spared:?}");
    }
}

/// What format 1 made of a reset counter on SQLite, and of an emptied log on PostgreSQL.
async fn events_below_every_checkpoint_are_found_and_delivered() {
    let mut f = pruned().await;
    f.note(0..5, 2).await;
    f.read_all().await.unwrap();
    f.sql(if Db::IS_POSTGRES {
        "delete from eventstore_log where position <= 3300; update eventstore_log set position = position - 3300"
    } else {
        "update eventstore_events set id = id - 3300; update sqlite_sequence set seq = 5 where name = 'eventstore_events'"
    })
    .await;
    assert!(!f.status().await.unwrap().is_healthy());

    f.store = f.another(|builder| builder).await;
    f.settle().await;
    f.assert_effects("each", 0..5, 2).await;
    let status = f.status().await.unwrap();
    assert!(status.is_healthy() && status.warnings[0].contains("after position 0"), "{status:?}");
}

async fn a_temporary_table_with_a_counter_hides_no_events() {
    let mut f = Fixture::new(&["each"]).await;
    f.store = f.builder_on(f.db.pool_of(1)).open().await.unwrap();
    let create = sqlx::AssertSqlSafe(format!("create temporary table scratch (id {})", Db::SERIAL));
    sqlx::raw_sql(create).execute(f.pool()).await.unwrap();
    f.note(0..3, 1).await;
    f.settle().await;
    assert_eq!((f.effects("each").await, f.status().await.unwrap().head), (vec![0, 1, 2], 3));
}
