//! Seeded random values, written as one shape and read as each other.

use std::collections::{BTreeMap, BTreeSet};

use eventstore::{Event, Value, Versioned, event, normalize};
use fastrand::Rng;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::guard::{LOCKED, verdict};
use crate::normalizer;

trait Random {
    fn random(rng: &mut Rng) -> Self;
}

macro_rules! random {
    ($($type:ty $(where $parameter:ident $(: $bound:ident)?)? => |$rng:ident| $value:expr;)*) => {$(
        impl$(<$parameter: Random $(+ $bound)?>)? Random for $type {
            fn random($rng: &mut Rng) -> Self {
                $value
            }
        }
    )*};
}

/// The ends of a range are where a narrowing shows.
macro_rules! random_integers {
    ($($type:ident)*) => { random!($($type => |rng| [$type::MIN, $type::MAX, rng.$type(..)][rng.usize(0..3)];)*); };
}

fn some<T: Random>(rng: &mut Rng) -> impl Iterator<Item = T> {
    (0..[0, 0, 1, 2, 3][rng.usize(0..5)]).map(|_| T::random(rng))
}

random_integers!(u8 i8 u32 i32 u64 i64 u128 i128);
random! {
    bool => |rng| rng.bool();
    char => |rng| if rng.bool() { rng.char(..) } else { rng.choice(['\0', '"', '\\', '\n', '7']).unwrap() };
    f32 => |rng| Some(f32::from_bits(rng.u32(..))).filter(|float| float.is_finite()).unwrap_or(-0.0);
    f64 => |rng| Some(f64::from_bits(rng.u64(..))).filter(|float| float.is_finite()).unwrap_or(-0.0);
    String => |rng| some::<char>(rng).collect();
    Option<T> where T => |rng| (rng.u8(0..3) == 0).then(|| T::random(rng));
    Box<T> where T => |rng| Box::new(T::random(rng));
    Vec<T> where T => |rng| some(rng).collect();
    BTreeSet<T> where T: Ord => |rng| some(rng).collect();
    (u8, T) where T => |rng| (u8::random(rng), T::random(rng));
    BTreeMap<u8, T> where T => |rng| some::<(u8, T)>(rng).collect();
    BTreeMap<String, T> where T => |rng| some::<(u8, T)>(rng).map(|(key, value)| (format!("k{key}"), value)).collect();
    BTreeMap<u64, T> where T => |rng| some::<T>(rng).zip([u64::MAX, 0, 300]).map(|(value, key)| (key, value)).collect();
    BTreeMap<uuid::Uuid, T> where T => |rng| some::<(u8, T)>(rng).map(|(key, value)| (uuid::Uuid::from_u128(key.into()), value)).collect();
    BTreeMap<bool, T> where T => |rng| some::<(u8, T)>(rng).map(|(key, value)| (key == 0, value)).collect();
    BTreeMap<char, T> where T => |rng| some::<(u8, T)>(rng).map(|(key, value)| (key.into(), value)).collect();
    InsideOne => |_rng| InsideOne::A;
    InsideTwo => |rng| if rng.bool() { InsideTwo::A } else { InsideTwo::B };
    BesideOne => |_rng| BesideOne::A;
    BesideTwo => |rng| if rng.bool() { BesideTwo::A } else { BesideTwo::B };
    Two => |rng| if rng.bool() { Two::A } else { Two::B(Random::random(rng)) };
    Three => |rng| [Three::A, Three::B(Random::random(rng)), Three::C { x: Random::random(rng) }].into_iter().nth(rng.usize(0..3)).unwrap();
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Two {
    A,
    B(u8),
}

#[derive(Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
enum Three {
    A,
    B(u32),
    C { x: bool },
}

macro_rules! tagged {
    ($($name:ident($($tagging:tt)*) $variants:tt)*) => {$(
        #[derive(Debug, PartialEq, Serialize, Deserialize)]
        #[serde($($tagging)*)]
        enum $name $variants
    )*};
}

tagged! {
    InsideOne(tag = "t") { A }
    InsideTwo(tag = "t") { A, B }
    BesideOne(tag = "t", content = "c") { A }
    BesideTwo(tag = "t", content = "c") { A, B }
}

macro_rules! structs {
    ($($(#[$attribute:meta])* $name:ident { $($(#[$on_field:meta])* $field:ident: $type:ty),* })*) => {$(
        $(#[$attribute])*
        #[derive(Debug, PartialEq)]
        struct $name { $($(#[$on_field])* $field: $type),* }

        impl Random for $name {
            fn random(_rng: &mut Rng) -> Self {
                Self { $($field: Random::random(_rng)),* }
            }
        }
    )*};
}

structs! {
    #[derive(Serialize, Deserialize)] Small { a: u8 }
    #[derive(Serialize, Deserialize)] Grown { a: u32, #[serde(default)] b: String }
    #[derive(Serialize, Deserialize)] Strict { a: u8, b: String }
    #[derive(Serialize, Deserialize)] Repeating { a: Vec<bool> }
    #[derive(Serialize, Deserialize)] Distinct { a: BTreeSet<bool> }
    #[normalize(name = "random-part")] Part { a: u8, b: Option<String> }
    #[normalize(name = "random-graph")]
    Graph {
        wide: u128, negative: i128, double: f64, single: f32, text: String, choice: Three, plain: Option<Grown>,
        parts: BTreeMap<u8, Vec<Part>>, next: Option<Box<Graph>>
    }
}

#[test]
fn values_round_trip_as_text_and_as_json() {
    let (normalizer, mut rng) = (normalizer(), Rng::with_seed(1));
    let schema = jsonschema::validator_for(&eventstore::json_schema::<Graph>()).unwrap();
    for case in 0..1000 {
        let graph = Graph::random(&mut rng);
        let text = normalizer.to_json(&graph).unwrap();
        // Debug tells -0.0 from 0.0.
        let same = |read: Graph| assert_eq!(format!("{read:?}"), format!("{graph:?}"), "case {case}: {text}");
        same(normalizer.from_json(&text).unwrap());
        same(normalizer.denormalize(normalizer.normalize(&graph).unwrap()).unwrap());
        assert!(schema.is_valid(&text.parse().unwrap()), "case {case}: {text}");
    }
}

struct Shape {
    name: &'static str,
    write: fn(&mut Rng) -> String,
    /// Reads the text, and writes what was read.
    rewrite: fn(&str) -> eventstore::Result<String>,
}

fn shape<E: Event + Random + Serialize + DeserializeOwned>() -> Shape {
    Shape {
        name: <E as Versioned>::NAME,
        write: |rng| normalizer().to_json(&E::random(rng)).unwrap(),
        rewrite: |text| normalizer().to_json(&normalizer().from_json::<E>(text)?),
    }
}

macro_rules! one_field_of_each {
    ($($name:ident $stored:literal $type:ty,)*) => {
        structs!($(#[event(stream = "random", name = $stored)] $name { x: $type })*);

        fn shapes() -> Vec<Shape> {
            vec![$(shape::<$name>()),*]
        }
    };
}

one_field_of_each! {
    U8 "u8" u8, I8 "i8" i8, U32 "u32" u32, I32 "i32" i32, U64 "u64" u64, I64 "i64" i64, I128 "i128" i128,
    F32 "f32" f32, F64 "f64" f64, Flag "bool" bool, Letter "char" char, Text "text" String,
    MaybeU8 "maybe-u8" Option<u8>, MaybeText "maybe-text" Option<String>,
    Bytes "bytes" Vec<u8>, Words "words" Vec<u32>, Set "set" BTreeSet<u8>, Tuple "tuple" (u8, u32),
    ByNumber "by-number" BTreeMap<u8, u8>, ByText "by-text" BTreeMap<String, u32>,
    ByWide "by-wide" BTreeMap<u64, u8>, ByUuid "by-uuid" BTreeMap<uuid::Uuid, u32>, ByFlag "by-flag" BTreeMap<bool, u32>,
    ByLetter "by-letter" BTreeMap<char, u32>, HasRepeating "repeating" Repeating, HasDistinct "distinct" Distinct,
    HasInsideOne "inside-one" InsideOne, HasInsideTwo "inside-two" InsideTwo,
    HasBesideOne "beside-one" BesideOne, HasBesideTwo "beside-two" BesideTwo,
    HasTwo "two" Two, HasThree "three" Three, MaybeThree "maybe-three" Option<Three>,
    HasSmall "small" Small, HasGrown "grown" Grown, HasStrict "strict" Strict, HasPart "part" Part,
    ManySmall "many-small" Vec<Small>, ManyGrown "many-grown" Vec<Option<Grown>>,
}

/// Whether everything in `old` is still in `new`. A number may have become a float.
fn is_kept(old: &Value, new: &Value) -> bool {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            old.iter().all(|(key, old)| new.get(key).is_some_and(|new| is_kept(old, new)))
        }
        (Value::Array(old), Value::Array(new)) => {
            old.len() == new.len() && old.iter().zip(new).all(|(old, new)| is_kept(old, new))
        }
        (Value::Number(old), Value::Number(new)) if new.is_f64() => {
            old.as_f64() == new.as_f64()
                && old.as_i128().is_none_or(|whole| new.as_f64().unwrap() as i128 == whole)
        }
        _ => old == new,
    }
}

#[test]
fn a_change_that_the_guard_passes_still_reads_the_old_data() {
    let (shapes, mut rng) = (shapes(), Rng::with_seed(2));
    let mut passed = 0;
    for old in &shapes {
        let stored: Vec<String> = (0..60).map(|_| (old.write)(&mut rng)).collect();
        for new in &shapes {
            let reads = |text: &&String| {
                (new.rewrite)(text)
                    .is_ok_and(|again| is_kept(&text.parse().unwrap(), &again.parse().unwrap()))
            };
            let lost = stored.iter().find(|text| !reads(text));
            let verdict = verdict(old.name, new.name);
            let is_unseen = |name: &str| LOCKED["unseen"].get(format!("{name} v1 $.x")).is_some();
            // Between two tagged enums it must know better.
            let is_named_as_unseen = is_unseen(new.name) && !is_unseen(old.name);
            assert!(
                verdict.is_err() || lost.is_none() || is_named_as_unseen,
                "{} passes as {}, which loses {lost:?}",
                old.name,
                new.name
            );
            passed += usize::from(verdict.is_ok() && old.name != new.name);
        }
    }
    // A guard that refused everything would satisfy the rest of this test.
    assert!(passed >= 40, "only {passed} changes passed");
}
