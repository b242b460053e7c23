//! PostgreSQL as it is hosted: restored elsewhere, and behind a pooler.

use std::process::{Command, Stdio};
use std::time::Duration;

use eventstore::AnyEvent;
use eventstore_tests::{Database, Running, Server, server_tests};
use sqlx::postgres::PgPoolOptions;
use sqlx::{Executor, Postgres};

use crate::events::Noted;
use crate::postgres::support::{Act, Fixture};

server_tests![
    a_dump_with_a_backlog_restores_into_a_new_cluster,
    nothing_depends_on_a_connections_state_or_on_listening,
];

async fn a_dump_with_a_backlog_restores_into_a_new_cluster() {
    let old = Fixture::new(&["each"]).await;
    // The old cluster's transaction ids are far ahead of any that the new one will hand out.
    old.sql("do $$ begin for i in 1..5000 loop perform pg_current_xact_id(); commit; end loop; end $$").await;
    old.script.on(7, Act::FailForGood);
    for round in 0..3 {
        old.note(round * 1100..round * 1100 + 1100, 10).await;
        old.settle().await;
    }
    // Part of the backlog has its positions, and part has none yet.
    old.note(3300..3400, 10).await;
    old.read_all().after(3399).await.unwrap();
    old.note(3400..3500, 10).await;

    let (cluster, programs) = (Server::postgres(), Server::postgres_programs());
    let mut dump =
        Command::new(programs.join("pg_dump")).arg(&old.db.url).stdout(Stdio::piped()).spawn().unwrap();
    let mut restore = Command::new(programs.join("psql"));
    restore
        .args(["--quiet", "--set", "ON_ERROR_STOP=1", &cluster.url])
        .stdin(dump.stdout.take().unwrap())
        .stdout(Stdio::null());
    assert!(restore.status().unwrap().success() && dump.wait().unwrap().success());

    let db = Database::<Postgres>::at(&cluster.url).await;
    let store = old.builder_on(db.pool.clone()).open().await.unwrap();
    let mut new = old;
    (new.db, new.store) = (db, store);
    new.script.mend(7);
    new.admin().retry_all("each").await.unwrap();
    for round in 0..3 {
        new.note(3500 + round * 1100..4600 + round * 1100, 10).await;
        new.settle().await;
    }
    new.assert_effects("each", 0..6800, 10).await;
}

/// What a pooler in transaction mode does to its clients, apart from handling prepared statements.
async fn nothing_depends_on_a_connections_state_or_on_listening() {
    let f = Fixture::new(&["each"]).await;
    let forgetful = || {
        let pool = PgPoolOptions::new().max_connections(4).max_lifetime(Duration::from_millis(300)).after_release(|conn, _| {
            Box::pin(async {
                conn.execute("reset all; unlisten *; discard temp; discard sequences; select pg_advisory_unlock_all()").await.map(|_| true)
            })
        });
        f.builder_on(pool.connect_lazy(&f.db.url).unwrap()).listen(false).open()
    };
    let (writer, loops) =
        (forgetful().await.unwrap(), [forgetful().await.unwrap(), forgetful().await.unwrap()]);
    let loops = loops.each_ref().map(Running::start);
    for round in 0..100 {
        let events: Vec<Noted> = (0..3).map(|step| Noted { n: round * 3 + step }).collect();
        let mut tx = writer.begin().await.unwrap();
        writer
            .append_all(&mut tx, "s0", &events.iter().map(|event| event as &dyn AnyEvent).collect::<Vec<_>>())
            .await
            .unwrap();
        tx.commit().await.unwrap();
    }
    f.until_effects("each", 300).await;
    let listeners =
        "select count(*) from pg_stat_activity where datname = current_database() and query ilike 'listen%'";
    assert_eq!(f.number(listeners).await, 0);
    for running in loops {
        running.stop().await;
    }
    assert_eq!(f.effects("each").await, Vec::from_iter(0..300));
}
