//! Constraints on fields whose schema is not a bare text, list or number.

use std::collections::{BTreeMap, BTreeSet};

use eventstore::{NormalizeErrorKind, Personal, Value, Versioned, event, json, json_schema, normalize};
use rust_decimal::Decimal;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::{failure, marked, normalizer};

/// Asserts that the field `x` takes each of `good`, and refuses each of `bad` with its cause.
#[track_caller]
fn assert_limits<T: Versioned + DeserializeOwned>(good: &[Value], bad: &[(Value, &str)]) {
    let read = |x: &Value| normalizer().denormalize::<T>(json!({ "x": x }));
    for x in good {
        read(x).unwrap_or_else(|error| panic!("{x}: {error}"));
    }
    for (x, cause) in bad {
        assert_eq!(failure(read(x), &["$.x", cause]).kind(), NormalizeErrorKind::Constraint);
    }
}

fn personal(value: Value) -> Value {
    json!({ "__personal__": { "subject": "ann", "value": value } })
}

macro_rules! fields {
    ($($name:literal $type:ident { $($field:tt)* })*) => {$(
        #[event(stream = "limited", name = $name)]
        struct $type { $($field)* }
    )*};
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Code(#[schemars(length(min = 2, max = 8))] String);

#[derive(Serialize, Deserialize)]
struct Undeclared(String);

#[normalize(name = "wrapped-code")]
struct WrappedCode(String);

#[derive(Serialize, Deserialize, JsonSchema)]
struct Customer {
    #[schemars(length(max = 3))]
    name: Option<Personal<String>>,
    #[schemars(range(max = 10))]
    credit: Decimal,
}

fields! {
    "personal" Name { #[schemars(length(max = 5), regex(pattern = "^[A-Z]"))] x: Personal<String> }
    "personal-option" Age { #[schemars(range(min = 18))] x: Option<Personal<Option<u8>>> }
    "personal-list" Nicknames { #[schemars(length(max = 2), inner(length(max = 3)))] x: Personal<Vec<Undeclared>> }
    "personal-choice" Title { #[schemars(extend("enum" = ["Dr", "Ms"]))] x: Personal<String> }
    "customer" HasCustomer { x: Customer }
    "map" Labels { #[schemars(length(min = 1, max = 2), inner(range(max = 9)))] x: Option<BTreeMap<u8, u32>> }
    "decimal" Price { #[schemars(range(min = 0.01, max = 100))] x: Decimal }
    "parsed" Serial { #[normalize(as_string)] #[schemars(range(max = 9007199254740992_u64))] x: u64 }
    "newtypes" Codes { #[schemars(inner(length(max = 3)))] x: Vec<Code> }
    "undeclared" Words { #[schemars(inner(inner(contains(pattern = "a."))))] x: Vec<Vec<Option<Undeclared>>> }
    "looser" Looser { #[schemars(length(max = 20))] x: Code }
    "wrapped" Wrapped { #[schemars(length(max = 3))] x: Box<WrappedCode> }
    "any" Anything { #[schemars(length(max = 1))] x: Value }
    "conditional" Conditional { #[cfg_attr(all(), schemars(length(max = 2)))] #[cfg_attr(any(), schemars(inner(range(max = 0))))] x: BTreeMap<u8, u8> }
    "required" Required { #[schemars(required)] x: Option<Undeclared> }
}

#[test]
fn a_personal_value_has_the_limits_of_its_field() {
    let erased = json!({ "__personal__": { "subject": "ann", "erased": true } });
    assert_limits::<Name>(
        &[personal(json!("Annie")), erased.clone()],
        &[(personal(json!("Annabel")), "longer than 5"), (personal(json!("ann")), "does not match")],
    );
    assert_limits::<Age>(
        &[json!(null), personal(json!(null)), personal(json!(18))],
        &[(personal(json!(17)), "minimum of 18")],
    );
    assert_limits::<Nicknames>(
        &[personal(json!(["a", "abc"]))],
        &[(personal(json!(["a", "b", "c"])), "more than 2"), (personal(json!(["abcd"])), "longer than 3")],
    );
    assert_limits::<Title>(&[personal(json!("Dr")), erased], &[(personal(json!("Sir")), "not one of")]);
}

#[test]
fn personal_values_and_decimals_have_their_limits_inside_a_plain_type() {
    let customer = |name: Value, credit: &str| json!({ "name": name, "credit": credit });
    assert_limits::<HasCustomer>(
        &[customer(personal(json!("Ann")), "10.00"), customer(json!(null), "-20")],
        &[
            (customer(personal(json!("Anna")), "1"), "longer than 3"),
            (customer(json!(null), "10.01"), "maximum of 10"),
        ],
    );
}

#[test]
fn the_length_of_a_map_is_the_number_of_its_entries() {
    assert_limits::<Labels>(
        &[json!(null), json!({ "1": 9, "2": 0 })],
        &[
            (json!({}), "less than 1"),
            (json!({ "1": 1, "2": 2, "3": 3 }), "more than 2"),
            (json!({ "1": 10 }), "maximum of 9"),
        ],
    );
    assert_limits::<Conditional>(&[json!({ "1": 1 })], &[(json!({ "1": 1, "2": 2, "3": 3 }), "more than 2")]);
    assert_eq!(json_schema::<Labels>()["properties"]["x"]["maxProperties"], 2);
}

#[test]
fn a_range_holds_exactly_for_a_number_that_is_stored_as_text() {
    assert_limits::<Price>(
        &[json!("0.01"), json!("100.000"), json!("9")],
        &[
            (json!("0.00999999999999999999999"), "minimum of 0.01"),
            (json!("100.00000000000000000001"), "maximum of 100"),
            (json!("-5"), "minimum of 0.01"),
        ],
    );
    assert_limits::<Serial>(&[json!("9007199254740992")], &[(json!("9007199254740993"), "maximum")]);
}

#[test]
fn limits_reach_into_newtypes_and_leave_their_own_in_force() {
    assert_limits::<Codes>(
        &[json!(["ab", "abc"])],
        &[(json!(["ab", "abcd"]), "longer than 3"), (json!(["a"]), "shorter than 2")],
    );
    assert_limits::<Words>(&[json!([["ba.", null]])], &[(json!([["ab"]]), "does not match")]);
    assert_limits::<Looser>(&[json!("12345678")], &[(json!("123456789"), "longer than 8")]);
    let wrapped = |text: &str| marked("wrapped-code", 1, json!({ "value": text }));
    assert_limits::<Wrapped>(&[wrapped("abc")], &[(wrapped("abcd"), "longer than 3")]);
    assert_limits::<Anything>(
        &[json!(12), json!("a")],
        &[(json!("ab"), "longer"), (json!([1, 2]), "more than"), (json!({ "a": 1, "b": 2 }), "more than")],
    );
    assert_limits::<Required>(&[json!("a")], &[(json!(null), "not allowed")]);
}

fn yes_or_no(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
    schemars::json_schema!({ "enum": ["yes", "no"] })
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Colour(#[schemars(extend("enum" = ["red", "green"]))] String);

#[derive(Serialize, Deserialize, JsonSchema)]
struct Basket {
    #[schemars(extend("uniqueItems" = true))]
    items: Vec<u8>,
}

fields! {
    "unique" Unique { #[schemars(extend("uniqueItems" = true))] x: Vec<u8> }
    "choice" Choice { #[schemars(extend("enum" = [1, 2]))] x: u8 }
    "fixed" Fixed { #[schemars(extend("const" = "v1"))] x: String }
    "not" Not { #[schemars(extend("not" = { "const": "root" }))] x: String }
    "function" FromFunction { #[schemars(schema_with = "yes_or_no")] x: String }
    "colours" Colours { x: BTreeMap<String, Option<Colour>> }
    "baskets" Baskets { x: Vec<Basket> }
}

#[test]
fn a_keyword_is_enforced_also_when_it_is_the_only_one() {
    assert_limits::<Unique>(&[json!([1, 2])], &[(json!([1, 1]), "non-unique")]);
    assert_limits::<Choice>(&[json!(2)], &[(json!(3), "not one of")]);
    assert_limits::<Fixed>(&[json!("v1")], &[(json!("v2"), "was expected")]);
    assert_limits::<Not>(&[json!("ann")], &[(json!("root"), "not allowed")]);
    assert_limits::<FromFunction>(&[json!("no")], &[(json!("maybe"), "not one of")]);
    assert_limits::<Colours>(&[json!({ "a": "red", "b": null })], &[(json!({ "a": "blue" }), "")]);
    assert_limits::<Baskets>(&[json!([{ "items": [1] }])], &[(json!([{ "items": [1, 1] }]), "non-unique")]);
}

#[derive(Serialize, Deserialize, JsonSchema)]
enum Size {
    Small,
}

/// schemars takes `id` for a number, whatever its functions write.
#[derive(Serialize, Deserialize, JsonSchema)]
struct Misdescribed {
    #[serde(serialize_with = "as_list", deserialize_with = "from_list")]
    id: u64,
    size: Size,
    tags: BTreeSet<String>,
}

fn as_list<S: serde::Serializer>(id: &u64, serializer: S) -> Result<S::Ok, S::Error> {
    [id].serialize(serializer)
}

fn from_list<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    <[u64; 1]>::deserialize(deserializer).map(|[id]| id)
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "t", content = "c")]
enum Step {
    Move(u8),
    Turn { by: i16 },
    Stop,
}

fields! {
    "misdescribed" HasMisdescribed { x: Misdescribed }
    "steps" Steps { #[schemars(length(max = 3))] x: Vec<Step> }
}

#[test]
fn what_the_rust_types_guarantee_refuses_nothing() {
    assert_limits::<HasMisdescribed>(&[json!({ "id": [1], "size": "Small", "tags": ["a"] })], &[]);
    let steps = json!([{ "t": "Move", "c": 1 }, { "t": "Turn", "c": { "by": 90 } }, { "t": "Stop" }]);
    assert_limits::<Steps>(&[steps], &[]);
}

/// What `Decimal` becomes once any crate of the program enables rust_decimal's `serde-float`.
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(with = "Decimal", inline)]
struct FloatDecimal(f64);

fields! {
    "float-decimal" FloatPrice { x: FloatDecimal }
    "float-decimal-range" LimitedFloatPrice { #[schemars(range(min = 1))] x: Option<FloatDecimal> }
}

#[test]
fn a_decimal_may_be_written_as_a_number() {
    assert_eq!(normalizer().to_json(&FloatPrice { x: FloatDecimal(1.5) }).unwrap(), r#"{"x":1.5}"#);
    assert_limits::<LimitedFloatPrice>(&[json!(1.5), json!(null)], &[(json!(0.5), "minimum of 1")]);
}

const LEAST: f32 = 0.1;
const MOST: f32 = 0.7;

fields! {
    "single" Ratio { #[schemars(range(min = LEAST, max = MOST))] x: f32 }
    "single-inner" Ratios { #[schemars(inner(range(min = LEAST, max = 0.7)))] x: Vec<Personal<f32>> }
}

#[test]
fn an_f32_may_equal_its_bound() {
    for x in [LEAST, MOST] {
        normalizer().to_json(&Ratio { x }).unwrap();
        assert_limits::<Ratios>(&[json!([personal(json!(x))])], &[]);
    }
    failure(normalizer().to_json(&Ratio { x: LEAST.next_down() }), &["minimum of 0.1"]);
    failure(normalizer().to_json(&Ratio { x: MOST.next_up() }), &["maximum of 0.7"]);
}
