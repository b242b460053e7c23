//! Holds the verdicts to those of the `jsonschema` crate.

use fastrand::Rng;
use serde_json::{Value, json};

use super::Validator;

const KEYS: [&str; 3] = ["a", "b", "ab"];

fn pick(rng: &mut Rng, choices: Value) -> Value {
    rng.choice(choices.as_array().unwrap()).unwrap().clone()
}

fn number(rng: &mut Rng) -> Value {
    pick(
        rng,
        json!([
            0,
            1,
            1.0,
            2,
            6,
            -3,
            0.1,
            0.3,
            2.5,
            -0.0,
            1e20,
            9007199254740992.0,
            9007199254740993_u64,
            u64::MAX,
            i64::MIN
        ]),
    )
}

fn some(rng: &mut Rng, least: usize, mut make: impl FnMut(&mut Rng) -> Value) -> Value {
    (0..rng.usize(least..4)).map(|_| make(rng)).collect()
}

fn by_key(rng: &mut Rng, mut make: impl FnMut(&mut Rng) -> Value) -> Value {
    let keys: Vec<&str> = KEYS.into_iter().filter(|_| rng.bool()).collect();
    Value::Object(keys.into_iter().map(|key| (key.to_owned(), make(rng))).collect())
}

fn value(rng: &mut Rng, depth: u32) -> Value {
    match rng.u8(..if depth == 0 { 3 } else { 7 }) {
        0 => pick(rng, json!([null, true, false])),
        1 => number(rng),
        2 => pick(rng, json!(["", "a", "ab", "aa", "é🦀", "12", "١٢", "a1\n", "b a"])),
        3 | 4 => some(rng, 0, |rng| value(rng, depth - 1)),
        _ => by_key(rng, |rng| value(rng, depth - 1)),
    }
}

fn schema(rng: &mut Rng, depth: u32, may_refer: bool) -> Value {
    if rng.u8(..10) == 0 {
        return rng.bool().into();
    }
    let inner = |rng: &mut Rng| schema(rng, depth - 1, may_refer);
    let keyword = |rng: &mut Rng| {
        let (names, content) = match rng.u8(..if depth == 0 { 10 } else { 22 }) {
            0 => (
                "type",
                pick(rng, json!(["integer", "number", "object", "array", ["string", "null"], "boolean"])),
            ),
            1 => ("const", value(rng, 1)),
            2 => ("enum", json!([value(rng, 1), "other"])),
            3 => ("minimum maximum exclusiveMinimum exclusiveMaximum", number(rng)),
            4 => ("multipleOf", pick(rng, json!([0.1, 0.5, 2, 3, 1e10]))),
            5 => (
                "minLength maxLength minItems maxItems minProperties maxProperties minContains maxContains",
                rng.u8(..3).into(),
            ),
            6 => (
                "pattern",
                pick(
                    rng,
                    json!([
                        "^a",
                        r"^\d+$",
                        r"\w$",
                        r"^(?=.*\d)a",
                        r"(a)\1",
                        r"^\S*$",
                        r"\p{L}",
                        "(?<!b )a",
                        r"^[\p{L} ]{1,500}$",
                        "^(?=.{2,262144}$)[a-z]"
                    ]),
                ),
            ),
            7 => ("uniqueItems", rng.bool().into()),
            8 if rng.bool() => ("required", json!([rng.choice(KEYS)])),
            8 => ("dependentRequired dependencies", json!({ "a": [rng.choice(KEYS)] })),
            9 if may_refer => ("$ref", pick(rng, json!(["#/$defs/Gr%C3%B6%C3%9Fe%20a~1b", "#named"]))),
            9 => ("title", "no bearing".into()),
            10..=12 => ("allOf anyOf oneOf prefixItems", some(rng, 1, inner)),
            13..=15 => ("properties properties patternProperties dependentSchemas", by_key(rng, inner)),
            _ => (
                "items contains additionalProperties unevaluatedItems unevaluatedProperties propertyNames not if then else",
                inner(rng),
            ),
        };
        (rng.choice(Vec::from_iter(names.split(' '))).unwrap().to_owned(), content)
    };
    Value::Object((0..rng.usize(1..5)).map(|_| keyword(rng)).collect())
}

#[test]
fn every_keyword_gives_the_verdict_of_a_full_validator() {
    let mut verdicts = [0, 0];
    for seed in 0..2500 {
        let rng = &mut Rng::with_seed(seed);
        let definitions =
            json!({ "Größe a/b": schema(rng, 1, false), "c": { "$anchor": "named", "minItems": 1 } });
        let schema = json!({ "allOf": [schema(rng, 2, true)], "$defs": definitions });
        let (ours, theirs) =
            (Validator::compile(schema.clone()).unwrap(), jsonschema::validator_for(&schema).unwrap());
        for value in (0..30).map(|_| value(rng, 2)) {
            let is_valid = theirs.is_valid(&value);
            assert_eq!(ours.validate(&value).is_ok(), is_valid, "seed {seed}: {value} against {schema}");
            verdicts[usize::from(is_valid)] += 1;
        }
    }
    assert!(verdicts.iter().all(|count| *count > 15_000), "{verdicts:?}");
}

#[test]
fn a_schema_that_cannot_be_enforced_is_refused() {
    for (schema, cause) in [
        (json!({ "items": { "pattern": "(" } }), "not a regular expression"),
        (json!({ "maxLength": -1 }), "`maxLength` is -1"),
        (json!({ "items": [{ "maximum": 1 }] }), "must be a schema"),
        (json!({ "multipleOf": 0 }), "above 0"),
        (json!({ "$ref": "https://example.com/schema" }), "leads to nothing"),
        (
            json!({ "$ref": "#/definitions/a", "definitions": { "a": { "minimum": "1" } } }),
            "must be a number",
        ),
    ] {
        assert!(Validator::compile(schema).err().unwrap().contains(cause), "{cause}");
    }
}

#[test]
fn recursive_schemas_end_and_name_the_variant_that_was_meant() {
    let variant = |tag: &str, most: u8| json!({ "properties": { "child": { "$ref": "#" }, "size": { "maximum": most }, "type": { "const": tag } } });
    let schema = json!({ "oneOf": [variant("a", 1), variant("b", 2), variant("c", 3)] });
    let nested =
        (0..40).fold(json!({ "type": "b", "size": 9 }), |child, _| json!({ "type": "c", "child": child }));
    assert!(Validator::compile(json!({ "$ref": "#" })).unwrap().validate(&nested).is_ok());
    let violation = Validator::compile(schema).unwrap().validate(&nested).unwrap_err();
    assert_eq!((violation.path.len(), &*violation.message), (41, "value is greater than the maximum of 2"));
}

#[test]
fn alternatives_without_tags_go_through_each_level_once() {
    let variant =
        |most: u8| json!({ "properties": { "child": { "$ref": "#" }, "size": { "maximum": most } } });
    let validator = Validator::compile(json!({ "anyOf": [variant(1), variant(2)] })).unwrap();
    let nested = |size: u8| (0..99).fold(json!({ "size": size }), |child, _| json!({ "child": child }));
    assert!(validator.validate(&nested(2)).is_ok());
    assert_eq!(validator.validate(&nested(3)).unwrap_err().path.len(), 100);
}
