//! serde's less common attributes work as they do without ours.

use std::net::Ipv6Addr;
use std::time::Instant;

use eventstore::{BoxError, StoredForm, event, json, normalize};
use serde::{Deserialize, Serialize};

use crate::shapes::{Pair, Unit};
use crate::{assert_stored_as, failure, marked, normalizer};

#[derive(Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
struct Name(String);

#[event(stream = "serde", name = "transparent")]
#[derive(Debug, PartialEq)]
#[serde(transparent)]
struct Transparent {
    name: Option<Name>,
}

#[event(stream = "serde", name = "variants")]
#[derive(Debug, PartialEq)]
enum Variants {
    #[serde(with = "chrono::serde::ts_seconds")]
    At(chrono::DateTime<chrono::Utc>),
    #[serde(skip)]
    #[expect(dead_code)]
    Live(Instant),
}

#[event(stream = "serde", name = "converted")]
#[derive(Debug, Clone, PartialEq)]
#[serde(from = "u64", into = "u64")]
struct Converted {
    cell: std::cell::Cell<u64>,
}

impl From<u64> for Converted {
    fn from(number: u64) -> Self {
        Self { cell: number.into() }
    }
}

impl From<Converted> for u64 {
    fn from(converted: Converted) -> Self {
        converted.cell.get()
    }
}

#[normalize(one_of)]
#[derive(Debug, PartialEq)]
enum Gated {
    #[cfg(not(test))]
    Missing(DoesNotExist),
    Unit(Unit),
    Pair(Pair),
}

#[event(stream = "serde", name = "conditional")]
#[derive(Debug, PartialEq)]
struct Conditional {
    #[cfg_attr(test, serde(default, rename = "n"), allow(unused))]
    name: Option<Name>,
    gated: Gated,
}

#[test]
fn transparent_types_conversions_variant_functions_and_conditions() {
    assert_stored_as(&Transparent { name: Some(Name("a".into())) }, json!("a"));
    assert_stored_as(&Variants::At(chrono::DateTime::UNIX_EPOCH), json!({ "At": 0 }));
    assert_stored_as(&Converted::from(3), json!(3));
    let unit = marked("unit", 1, json!({ "value": null }));
    assert_stored_as(
        &Conditional { name: None, gated: Gated::Unit(Unit) },
        json!({ "n": null, "gated": unit }),
    );
}

#[normalize(name = "ip", of = Ipv6Addr)]
struct StoredIp {
    value: Ipv6Addr,
}

impl StoredForm<Ipv6Addr> for StoredIp {
    fn from_value(value: &Ipv6Addr) -> Result<Self, BoxError> {
        Ok(Self { value: *value })
    }

    fn into_value(self) -> Result<Ipv6Addr, BoxError> {
        Ok(self.value)
    }
}

#[event(stream = "serde", name = "host")]
#[derive(Debug, PartialEq)]
struct Host {
    ip: Ipv6Addr,
    #[schemars(length(min = 1))]
    name: Name,
    #[schemars(length(min = 1))]
    alias: Option<Name>,
}

#[test]
fn a_form_may_hold_its_own_type_and_newtypes_take_constraints() {
    let host = |name: &str, alias: Option<&str>| Host {
        ip: Ipv6Addr::LOCALHOST,
        name: Name(name.into()),
        alias: alias.map(|alias| Name(alias.into())),
    };
    assert_stored_as(
        &host("a", None),
        json!({ "ip": marked("ip", 1, json!({ "value": "::1" })), "name": "a", "alias": null }),
    );
    failure(normalizer().to_json(&host("", None)), &["$.name", "shorter"]);
    failure(normalizer().to_json(&host("a", Some(""))), &["$.alias", "shorter"]);
}
