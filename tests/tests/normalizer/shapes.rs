//! Every kind of type, and the user's own derives.

use std::collections::BTreeMap;

use eventstore::{AnyValue, NormalizeErrorKind, event, json, normalize};
use serde::{Deserialize, Serialize};

use crate::{assert_stored_as, failure, marked, normalizer};

mod private {
    #[eventstore::normalize(name = "secret")]
    #[derive(Debug, PartialEq)]
    pub struct Secret {
        code: u8,
    }

    pub fn secret() -> Secret {
        Secret { code: 7 }
    }
}

#[normalize(name = "unit")]
#[derive(Debug, Clone, PartialEq)]
pub struct Unit;

#[normalize(name = "pair")]
#[derive(Debug, Clone, PartialEq)]
pub struct Pair(pub u8, pub String);

#[normalize(name = "colour")]
#[derive(Debug, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Colour {
    Red,
    Grey(u8),
    Mixed { unit: Unit },
}

#[test]
fn private_fields_are_stored() {
    assert_stored_as(&private::secret(), marked("secret", 1, json!({ "code": 7 })));
}

#[test]
fn a_type_without_keys_stands_under_value() {
    let unit = marked("unit", 1, json!({ "value": null }));
    assert_stored_as(&Unit, unit.clone());
    assert_stored_as(&Pair(1, "a".into()), marked("pair", 1, json!({ "value": [1, "a"] })));
    assert_stored_as(&Colour::Red, marked("colour", 1, json!({ "value": "red" })));
    assert_stored_as(&Colour::Grey(3), marked("colour", 1, json!({ "value": { "grey": 3 } })));
    assert_stored_as(
        &Colour::Mixed { unit: Unit },
        marked("colour", 1, json!({ "value": { "mixed": { "unit": unit } } })),
    );
    assert_eq!(normalizer().from_json::<Colour>("\"red\"").unwrap(), Colour::Red);
}

#[normalize(name = "tree")]
#[derive(Debug, Default, PartialEq)]
#[serde(default)]
struct Tree {
    next: Option<Box<Self>>,
    children: Vec<Tree>,
    by_number: BTreeMap<u32, Tree>,
}

#[test]
fn values_recurse_through_options_lists_and_maps() {
    let leaf = marked("tree", 1, json!({ "next": null, "children": [], "by_number": {} }));
    let tree = Tree {
        next: Some(Box::default()),
        children: vec![Tree::default()],
        by_number: [(4, Tree::default())].into(),
    };
    assert_stored_as(
        &tree,
        marked("tree", 1, json!({ "next": leaf, "children": [leaf], "by_number": { "4": leaf } })),
    );
    assert_eq!(normalizer().from_json::<Vec<Tree>>("[{}]").unwrap(), [Tree::default()]);
}

#[test]
fn nesting_is_limited_both_ways() {
    let chain = |depth| {
        (1..depth).fold(Tree::default(), |next, _| Tree { next: Some(Box::new(next)), ..Tree::default() })
    };
    let text = normalizer().to_json(&chain(99)).unwrap();
    assert_eq!(normalizer().from_json::<Tree>(&text).unwrap(), chain(99));
    assert_eq!(normalizer().denormalize::<Tree>(text.parse().unwrap()).unwrap(), chain(99));
    failure(normalizer().to_json(&chain(101)), &["deeper than 100"]);
    failure(normalizer().from_json::<Tree>(&"{\"next\":".repeat(100_000)), &["recursion limit"]);
    let deep = (0..300).fold(json!({}), |next, _| {
        eventstore::Value::Object([("next".to_owned(), next)].into_iter().collect())
    });
    failure(normalizer().denormalize::<Tree>(deep), &["128 levels"]);
}

#[event(stream = "derives", name = "below")]
#[derive(Debug, PartialEq, Serialize, serde::Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Below {
    order_id: u8,
}

// Between the derive and the attribute, there may be comments and other attributes.
#[derive(Debug, PartialEq, Serialize, Deserialize)] // like this
/// And docs.
#[allow(dead_code)]
#[event(stream = "derives", name = "above")]
#[serde(rename_all = "camelCase")]
struct Above {
    order_id: u8,
}

#[normalize(name = "derives")]
#[cfg_attr(test, derive(Debug, PartialEq, Serialize, Deserialize), serde(rename_all = "UPPERCASE"))]
struct Conditional {
    on: u8,
    #[cfg(not(test))]
    off: DoesNotExist,
}

#[test]
fn the_users_own_serde_derives_do_not_clash() {
    assert_stored_as(&Below { order_id: 1 }, json!({ "orderId": 1 }));
    assert_stored_as(&Above { order_id: 1 }, json!({ "orderId": 1 }));
    assert_stored_as(&Conditional { on: 1 }, marked("derives", 1, json!({ "ON": 1 })));
}

#[test]
fn values_work_with_plain_serde_json_too() {
    let text = serde_json::to_string(&Pair(1, "a".into())).unwrap();
    assert_eq!(text, r#"{"__normalizer__":{"name":"pair","version":1},"value":[1,"a"]}"#);
    assert_eq!(serde_json::from_str::<Pair>(&text).unwrap(), Pair(1, "a".into()));
}

#[normalize(one_of)]
#[derive(Debug, PartialEq)]
enum Either {
    Unit(Unit),
    Pair(Box<Pair>),
}

#[normalize(name = "holder")]
#[derive(Debug, PartialEq)]
struct Holder {
    closed: Vec<Either>,
    open: AnyValue,
}

#[test]
fn a_field_can_hold_one_of_several_named_types() {
    let (pair, stored_pair) = (Pair(1, "a".into()), marked("pair", 1, json!({ "value": [1, "a"] })));
    let holder = Holder {
        closed: vec![Either::Pair(Box::new(pair.clone())), Either::Unit(Unit)],
        open: AnyValue::new(&pair).unwrap(),
    };
    let closed = json!([stored_pair, marked("unit", 1, json!({ "value": null }))]);
    assert_stored_as(&holder, marked("holder", 1, json!({ "closed": closed, "open": stored_pair })));
    failure(
        normalizer().denormalize::<Either>(marked("tree", 1, json!({}))),
        &["one of [\"unit\", \"pair\"]", "found `tree`"],
    );
}

#[test]
fn a_value_can_be_read_without_knowing_its_type() {
    let any: AnyValue = normalizer().denormalize(marked("pair", 1, json!({ "value": [1, "a"] }))).unwrap();
    assert!(any.name() == "pair" && any.is::<Pair>() && !any.is::<Unit>());
    assert_eq!(any.downcast::<Pair>().unwrap(), Pair(1, "a".into()));
    assert_eq!(failure(any.downcast::<Unit>(), &["expected `unit`"]).kind(), NormalizeErrorKind::WrongName);
    failure(
        normalizer().denormalize::<AnyValue>(marked("piar", 1, json!({}))),
        &["Did you mean \"pair\"?", "use that_crate as _;"],
    );
    assert_eq!(
        failure(normalizer().denormalize::<AnyValue>(json!({})), &[]).kind(),
        NormalizeErrorKind::Unmarked
    );
}

#[normalize(name = "flattened")]
struct Flattened {
    #[serde(flatten)]
    inner: Tree,
}

#[test]
fn two_values_cannot_share_one_object() {
    failure(normalizer().to_json(&Flattened { inner: Tree::default() }), &["share one object", "flatten"]);
}

#[eventstore::event(stream = "group", name = "member")]
struct Member(u8);

#[rustfmt::skip]
#[eventstore::event(one_of,)]
#[derive(serde::Serialize)]
enum Group {
    Member(Member),
}

#[test]
fn a_group_keeps_its_derives_with_a_comma_after_one_of() {
    assert_eq!(serde_json::to_string(&Group::Member(Member(1))).unwrap(), r#"{"Member":1}"#);
}
