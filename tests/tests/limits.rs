//! Input far past each limit is refused, in a process whose memory and processor time are capped.

use std::collections::BTreeMap;
use std::process::Command;

use eventstore::__private::{breaks, parse_message, seal_text};
use eventstore::{Normalizer, Personal, Registry, Value, event, json, normalize};
use eventstore_tests::assert_error;

#[event(stream = "blob", name = "stored")]
struct Stored(Value);

#[event(stream = "blob", name = "signed")]
struct Signed(Personal<String>);

#[normalize(name = "chain")]
struct Chain {
    next: Option<Box<Chain>>,
}

#[test]
fn input_past_the_limits_is_refused_within_256_mib() {
    if std::env::var_os("IS_CAPPED").is_some() {
        appends();
        keys_and_timers();
        personal_values();
        documents();
        messages();
        batches_and_plain_json();
        imports();
        return schemas();
    }
    let capped = "ulimit -d 262144; ulimit -t 120; exec \"$0\" --exact input_past_the_limits_is_refused_within_256_mib";
    let output = Command::new("sh")
        .args(["-c", capped])
        .arg(std::env::current_exe().unwrap())
        .env("IS_CAPPED", "1")
        .output()
        .unwrap();
    assert!(
        output.status.success() && String::from_utf8_lossy(&output.stdout).contains("1 passed"),
        "{output:?}"
    );
}

#[tokio::main(flavor = "current_thread")]
async fn appends() {
    let store = eventstore::testing::TestStore::sqlite().await;
    let (mut tx, huge, small) = (store.begin().await.unwrap(), "x".repeat(16 << 20), Stored(Value::Null));
    assert_error(store.append(&mut tx, "a", &Stored(huge.as_str().into())).await, &["limit is 1048576"]);
    assert_error(store.append(&mut tx, &huge, &small).await, &["limit is 255"]);
    assert_error(store.append(&mut tx, "a", &small).metadata("k", &huge).await, &["16384"]);
    let deep = (0..2000).fold(Value::Null, |inner, _| Value::Array(vec![inner]));
    assert_error(store.append(&mut tx, "a", &Stored(deep)).await, &["deeper than 100"]);
}

#[tokio::main(flavor = "current_thread")]
async fn keys_and_timers() {
    let store = eventstore::testing::TestStore::sqlite().await;
    let (mut tx, huge, small) = (store.begin().await.unwrap(), "x".repeat(16 << 20), Stored(Value::Null));
    let delay = std::time::Duration::from_secs(1);
    assert_error(
        store.append(&mut tx, "a", &small).idempotency_key(&huge).await,
        &["idempotency key", "limit is 255"],
    );
    assert_error(
        store.schedule(&mut tx, "a", &small).after(delay).key(&huge).await,
        &["timer's key", "limit is 255"],
    );
    assert_error(
        store.schedule(&mut tx, "a", &Stored(huge.as_str().into())).after(delay).await,
        &["limit is 1048576"],
    );
    assert_error(store.cancel_scheduled(&mut tx, "blob", "a", &huge).await, &["limit is 255"]);
    assert_error(store.erase(&mut tx, &huge).await, &["subject", "limit is 255"]);
    let signed = |subject: &str, name: &str| Signed(Personal::new(subject, name.to_owned()));
    assert_error(store.append(&mut tx, "a", &signed(&huge[..100_000], "Ann")).await, &["1 to 255 bytes"]);
    assert_error(store.append(&mut tx, "a", &signed("ann", &huge)).await, &["limit is 1048576"]);
}

fn personal_values() {
    let nested =
        |depth| r#"{"__personal__":{"subject":"s","value":"#.repeat(depth) + "1" + &"}}".repeat(depth);
    assert!(seal_text(&nested(8)).is_ok());
    for depth in [9, 25_000] {
        assert!(seal_text(&nested(depth)).unwrap_err().contains("deeper than 8"));
    }
}

fn batches_and_plain_json() {
    let is_read = |kind: &str, body: String| parse_message(kind, BTreeMap::new(), body.as_bytes());
    let event = r#"{"specversion":"1.0","id":"1","source":"s","type":"a.b"}"#;
    let batch = |item: &str, count| {
        is_read("application/cloudevents-batch+json", format!("[{}]", vec![item; count].join(",")))
    };
    assert!(batch(event, 10_000));
    assert!(!batch(event, 10_001) && !batch(event, 500_000) && !batch("1", 3_000_000));

    let plain = |id: &str, rest: &str| {
        is_read("application/json", format!(r#"{{"name":"a.b","id":"{id}","rest":{rest}}}"#))
    };
    assert!(plain("a", "1"));
    assert!(!plain(&"x".repeat(500_000), "1"));
    assert!(!plain("a", &("[".repeat(400_000) + &"]".repeat(400_000))));
    assert!(!plain("a", &format!("[{}0]", "0,".repeat(3_000_000))));
}

/// A file of a gigabyte without a line break. The command inherits the cap.
fn imports() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::File::create(folder.path().join("events.jsonl")).unwrap().set_len(1 << 30).unwrap();
    let run = |arguments: &[&str]| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_standalone"));
        command
            .args(arguments)
            .args(["--database-url", "events.db"])
            .current_dir(folder.path())
            .output()
            .unwrap()
    };
    assert!(run(&["migrate"]).status.success());
    let output = run(&["import", "events.jsonl"]);
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(
        !output.status.success() && said.contains("line 1") && said.contains("longer than"),
        "{output:?}"
    );
}

fn documents() {
    let normalizer = Normalizer::new().unwrap();
    for opening in ["[", "{\"next\":", "{\"__normalizer__\":{\"name\":\"chain\",\"version\":1},\"next\":"] {
        assert_error(normalizer.from_json::<Chain>(&opening.repeat(200_000)), &["recursion limit"]);
    }
    let named = json!({ "__normalizer__": { "name": "x".repeat(4 << 20), "version": 1 } }).to_string();
    assert!(
        assert_error(normalizer.from_json::<eventstore::AnyValue>(&named), &["no linked type"])
            .to_string()
            .len()
            < 2000
    );
}

fn messages() {
    let event = |kind: &str, rest: String| {
        format!(r#"{{"specversion":"1.0","id":"1","source":"s","subject":"a","type":"{kind}",{rest}}}"#)
    };
    let is_read =
        |body: String| parse_message("application/cloudevents+json", BTreeMap::new(), body.as_bytes());
    let resend = |count| {
        format!(r#""data":{}"#, json!({ "kind": "resend", "ranges": vec![json!([["a", "b"], 0, 1]); count] }))
    };
    assert!(
        is_read(event("a.b", r#""data":[]"#.into())) && is_read(event("_eventstore.control", resend(200)))
    );
    for (kind, rest) in [
        ("a.b", format!(r#""data":"{}""#, "x".repeat(2 << 20))),
        ("a.b", format!(r#""data":"{}""#, "x".repeat(32 << 20))),
        ("a.b", format!(r#""data":{}{}"#, "[".repeat(400_000), "]".repeat(400_000))),
        ("a.b", (0..300_000).map(|n| format!(r#""a{n}":1"#)).collect::<Vec<_>>().join(",")),
        ("_eventstore.control", resend(100_000)),
    ] {
        assert!(!is_read(event(kind, rest)));
    }
}

fn schemas() {
    // Each factor doubles the alternatives.
    let intricate = |last: &str| {
        let factors = (0..60).map(|n| json!({ "anyOf": [{ "required": [format!("a{n}")] }, { "required": [format!("{last}{n}")] }] }));
        json!({ "type": "object", "allOf": factors.collect::<Vec<_>>() })
    };
    assert!(
        breaks(Registry::linked().unwrap(), &intricate("b"), &intricate("c"))[0].contains("too intricate")
    );
}
