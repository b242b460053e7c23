//! The marker and the upcasters. Whatever reads must also write, and then read as the same.

#![no_main]

use std::collections::BTreeMap;

use eventstore::{AnyValue, Normalizer, Value, json, normalize, upcast};

#[upcast(from = 1, of = Node)]
fn rename(old: Value) -> Value {
    json!({ "text": old.get("name") })
}

#[normalize(name = "node", version = 2, unmarked = 1)]
struct NodeV2 {
    text: String,
}

#[upcast(from = 2)]
fn parse(old: NodeV2) -> Result<Node, std::num::ParseIntError> {
    Ok(Node { wide: old.text.parse()?, children: BTreeMap::new(), any: None })
}

#[normalize(name = "node", version = 3, aliases = ["knot"])]
#[derive(Debug, PartialEq)]
struct Node {
    wide: i128,
    #[schemars(length(max = 3))]
    children: BTreeMap<u8, Vec<Child>>,
    any: Option<AnyValue>,
}

#[normalize(one_of)]
#[derive(Debug, PartialEq)]
enum Child {
    Node(Box<Node>),
    Leaf(Leaf),
}

#[normalize(name = "leaf")]
#[derive(Debug, PartialEq)]
enum Leaf {
    Empty,
    Real(f64),
    Pair {
        #[schemars(range(max = 9))]
        low: u8,
        high: u128,
    },
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    let normalizer = Normalizer::new().unwrap();
    let Ok(node) = normalizer.from_json::<Node>(text) else { return };
    match normalizer.to_json(&node) {
        Ok(written) => assert_eq!(normalizer.from_json::<Node>(&written).unwrap(), node),
        Err(error) => assert!(error.to_string().contains("nests deeper"), "{error}"),
    }
});
