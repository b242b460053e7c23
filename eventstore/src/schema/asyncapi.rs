//! The linked events and subscribers as an AsyncAPI 3 document.

use schemars::generate::SchemaSettings;
use schemars::transform::ReplaceBoolSchemas;
use serde_json::{Map, Value, json};

use crate::normalize::scope::Scope;
use crate::registry::{Registry, TypeEntry};

/// What a service's configuration says. `None` stands for all.
#[derive(Default)]
pub(crate) struct Role {
    pub(crate) exchange: Option<String>,
    pub(crate) published: Option<Vec<String>>,
    pub(crate) subscribers: Option<Vec<String>>,
}

fn includes(list: &Option<Vec<String>>, name: &str) -> bool {
    list.as_ref().is_none_or(|list| list.iter().any(|one| one == name))
}

pub(crate) fn document(registry: &Registry, title: &str, role: &Role) -> Value {
    // AsyncAPI's own schema dialect builds on draft 7.
    let settings = SchemaSettings::draft07()
        .for_serialize()
        .with_transform(ReplaceBoolSchemas::default())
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
            messages.insert(
                key.clone(),
                message(entry, family.wire_type(entry.version).unwrap_or(entry.name), &key),
            );
            versions.insert(key.clone(), json!({ "$ref": format!("#/components/messages/{key}") }));
        }
        let exchange = json!({ "name": role.exchange.as_deref().unwrap_or("eventstore"), "type": "topic", "durable": true });
        let bindings = json!({ "amqp": { "is": "routingKey", "exchange": exchange } });
        channels
            .insert(name.to_owned(), json!({ "address": family.wire_type(family.current.version).unwrap_or(name), "messages": versions, "bindings": bindings }));

        let operation =
            |action: &str| json!({ "action": action, "channel": { "$ref": format!("#/channels/{name}") } });
        if !family.current.is_retired && includes(&role.published, family.current.stream.unwrap_or_default())
        {
            operations.insert(format!("publish.{name}"), operation("send"));
        }
        for subscriber in registry.subscribers().iter().filter(|one| includes(&role.subscribers, one.name)) {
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
fn message(entry: &TypeEntry, wire_type: &str, key: &str) -> Value {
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
                "type": { "type": "string", "const": wire_type },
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
