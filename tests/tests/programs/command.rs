//! The `eventstore` command, alone and mounted.

use std::process::Stdio;

use eventstore::{Value, json};
use eventstore_tests::{PATIENCE, TestBackend, until};
use tokio::io::{AsyncBufReadExt, BufReader};

use super::Db;
use super::support::*;

super::tests![
    a_parked_stream_is_found_mended_and_drained,
    a_skip_says_what_it_will_do_and_asks,
    pause_resume_replay_and_remove,
    show_and_tail_print_events_without_control_codes,
    timers_are_listed_and_cancelled,
    tail_follows_new_events,
    prune_counts_asks_and_deletes,
    the_inboxs_commands_list_retry_drop_and_accept,
    verify_audits_the_log_and_the_streams,
    verify_compares_snapshots_with_full_folds,
    the_dashboard_needs_a_password_beyond_loopback,
    verify_reports_what_reads_and_loses_something,
    the_document_is_true_of_a_service_that_only_consumes,
    incidents_are_listed_and_acknowledged,
    reading_commands_never_create_or_migrate,
    mistakes_get_a_suggestion_and_never_the_password,
    the_mounted_command_lists_events_and_exports_schemas,
];

async fn with_a_parked_stream() -> Service {
    let service = Service::new().await;
    service.ok(FIRST, "append order-1 3").await;
    service.ok(FIRST, "append order-2 1").await;
    output(service.command(FIRST, "run --until-idle").env("FAIL_ON", "order-1"), "").await.exits(0, &[]);
    service
}

async fn a_parked_stream_is_found_mended_and_drained() {
    let service = with_a_parked_stream().await;
    service.run(STANDALONE, "status").await.exits(1, &["delivery", "stopped", "POSITION", "`delivery` has 1 parked stream(s)"]);
    assert_eq!(service.run(STANDALONE, "status --json").await.json()["findings"][0]["code"], "parked");
    let status = service.run(STANDALONE, "status --json").await.exits(1, &[]).json();
    assert_eq!((&status["subscribers"][0]["lag"], &status["subscribers"][0]["parked"]), (&json!(3), &json!(1)));
    let parked = service.ok(STANDALONE, "parked").await.exits(0, &["order/order-1", "order.placed", "no van for order-1\\nat all"]);
    assert_eq!(parked.out.lines().count(), 2);

    service.ok(STANDALONE, "retry delivery order/order-1").await;
    service.run(STANDALONE, "status --max-lag 0s").await.exits(1, &["behind"]);
    service.ok(FIRST, "run --until-idle").await;
    assert_eq!(service.delivered().await.len(), 4);
    service.ok(STANDALONE, "status --max-lag 0s").await;
    assert_eq!(service.ok(STANDALONE, "parked --json").await.json(), json!([]));
    service.ok(STANDALONE, "retry delivery --all").await.exits(0, &["0 stream(s)"]);
}

async fn a_skip_says_what_it_will_do_and_asks() {
    let service = with_a_parked_stream().await;
    let skip = async |answer| output(&mut service.command(STANDALONE, "skip delivery order order-1"), answer).await;
    skip("").await.exits(1, &["will never handle event 1", "--yes"]);
    skip("n\n").await.exits(1, &["nothing was changed"]);
    assert_eq!(service.ok(STANDALONE, "skipped --json").await.json(), json!([]));
    skip("y\r\n").await.exits(0, &["Skipped event 1"]);
    service.ok(FIRST, "run --until-idle").await;
    assert_eq!(service.delivered().await.len(), 3);
    service.ok(STANDALONE, "skipped").await.exits(0, &["order/order-1", "no van"]);
}

async fn pause_resume_replay_and_remove() {
    let service = Service::new().await;
    service.ok(FIRST, "append a 2").await;
    service.ok(STANDALONE, "pause delivery").await;
    service.ok(FIRST, "run --until-idle").await;
    service.ok(STANDALONE, "status").await.exits(0, &["paused"]);
    assert!(service.delivered().await.is_empty());
    service.ok(STANDALONE, "resume delivery").await;
    service.ok(FIRST, "run --until-idle").await;

    service.run(STANDALONE, "replay delivery").await.exits(1, &["may be doubled"]);
    service.run(STANDALONE, "replay delivery --yes --clear-table deliveries\";--").await.exits(3, &["nothing was changed"]);
    service.ok(STANDALONE, "replay delivery --from 2 --clear-table deliveries --yes").await;
    assert!(service.delivered().await.is_empty());
    service.ok(FIRST, "run --until-idle").await;
    assert_eq!(service.delivered().await, [100]);

    service.run(STANDALONE, "remove delivery").await.exits(1, &["will be forgotten"]);
    service.ok(STANDALONE, "remove delivery -y").await;
    service.ok(STANDALONE, "status").await.exits(0, &["No subscriber"]);
}

async fn show_and_tail_print_events_without_control_codes() {
    let service = Service::new().await;
    service.ok(FIRST, "append a/b\u{1b}[31m\u{202e} 3").await;
    for arguments in ["show order/a/b\u{1b}[31m\u{202e}", "show order a/b\u{1b}[31m\u{202e} --json", "tail", "tail --json"] {
        let out = service.ok(STANDALONE, arguments).await.out;
        assert_eq!(out.lines().count(), 3);
        assert!(!out.contains(['\u{1b}', '\u{9b}', '\u{202e}']), "{out:?}");
    }
    let last = service.ok(STANDALONE, "tail -n 1 --json").await.json();
    assert_eq!((&last["position"], &last["stream_id"]), (&json!(3), &json!("a/b\u{1b}[31m\u{202e}")));
    assert_eq!(last["payload"]["to"]["city"], "Oslo\u{1b}[2J\u{9b}");
}

async fn tail_follows_new_events() {
    let service = Service::new().await;
    service.ok(FIRST, "append a 1").await;
    let mut tail = service.command(STANDALONE, "tail --follow --json").stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(tail.stdout.take().unwrap()).lines();
    for sequence in 1..=3 {
        let line = tokio::time::timeout(PATIENCE, lines.next_line()).await.unwrap().unwrap().unwrap();
        assert_eq!(line.parse::<Value>().unwrap()["sequence"], sequence);
        service.ok(FIRST, "append a 1").await;
    }
    drop(lines);
    service.ok(FIRST, "append a 1").await;
    assert!(tokio::time::timeout(PATIENCE, tail.wait()).await.unwrap().unwrap().success());
}

async fn prune_counts_asks_and_deletes() {
    let service = with_a_parked_stream().await;
    service.run(STANDALONE, "prune order --older-than 30").await.exits(2, &["as in 30d"]);
    service.ok(STANDALONE, "prune order --older-than 1d").await.exits(0, &["Deleted 0"]);
    service.ok(STANDALONE, "prune order --older-than 0s --dry-run").await.exits(0, &["Would delete 1", "Kept 3"]);
    service.run(STANDALONE, "prune order --older-than 0s").await.exits(1, &["1 event(s) of type `order`", "for good"]);
    assert_eq!(service.ok(STANDALONE, "prune order --older-than 0s --yes --json").await.json()["deleted"], 1);
    service.ok(STANDALONE, "show order order-2").await.exits(0, &["up to sequence 1 were pruned"]);
    service.run(STANDALONE, "replay delivery --yes").await.exits(3, &["pruned"]);
}

/// The broker's tests fill these tables for real. Here it is about the commands.
async fn the_inboxs_commands_list_retry_drop_and_accept() {
    let service = Service::new().await;
    service.ok(FIRST, "append a 1").await;
    service.ok(FIRST, "run --until-idle").await;
    service.run(STANDALONE, "republish --from 1 --yes").await.exits(3, &["no relay"]);
    let body = if Db::IS_POSTGRES { "'junk'::bytea" } else { "cast('junk' as blob)" };
    service
        .sql(&format!(
            "insert into eventstore_quarantine (received_at, fingerprint, retry, reason, routing_key, content_type, headers, body)
             values (0, 0, false, 'not JSON', 'order.placed', '', '{{}}', {body});
             insert into eventstore_holes (stream_type, stream_id, source, through_sequence, noticed_at, ask_at, asks)
             values ('order', 'x', 'shop', 2, 0, 0, 0);
             insert into eventstore_subscribers (name, interest, seen_at) values ('eventstore.relay', '{{}}', 0)"
        ))
        .await;
    service.run(STANDALONE, "status").await.exits(1, &["in quarantine", "lack events", "eventstore.relay"]);
    service.ok(STANDALONE, "quarantine").await.exits(0, &["not JSON"]);
    assert_eq!(service.ok(STANDALONE, "quarantine show 1").await.out, "junk\n");
    service.ok(STANDALONE, "quarantine retry --all").await;
    assert_eq!(service.ok(STANDALONE, "quarantine list --json").await.json()[0]["retrying"], true);
    service.run(STANDALONE, "quarantine drop").await.exits(2, &[]);
    service.ok(STANDALONE, "quarantine drop 1 --yes").await;
    service.ok(STANDALONE, "holes").await.exits(0, &["order/x --source shop"]);
    service.ok(STANDALONE, "holes accept order/x --source shop --yes").await;
    service.ok(STANDALONE, "republish --from 1 --yes").await.exits(0, &["positions 1 to 1"]);
    service.ok(STANDALONE, "status").await.exits(0, &["Holes: 0. Quarantined: 0.", "publish again: 1"]);
}

async fn reading_commands_never_create_or_migrate() {
    let service = Service::new().await;
    for (program, arguments) in [(STANDALONE, "status"), (STANDALONE, "tail"), (FIRST, "parked"), (FIRST, "verify"), (STANDALONE, "status")] {
        service.run(program, arguments).await.exits(3, &["no eventstore tables", "eventstore migrate"]);
    }
    service.ok(STANDALONE, "migrate").await.exits(0, &["Applied 3"]);
    service.ok(FIRST, "migrate").await.exits(0, &["Applied 0"]);
    service.ok(FIRST, "status").await.exits(0, &["No subscriber"]);

    let folder = tempfile::tempdir().unwrap();
    let missing = format!("status --database-url sqlite:{}/typo.db?mode=rwc", folder.path().display());
    service.run(STANDALONE, &missing).await.exits(3, &["no SQLite database at"]);
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

async fn mistakes_get_a_suggestion_and_never_the_password() {
    let service = with_a_parked_stream().await;
    service.run(STANDALONE, "pause delivry").await.exits(3, &["Did you mean \"delivery\"?"]);
    service.run(STANDALONE, "retry delivery order ordr-1").await.exits(3, &["Did you mean \"order-1\"?"]);
    service.run(STANDALONE, "show ordr order-2").await.exits(3, &["Did you mean `order/order-2`?"]);
    service.run(STANDALONE, "staus").await.exits(2, &["status"]);
    service.run(STANDALONE, "show order").await.exits(2, &["its type and its id"]);
    output(service.command(STANDALONE, "status").env_remove("DATABASE_URL"), "").await.exits(2, &["DATABASE_URL"]);

    // A server of this test's own, which hangs up on everyone.
    let rude = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = rude.local_addr().unwrap();
    tokio::spawn(async move { while rude.accept().await.is_ok() {} });
    for (scheme, arguments, code) in [("postgres://", "status", 3), ("postgres://", "--help", 0), ("mysql://", "status", 3), ("postgres:/", "status", 3)] {
        let ran = output(service.command(STANDALONE, arguments).env("DATABASE_URL", format!("{scheme}me:hunter2@{address}/db")), "").await;
        assert!(!format!("{ran:?}").contains("hunter2"), "{ran:?}");
        ran.exits(code, &[]);
    }
}

async fn the_mounted_command_lists_events_and_exports_schemas() {
    let (service, folder) = (Service::new().await, tempfile::tempdir().unwrap());
    output(service.command(SECOND, "events").env_remove("DATABASE_URL"), "").await.exits(0, &["order.placed", "2 Placed", "1→2 in_cents", "delivery", "order.tipped v1 $.amount", "derive `JsonSchema`"]);
    assert_eq!(service.ok(SECOND, "events --json").await.json()["streams"], json!(["order"]));
    service.ok(SECOND, "completions bash").await.exits(0, &["release-2", "verify"]);
    service.ok(STANDALONE, "completions zsh").await.exits(0, &["#compdef eventstore"]);

    service.ok(FIRST, &format!("schema --out {}", folder.path().display())).await;
    let read = |name: &str| std::fs::read_to_string(folder.path().join(name)).unwrap().parse::<Value>().unwrap();
    let (schema, document) = (read("events/order.placed.v1.json"), read("asyncapi.json"));
    assert!(jsonschema::is_valid(&schema, &json!({ "euros": 1, "to": { "city": "Oslo" } })));
    assert!(!jsonschema::is_valid(&schema, &json!({ "euros": 1, "to": {} })));
    assert_eq!(document, service.ok(FIRST, "schema").await.json());
    assert_eq!((&document["asyncapi"], &document["operations"]["receive.delivery.order.placed"]["action"]), (&json!("3.0.0"), &json!("receive")));
    for reference in document.to_string().split("\"$ref\":\"#").skip(1) {
        assert!(document.pointer(reference.split('"').next().unwrap()).is_some(), "{reference}");
    }
}

async fn verify_audits_the_log_and_the_streams() {
    let swap = "update eventstore_events set sequence = -sequence where stream_id = 'a' and sequence in (2, 3);
                update eventstore_events set sequence = 5 + sequence where sequence < 0";
    let mut cases = vec![
        ("delete from eventstore_events where stream_id = 'a' and sequence = 2", 2, "lacks this event"),
        ("delete from eventstore_events where stream_id = 'a' and sequence = 4", 4, "lacks this event"),
        (swap, 2, "after a later event"),
    ];
    if Db::IS_POSTGRES {
        cases.push(("update eventstore_log set first_id = 2 where first_id = 1", 1, "not in the log"));
        cases.push(("insert into eventstore_log values (7, 3, 3)", 3, "in the log twice"));
    }
    for (damage, sequence, reason) in cases {
        let service = Service::new().await;
        service.ok(FIRST, "append a 4").await;
        service.ok(FIRST, "append b 2").await;
        service.ok(FIRST, "verify").await.exits(0, &["0 defect(s)"]);
        service.sql(damage).await;
        let report = service.run(FIRST, "verify --json").await.exits(1, &[reason]).json();
        let found = report["failures"].as_array().unwrap().iter().find(|one| one["reason"].as_str().unwrap().contains(reason)).unwrap();
        assert_eq!((&found["stream"]["stream_id"], &found["sequence"]), (&"a".into(), &sequence.into()), "{report}");
    }
}

async fn incidents_are_listed_and_acknowledged() {
    let service = Service::new().await;
    service.ok(FIRST, "append a 0").await;
    service.ok(STANDALONE, "incidents").await.exits(0, &["no incidents"]);
    service
        .sql(
            "insert into eventstore_incidents (kind, stream_type, stream_id, source, sequence, last_sequence, detail, noticed_at)
             values ('lost_by_producer', 'order', 'x', 'shop', 3, 3, 'e-3', 0), ('of_a_later_release', '', '', '', 0, 0, 'news', 0)",
        )
        .await;
    service.run(STANDALONE, "status").await.exits(1, &["no longer has 1 event(s)", "e-3", "news"]);
    let listed = service.ok(STANDALONE, "incidents --json").await.json();
    assert_eq!((&listed[0]["kind"], &listed[0]["event_id"], &listed[1]["kind"]), (&"lost_by_producer".into(), &"e-3".into(), &"unknown".into()));
    service.run(STANDALONE, "incidents acknowledge --all").await.exits(1, &["pass --yes"]);
    service.ok(STANDALONE, "incidents acknowledge --all --yes").await.exits(0, &["Acknowledged 2"]);
    service.ok(STANDALONE, "status").await;
    service.run(STANDALONE, "unbind order").await.exits(3, &["no relay"]);
}

async fn timers_are_listed_and_cancelled() {
    let service = Service::new().await;
    service.ok(FIRST, "schedule a").await;
    service.ok(FIRST, "schedule b").await;
    service.ok(STANDALONE, "timers").await.exits(0, &["order/a", "order/b", "later", "order.placed v1"]);
    service.ok(STANDALONE, "status").await.exits(0, &["Timers that wait: 2."]);
    let listed = service.ok(STANDALONE, "timers list order/b --json").await.json();
    let cancel = format!("timers cancel {} --yes", listed[0]["id"].as_str().unwrap());
    service.ok(STANDALONE, &cancel).await;
    service.run(STANDALONE, &cancel).await.exits(3, &["there is no timer"]);
    assert!(!service.ok(STANDALONE, "timers").await.exits(0, &["order/a"]).out.contains("order/b"));
}

async fn verify_compares_snapshots_with_full_folds() {
    let service = Service::new().await;
    service.ok(FIRST, "append a 2").await;
    // A program that ends at once may not have saved it.
    until("there is a snapshot", async || {
        service.ok(FIRST, "load a").await.exits(0, &["200"]);
        service.ok(FIRST, "verify").await.out.contains("Compared 1 snapshot(s) with full folds: 0 differ")
    })
    .await;
    output(service.command(FIRST, "verify").env("FEE", "1"), "").await.exits(1, &["order/a", "Revenue", "raise its `revision`", "1 differ"]);
}

async fn verify_reports_what_reads_and_loses_something() {
    let service = Service::new().await;
    service.ok(FIRST, "append a 2").await;
    service.sql(r#"update eventstore_events set payload = '{"euros":1,"to":{"city":"Oslo","zip":150}}' where sequence = 2"#).await;
    service.run(FIRST, "verify").await.exits(1, &["$.to.zip is dropped", "1 own and 0 imported"]);
}

async fn the_document_is_true_of_a_service_that_only_consumes() {
    let service = Service::new().await;
    let document = output(service.command(FIRST, "schema").env("CONSUME_FROM", "other").env_remove("DATABASE_URL"), "").await.json();
    assert_eq!(Vec::from_iter(document["operations"].as_object().unwrap().keys()), ["publish._subject.erased", "receive._subject.erased", "receive.delivery.order.placed"]);
    let channel = &document["channels"]["order.tipped"];
    assert_eq!([&channel["address"], &channel["bindings"]["amqp"]["exchange"]["name"]], ["com.example.tip", "other"]);
    assert_eq!(document["components"]["schemas"]["order.raw.v1.data"].as_object().map(|schema| schema.get("type")), Some(None));
}

async fn the_dashboard_needs_a_password_beyond_loopback() {
    let service = Service::new().await;
    service.ok(FIRST, "append a 1").await;
    service.run(STANDALONE, "web --listen 0.0.0.0:0").await.exits(2, &["EVENTSTORE_WEB_PASSWORD"]);
    let mut web = service.command(STANDALONE, "web --listen 127.0.0.1:0").stdout(Stdio::piped()).spawn().unwrap();
    let line = BufReader::new(web.stdout.take().unwrap()).lines().next_line().await.unwrap().unwrap();
    let port = line.trim_end_matches('/').rsplit(':').next().unwrap().parse().unwrap();
    let overview = eventstore_tests::browser::http(port, "GET /", "", "").await.body;
    assert!(overview.contains("delivery has 1 event(s) to handle") && !overview.contains("Catalogue"), "{overview}");
    terminate(&web).await;
    assert!(web.wait().await.unwrap().success());
}
