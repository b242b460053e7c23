use std::collections::BTreeMap;

use eventstore::{Registry, event, json, json_schema};
use serde::{Deserialize, Serialize};

use crate::shapes::Pair;
use crate::{assert_stored_as, marked};

// None of these plain types derives `JsonSchema`.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Parcel {
    id: uuid::Uuid,
    size: (u8, f32),
    #[serde(default)]
    fragile: bool,
    ways: Vec<Way>,
    inner: Option<Box<Parcel>>,
    by_floor: BTreeMap<i8, Way>,
    pair: Pair,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Way {
    Walk,
    Van(char),
    Ship { knots: u16 },
    Relay(u8, u8),
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Stamp {
    by: String,
}

/// A parcel left the house.
#[event(stream = "parcel", name = "sent")]
#[derive(Debug, PartialEq)]
struct Sent {
    parcel: Parcel,
    #[serde(flatten)]
    stamp: Stamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    note: Option<Stamp>,
}

fn stored() -> eventstore::Value {
    let parcel = json!({
        "id": uuid::Uuid::nil(), "size": [1, 0.5], "fragile": false, "inner": null, "by_floor": { "-1": "walk" },
        "ways": ["walk", { "van": "x" }, { "ship": { "knots": 9 } }, { "relay": [1, 2] }],
        "pair": marked("pair", 1, json!({ "value": [1, "a"] })),
    });
    json!({ "parcel": parcel, "by": "ann" })
}

#[test]
fn the_schema_describes_plain_serde_types_too() {
    assert_stored_as(&serde_json::from_value::<Sent>(stored()).unwrap(), stored());
    let schema = json_schema::<Sent>();
    assert!(jsonschema::meta::is_valid(&schema));
    assert_eq!(schema["description"], "A parcel left the house.");
    for (pointer, wrong) in [
        ("/by", json!(1)),
        ("/parcel/size/0", json!(-1)),
        ("/parcel/ways/0", json!("fly")),
        ("/parcel/ways/2/ship", json!({})),
        ("/parcel/inner", json!({ "size": [1, 1] })),
        ("/parcel/by_floor", json!({ "top": "walk" })),
        ("/parcel/pair/__normalizer__/version", json!(2)),
    ] {
        let mut broken = stored();
        *broken.pointer_mut(pointer).unwrap() = wrong;
        assert!(!jsonschema::is_valid(&schema, &broken), "{pointer}");
    }
}

#[test]
fn every_annotated_version_has_a_valid_schema() {
    let registry = Registry::linked().unwrap();
    for info in registry.events().into_iter().chain(registry.values()) {
        for version in info.versions.iter().map(|one| one.version) {
            let schema = if info.stream.is_some() {
                registry.event_schema(info.name, version)
            } else {
                registry.value_schema(info.name, version)
            };
            jsonschema::validator_for(&schema.unwrap())
                .unwrap_or_else(|error| panic!("{} v{version}: {error}", info.name));
        }
    }
    assert_eq!(registry.value_schema("money", 1), None);
}
