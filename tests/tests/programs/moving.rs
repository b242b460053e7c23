//! `copy`, `export` and `import`, and the flags that wait or show more.

use eventstore::Value;
use eventstore_tests::{Database, TestBackend};
use sqlx::{Postgres, Sqlite};

use super::Db;
use super::support::*;

super::tests![
    a_copy_that_was_cut_off_cannot_be_opened_and_is_resumed,
    a_copy_refuses_a_running_loop_and_a_target_that_is_not_empty,
    an_export_is_imported_as_it_was,
    a_bad_line_is_named_and_nothing_is_imported,
    a_replay_can_be_waited_for_and_show_gives_details,
    a_terminal_gets_a_progress_bar,
];

mod across {
    use super::*;

    eventstore_tests::server_tests![a_store_moves_to_either_database_and_goes_on];

    async fn a_store_moves_to_either_database_and_goes_on() {
        let (sqlite, postgres) = (Database::<Sqlite>::new().await, Database::<Postgres>::new().await);
        for (url, serial) in [(&sqlite.url, Sqlite::SERIAL), (&postgres.url, Postgres::SERIAL)] {
            let service = busy().await;
            service.ok(STANDALONE, &format!("copy --to {url}")).await.exits(0, &["Copied and checked 256 event(s)"]);
            let there = async |program: &str, arguments: &str| output(service.command(program, arguments).env("DATABASE_URL", url), "").await.exits(0, &[]).out;
            for listing in ["export --personal", "tail -n 999 --json", "parked --json", "timers --json", "erasures", "quarantine --json"] {
                assert_eq!(there(STANDALONE, listing).await, service.ok(STANDALONE, listing).await.out, "{listing}");
            }
            let table = sqlx::raw_sql(sqlx::AssertSqlSafe(format!("create table deliveries (id {serial}, stream_id text, sequence bigint, cents bigint)")));
            if *url == sqlite.url { table.execute(&sqlite.pool).await.map(drop) } else { table.execute(&postgres.pool).await.map(drop) }.unwrap();
            for arguments in ["append a 1", "retry delivery --all", "run --until-idle", "verify", "status --json"] {
                output(service.command(FIRST, arguments).env("DATABASE_URL", url), "").await.exits(i32::from(arguments.starts_with("status")), &[]);
            }
            let delivered = "select stream_id || sequence from deliveries order by 1";
            let delivered: Vec<String> = if *url == sqlite.url { sqlx::query_scalar(delivered).fetch_all(&sqlite.pool).await } else { sqlx::query_scalar(delivered).fetch_all(&postgres.pool).await }.unwrap();
            assert_eq!(delivered, ["a251", "b1", "b2", "c1"]);
        }
    }
}

/// It has handled `a`, parked `b`, and not yet seen `c`.
async fn busy() -> Service {
    let service = Service::new().await;
    for arguments in ["append a 250", "append b 2", "schedule t", "sign Ann", "sign Bob", "erase A --yes"] {
        service.ok(FIRST, arguments).await;
    }
    output(service.command(FIRST, "run --until-idle").env("FAIL_ON", "b"), "").await.exits(0, &[]);
    service.ok(FIRST, "append c 1").await;
    let body = if Db::IS_POSTGRES { r"'\x00ff'" } else { "x'00ff'" };
    service.sql(&format!("insert into eventstore_quarantine (received_at, fingerprint, retry, reason, routing_key, content_type, headers, body) values (1, 2, false, 'r', 'k', '', '{{}}', {body})")).await;
    service
}

async fn a_copy_that_was_cut_off_cannot_be_opened_and_is_resumed() {
    let (service, target) = (busy().await, Service::new().await);
    let copy = format!("copy --to {}", target.0.url);
    target.ok(FIRST, "append a 0").await;
    target.sql("create unique index obstacle on eventstore_keys (source)").await;
    service.run(STANDALONE, &copy).await.exits(3, &[]);
    target.run(FIRST, "append a 1").await.exits(1, &["copy into this database is not finished"]);
    target.sql("drop index obstacle; delete from eventstore_events where id > 100").await;

    let other = Service::new().await;
    other.ok(FIRST, "append a 100").await;
    other.run(STANDALONE, &copy).await.exits(3, &["are not the source's"]);
    service.ok(STANDALONE, &copy).await.exits(0, &["Resuming after position 100", "checked 256"]);
    target.ok(FIRST, "verify").await;
}

async fn a_copy_refuses_a_running_loop_and_a_target_that_is_not_empty() {
    let (service, target) = (Service::new().await, Service::new().await);
    let copy = format!("copy --to {}", target.0.url);
    service.ok(FIRST, "append a 1").await;
    target.ok(FIRST, "schedule b").await;
    service.run(STANDALONE, &copy).await.exits(3, &["not empty"]);
    target.ok(STANDALONE, "timers").await.exits(0, &["order/b"]);
    let _running = service.command(FIRST, "run").stderr(std::process::Stdio::null()).spawn().unwrap();
    eventstore_tests::until("it runs", async || service.delivered().await.len() == 1).await;
    service.ok(STANDALONE, "pause delivery").await;
    service.run(STANDALONE, &copy).await.exits(3, &["stop the service first"]);
}

async fn import(service: &Service, text: &str, flags: &str) -> Ran {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    service.run(STANDALONE, &format!("import {}{flags}", file.path().display())).await
}

async fn an_export_is_imported_as_it_was() {
    let (service, target) = (busy().await, Service::new().await);
    service.ok(FIRST, "append line\nbreak 1").await;
    for table in ["events", "streams"] {
        service.sql(&format!("update eventstore_{table} set source = 'shop' where stream_id = 'c'")).await;
    }
    // Another service's payload is stored with the line breaks that it came with.
    service.sql("update eventstore_events set payload = replace(payload, '{', '{\r\n') where stream_id = 'c'").await;
    service.run(STANDALONE, "export").await.exits(2, &["pass --personal"]);
    let lines = service.ok(STANDALONE, "export --personal").await.out;
    assert_eq!(lines.lines().next().unwrap().parse::<Value>().unwrap()["type"], "order.placed");

    target.ok(STANDALONE, "migrate").await;
    import(&target, &format!("\u{feff}{}", lines.replace('\n', "\r\n\n")), "").await.exits(0, &["Imported 257"]);
    assert_eq!(target.ok(STANDALONE, "export --personal").await.out, lines);
    assert!(!target.0.holds("Bob\"").await && target.ok(STANDALONE, "erasures").await.out.contains("\"A\""));
    target.ok(STANDALONE, "show order/c --source shop").await;
    target.ok(STANDALONE, "show order/line\nbreak").await;
    target.ok(FIRST, "run --until-idle").await;
    assert_eq!(target.delivered().await.len(), 254);
    import(&target, &lines, "").await.exits(3, &["line 1 ", "imported before"]);
}

async fn a_bad_line_is_named_and_nothing_is_imported() {
    let service = Service::new().await;
    service.ok(STANDALONE, "migrate").await;
    let good = "{\"specversion\":\"1.0\",\"id\":\"1\",\"source\":\"old\",\"type\":\"order.raw\",\"subject\":\"s\",\"data\":1}\n";
    for (bad, says) in [("{", "not a CloudEvent"), ("{}", "`specversion` is missing"), (&good.replace("\"data", "\"streamsequence\":9,\"data"), "the next of"), (&" ".repeat(4 << 20), "longer than")] {
        import(&service, &(good.repeat(600) + bad), "").await.exits(3, &["line 601 ", says]);
        assert_eq!(service.ok(STANDALONE, "export").await.out, "");
    }
    let late = good.replace("\"s\"", "\"late\",\"streamsequence\":9");
    import(&service, &late, "").await.exits(3, &["line 1 ", "--pruned"]);
    import(&service, &late, " --pruned").await.exits(0, &[]);
    service.ok(FIRST, "verify").await;
    import(&service, &(good.to_owned() + &good.replace("\"1\"", "\"2\"")), " --as-history").await.exits(0, &["Imported 2"]);
    service.ok(STANDALONE, "show order/s --details").await.exits(0, &["#2", "eventstore.history"]);
}

async fn a_replay_can_be_waited_for_and_show_gives_details() {
    let service = Service::new().await;
    service.ok(FIRST, "append a 30").await;
    service.ok(FIRST, "run --until-idle").await;
    let _running = service.command(FIRST, "run").stderr(std::process::Stdio::null()).spawn().unwrap();
    service.ok(STANDALONE, "replay delivery --wait --yes").await.exits(0, &["has replayed up to position 30"]);
    assert_eq!(service.delivered().await.len(), 60);
    let id = service.ok(STANDALONE, "tail -n 1 --json").await.json()["id"].clone();
    service.ok(STANDALONE, "show order/a --details").await.exits(0, &[id.as_str().unwrap()]);
}

async fn a_terminal_gets_a_progress_bar() {
    let service = Service::new().await;
    service.ok(FIRST, "append a 2").await;
    let on_a_terminal = "import pty, sys; pty.spawn(sys.argv[1:])";
    output(service.command("python3", "-c").args([on_a_terminal, FIRST, "verify"]), "").await.exits(0, &["[############............]  50%"]);
    assert!(!service.ok(FIRST, "verify").await.err.contains('#'));
}
