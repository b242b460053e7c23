use eventstore::{NormalizeErrorKind, event, json, normalize};

use crate::{failure, marked, normalizer};

#[normalize(name = "account")]
#[derive(Debug, Clone)]
struct Account {
    #[schemars(length(min = 2, max = 5), regex(pattern = "^[a-z]+$"))]
    handle: String,
    #[schemars(range(max = 130))]
    age: Option<u8>,
    limits: Option<Limits>,
}

#[derive(Debug, Clone, serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
struct Limits {
    #[schemars(length(max = 1))]
    cards: Vec<u8>,
}

#[derive(serde::Serialize, serde::Deserialize)]
struct Untraced {
    accounts: Vec<Account>,
}

#[event(stream = "account", name = "renamed")]
struct Renamed {
    #[schemars(length(min = 1))]
    to: String,
}

fn good() -> Account {
    Account { handle: "ann".into(), age: Some(130), limits: Some(Limits { cards: vec![1] }) }
}

#[test]
fn lengths_ranges_and_patterns_are_enforced_both_ways() {
    normalizer().denormalize::<Account>(normalizer().normalize(&good()).unwrap()).unwrap();
    for (bad, path, cause) in [
        (Account { handle: "a".into(), ..good() }, "$.handle", "shorter than 2"),
        (Account { handle: "Ann".into(), ..good() }, "$.handle", "does not match"),
        (Account { age: Some(131), ..good() }, "$.age", "maximum of 130"),
        (
            Account { limits: Some(Limits { cards: vec![1, 2] }), ..good() },
            "$.limits.cards",
            "more than 1 item",
        ),
    ] {
        let stored = serde_json::to_value(&bad).unwrap();
        let read = [
            normalizer().from_json::<Account>(&stored.to_string()),
            normalizer().denormalize::<Account>(stored),
        ];
        for error in read
            .map(|read| failure(read, &[cause]))
            .into_iter()
            .chain([failure(normalizer().normalize(&bad), &[cause])])
        {
            assert_eq!(
                (error.kind(), error.path(), error.name()),
                (NormalizeErrorKind::Constraint, path, Some("account"))
            );
        }
    }
}

#[test]
fn constraints_hold_inside_other_types_and_do_not_repeat_the_value() {
    let bad = Account { handle: "hunter2".into(), ..good() };
    let error =
        failure(normalizer().to_json(&Untraced { accounts: vec![good(), bad] }), &["$.accounts[1].handle"]);
    assert!(!error.to_string().contains("hunter2"));
    failure(
        normalizer()
            .denormalize::<Untraced>(json!({ "accounts": [marked("account", 1, json!({ "handle": "" }))] })),
        &["$.accounts[0].handle"],
    );
}

#[test]
fn an_events_constraints_hold_in_the_normalizer() {
    failure(normalizer().to_json(&Renamed { to: String::new() }), &["`account.renamed` version 1 at $.to"]);
    failure(normalizer().from_json::<Renamed>(r#"{"to": ""}"#), &["$.to"]);
}
