//! The guard on plain enums with `tag` and `content`, and on limits that schemars leaves out.

use std::collections::{BTreeMap, BTreeSet};

use eventstore::{Personal, SchemaLock, Value, Versioned, event, json};
use serde::{Deserialize, Serialize};

use crate::guard::{LOCKED, passes, refuses};

macro_rules! enums {
    ($($name:literal $event:ident holds $(#[$attribute:meta])* $type:ident $body:tt)*) => {$(
        #[derive(Serialize, Deserialize)]
        $(#[$attribute])*
        #[serde(tag = "t", content = "c")]
        enum $type $body

        #[event(stream = "adjacent", name = $name)]
        struct $event { x: Vec<$type> }
    )*};
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Either {
    Number(u8),
    Text(String),
}

#[derive(Serialize, Deserialize, schemars::JsonSchema)]
#[serde(untagged)]
enum DeclaredEither {
    Number(u8),
    Text(String),
}

/// Its parser panics on the first text that the guard offers it.
#[derive(Serialize, Deserialize)]
#[serde(from = "String")]
struct Touchy(String);

impl From<String> for Touchy {
    fn from(text: String) -> Self {
        Self(text[..4].to_owned())
    }
}

enums! {
    "base" Base holds E0 { A, B(i64), C(u8, u16), D { n: u32, note: Option<String> } }
    "wider" Wider holds E1 { B(i128), New(String), D { note: Option<String>, n: u64, more: Option<u8> }, C(u8, u32), A }
    "newtype" NarrowNewtype holds E2 { A, B(i32), C(u8, u16), D { n: u32, note: Option<String> } }
    "tuple" NarrowTuple holds E3 { A, B(i64), C(u8, u8), D { n: u32, note: Option<String> } }
    "field" NarrowField holds E4 { A, B(i64), C(u8, u16), D { n: u8, note: Option<String> } }
    "dropped" DroppedField holds E5 { A, B(i64), C(u8, u16), D { n: u32 } }
    "filled" FilledUnit holds E6 { A(u8), B(i64), C(u8, u16), D { n: u32, note: Option<String> } }
    "declared" Declared holds #[derive(schemars::JsonSchema)] E7 { A, B(i64), C(u8, u16), D { n: u32, note: Option<String> } }
    "nested" Nested holds E8 { Leaf(Vec<u16>), Keys(BTreeMap<String, u8>), Pair { left: Option<Box<E8>>, size: u16 } }
    "nested-set" NestedSet holds E9 { Leaf(BTreeSet<u16>), Keys(BTreeMap<String, u8>), Pair { left: Option<Box<E9>>, size: u16 } }
    "nested-keys" NestedKeys holds E10 { Leaf(Vec<u16>), Keys(BTreeMap<uuid::Uuid, u8>), Pair { left: Option<Box<E10>>, size: u16 } }
    "nested-size" NestedSize holds E11 { Leaf(Vec<u16>), Keys(BTreeMap<String, u8>), Pair { left: Option<Box<E11>>, size: u8 } }
    "sum" Sum holds E14 { Add { left: Box<E14>, weight: u16 }, Number { value: u8 } }
    "sum-narrow" NarrowSum holds E15 { Add { left: Box<E15>, weight: u8 }, Number { value: u8 } }
    "touchy" HasTouchy holds E16 { Plain(u8), Parsed(Touchy) }
    "opaque" Opaque holds E12 { A(Either), B { #[serde(flatten)] rest: BTreeMap<String, u8> } }
    "opaque-declared" OpaqueDeclared holds #[derive(schemars::JsonSchema)] E13 { A(DeclaredEither), B { #[serde(flatten)] rest: BTreeMap<String, u8> } }
}

#[test]
fn the_content_of_a_variant_may_widen_and_not_narrow() {
    refuses::<Base, NarrowNewtype>("$.x[*].c: the type was narrowed from integer (int64) to integer (int32)");
    refuses::<Base, NarrowTuple>("$.x[*].c[1]: the type was narrowed");
    refuses::<Base, NarrowField>("$.x[*].c.n: the type was narrowed");
    refuses::<Base, DroppedField>("$.x[*].c.note: the field was removed");
    refuses::<Base, FilledUnit>("$.x[*].c: the field is new and required");
    refuses::<Nested, NestedSet>("the list became a set");
    refuses::<Nested, NestedKeys>("<key>");
    refuses::<Nested, NestedSize>("$.x[*].c.size: the type was narrowed");
    refuses::<Sum, NarrowSum>("$.x[*].c.weight: the type was narrowed");
    passes::<HasTouchy, HasTouchy>();
    passes::<Base, Wider>();
    passes::<Base, Declared>();
    passes::<NarrowNewtype, Base>();
}

#[test]
fn only_what_is_still_hidden_in_a_variant_is_listed_as_unseen() {
    let unseen = LOCKED["unseen"].as_object().unwrap().keys().filter(|field| field.starts_with("adjacent."));
    assert_eq!(Vec::from_iter(unseen), ["adjacent.opaque v1 $.x[*].c(A)", "adjacent.opaque v1 $.x[*].c(B)"]);
    passes::<Opaque, OpaqueDeclared>();
}

#[event(stream = "adjacent", name = "long")]
struct Long {
    #[schemars(length(max = 9))]
    name: Personal<String>,
    #[schemars(length(max = 9))]
    labels: BTreeMap<String, u8>,
    #[normalize(as_string)]
    #[schemars(range(max = 9))]
    count: u8,
}

#[event(stream = "adjacent", name = "short")]
struct Short {
    #[schemars(length(max = 3))]
    name: Personal<String>,
    #[schemars(length(max = 3))]
    labels: BTreeMap<String, u8>,
    #[normalize(as_string)]
    #[schemars(range(max = 3))]
    count: u8,
}

#[test]
fn a_limit_on_a_personal_value_a_map_or_a_text_may_loosen_and_not_tighten() {
    refuses::<Long, Short>("$.name.__personal__.value: the length");
    refuses::<Long, Short>("$.labels: the number of entries");
    refuses::<Long, Short>("$.count: the range was narrowed");
    passes::<Short, Long>();
}

#[test]
fn a_format_2_record_passes_an_unchanged_program_and_is_then_told_better() {
    let (mut lock, file) = (LOCKED.clone(), tempfile::NamedTempFile::new().unwrap());
    let recorded: Value = include_str!("../../format-2/shapes.json").parse().unwrap();
    for name in [Base::NAME, Long::NAME] {
        lock["events"][name] = json!({ "1": [recorded[name]] });
    }
    std::fs::write(&file, lock.to_string()).unwrap();
    SchemaLock::new(&file).check().unwrap();
    SchemaLock::new(&file).update().unwrap();
    let mut lock: Value = std::fs::read_to_string(&file).unwrap().parse().unwrap();
    for name in [Base::NAME, Long::NAME] {
        // Snapshots and older programs go by this part.
        let mut now = lock["events"][name]["1"][1].clone();
        now.as_object_mut().unwrap().remove("x-refined").unwrap();
        assert_eq!(now, recorded[name]);
    }
    lock["events"][NarrowNewtype::NAME] = lock["events"][Base::NAME].clone();
    std::fs::write(&file, lock.to_string()).unwrap();
    eventstore_tests::assert_error(SchemaLock::new(&file).check(), &["narrowed"]);
}
