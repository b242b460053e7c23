//! Several processes on one database.

use std::process::Stdio;

use eventstore_tests::{Database, TestBackend, until};
use futures_util::future::join_all;

use super::Db;
use super::support::*;

super::tests![sixteen_processes_open_an_empty_database_at_once, two_processes_append_while_two_subscribe, an_event_that_aborts_the_process_is_parked];

async fn sixteen_processes_open_an_empty_database_at_once() {
    // For SQLite, a file that does not exist yet.
    let folder = tempfile::tempdir().unwrap();
    let url = Db::create(&folder).await;
    let mut commands: Vec<_> = (0..16).map(|_| tokio::process::Command::new(FIRST)).collect();
    for ran in join_all(commands.iter_mut().map(|command| output(command.args(["append", "a", "1"]).env("DATABASE_URL", &url), ""))).await {
        ran.exits(0, &[]);
    }
    let service = Service(Database::at(&url).await);
    assert_eq!(service.ok(STANDALONE, "show order a").await.out.lines().count(), 16);
}

async fn two_processes_append_while_two_subscribe() {
    let service = Service::new().await;
    let loops = [(); 2].map(|()| service.command(FIRST, "run").stderr(Stdio::piped()).spawn().unwrap());
    tokio::join!(service.ok(FIRST, "append a 150"), service.ok(FIRST, "append a 150"));
    until("all are delivered", async || service.delivered().await.len() >= 300).await;
    for child in loops {
        terminate(&child).await;
        let output = child.wait_with_output().await.unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success() && log.ends_with("Stopped.\n") && !log.contains("locked"), "{log}");
    }
    let sequences: Vec<i64> = sqlx::query_scalar("select sequence from deliveries order by id").fetch_all(&service.0.pool).await.unwrap();
    assert_eq!(sequences, Vec::from_iter(1..=300));
}

async fn an_event_that_aborts_the_process_is_parked() {
    let service = Service::new().await;
    for appended in ["a 3", "fatal 1", "b 3"] {
        service.ok(FIRST, &format!("append {appended}")).await;
    }
    let mut deaths = 0;
    while output(service.command(FIRST, "run --until-idle").env("ABORT_ON", "fatal"), "").await.code == 134 {
        deaths += 1;
        assert!(deaths <= 4, "it goes on dying");
    }
    assert_eq!((deaths, service.delivered().await.len()), (4, 6));
    service.run(FIRST, "parked").await.exits(0, &["fatal", "died"]);
}
