//! The linked events and subscribers as an AsyncAPI 3 document.

use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use crate::normalize::scope::Scope;
use crate::registry::{Registry, TypeEntry};

pub(crate) fn document(registry: &Registry, title: &str) -> Value {
    // AsyncAPI's own schema dialect builds on draft 7.
    let settings = SchemaSettings::draft07()
        .for_serialize()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let mut generator = settings.into_generator();
    let (mut channels, mut operations, mut messages) = (Map::new(), Map::new(), Map::new());

    for family in registry.families().iter().filter(|family| family.current.stream.is_some()) {
        let name = family.current.name;
        let mut versions = Map::new();
        for entry in family.types.values() {
            let key = format!("{}.v{}", entry.name, entry.version);
            let data = Scope::default().run(|| (entry.schema)(&mut generator));
            generator.definitions_mut().insert(format!("{key}.data"), data.to_value());
            messages.insert(key.clone(), message(entry, &key));
            versions.insert(key.clone(), json!({ "$ref": format!("#/components/messages/{key}") }));
        }
        let exchange = json!({ "name": "eventstore", "type": "topic", "durable": true });
        let bindings = json!({ "amqp": { "is": "routingKey", "exchange": exchange } });
        channels
            .insert(name.to_owned(), json!({ "address": name, "messages": versions, "bindings": bindings }));

        let operation =
            |action: &str| json!({ "action": action, "channel": { "$ref": format!("#/channels/{name}") } });
        operations.insert(format!("publish.{name}"), operation("send"));
        for subscriber in registry.subscribers() {
            let named = [&subscriber.events, &subscriber.starts_on, &subscriber.ends_on]
                .iter()
                .any(|names| names.contains(&name));
            if named || subscriber.stream == family.current.stream {
                operations.insert(format!("receive.{}.{name}", subscriber.name), operation("receive"));
            }
        }
    }
    let revision: u64 = registry.families().iter().map(|family| u64::from(family.current.version)).sum();
    json!({
        "asyncapi": "3.0.0",
        "info": { "title": title, "version": revision.to_string() },
        "defaultContentType": "application/cloudevents+json",
        "channels": channels,
        "operations": operations,
        "components": { "messages": messages, "schemas": generator.take_definitions(true) },
    })
}

/// A CloudEvent in structured mode.
fn message(entry: &TypeEntry, key: &str) -> Value {
    let text = json!({ "type": "string" });
    json!({
        "name": entry.name,
        "title": format!("{} version {}", entry.name, entry.version),
        "payload": {
            "type": "object",
            "required": ["specversion", "id", "source", "type", "subject", "dataversion", "data"],
            "properties": {
                "specversion": { "type": "string", "const": "1.0" },
                "id": text,
                "source": { "type": "string", "description": "The producing service" },
                "type": { "type": "string", "const": entry.name },
                "subject": { "type": "string", "description": "The stream id" },
                "time": { "type": "string", "format": "date-time" },
                "streamsequence": { "type": "string", "pattern": "^[0-9]+$" },
                "dataversion": { "type": "integer", "const": entry.version },
                "traceparent": text,
                "correlationid": text,
                "causationid": text,
                "data": { "$ref": format!("#/components/schemas/{key}.data") },
            },
        },
    })
}
