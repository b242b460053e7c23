//! The linked events and subscribers as an AsyncAPI 3 document.

use schemars::generate::SchemaSettings;
use schemars::transform::ReplaceBoolSchemas;
use serde_json::{Map, Value, json};

use crate::normalize::constraints::{decimals, settle};
use crate::normalize::scope::Scope;
use crate::personal::SubjectErased;
use crate::personal::erased::ERASURES;
use crate::registry::refining::with_refining;
use crate::registry::{Family, Registry, SubscriberInfo, TypeEntry, Versioned};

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

/// One routing key, and the versions of one event that go by it.
struct Channel {
    key: String,
    address: &'static str,
    versions: Vec<&'static TypeEntry>,
    /// An earlier name is only received, from a producer that still uses it.
    is_sent: bool,
}

fn channels(family: &Family) -> Vec<Channel> {
    let mut channels: Vec<Channel> = Vec::new();
    // The newest first, so that its channel has the event's name.
    for &entry in family.types.values().rev() {
        let address = family.wire_type(entry.version).unwrap_or(entry.name);
        let key = if channels.is_empty() { entry.name.to_owned() } else { version_key(entry) };
        match channels.iter_mut().find(|channel| channel.address == address) {
            Some(channel) => channel.versions.push(entry),
            None => {
                channels.push(Channel { key, address, versions: vec![entry], is_sent: !entry.is_retired })
            }
        }
    }
    for alias in family.types.values().flat_map(|entry| entry.aliases) {
        if channels.iter().all(|channel| channel.address != *alias && channel.key != *alias) {
            let versions = family.types.values().copied().collect();
            channels.push(Channel { key: (*alias).to_owned(), address: alias, versions, is_sent: false });
        }
    }
    channels
}

fn version_key(entry: &TypeEntry) -> String {
    format!("{}.v{}", entry.name, entry.version)
}

/// Whether the subscriber takes the event itself, and not only a part of it.
fn takes(subscriber: &SubscriberInfo, family: &Family) -> bool {
    let mut named = subscriber.events.iter().chain(&subscriber.starts_on).chain(&subscriber.ends_on);
    subscriber.takes_everything
        || subscriber.stream == family.current.stream
        || named.any(|name| family.names.contains(name))
}

/// The schemas of the payloads and of the types in them, in AsyncAPI's own dialect, which builds on draft 7.
fn schemas(families: &[&Family]) -> Value {
    let settings = SchemaSettings::draft07()
        .for_serialize()
        .with_transform(ReplaceBoolSchemas::default())
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let mut generator = settings.into_generator();
    for entry in families.iter().flat_map(|family| family.types.values()) {
        let data = with_refining(true, || Scope::default().run(|| (entry.schema)(&mut generator)));
        generator.definitions_mut().insert(format!("{}.data", version_key(entry)), data.to_value());
    }
    let mut root = json!({ "$defs": generator.take_definitions(false) });
    settle(&mut root);
    decimals::describe_as_written(&mut root);
    if let Value::Object(settled) = root["$defs"].take() {
        *generator.definitions_mut() = settled;
    }
    generator.take_definitions(true).into()
}

pub(crate) fn document(registry: &Registry, title: &str, role: &Role) -> Value {
    let declared = registry.families().iter().filter(|family| family.current.stream.is_some());
    let families = Vec::from_iter(declared.chain(registry.family_of(SubjectErased::entry())));
    let mut subscribers = registry.subscribers();
    subscribers.retain(|subscriber| includes(&role.subscribers, subscriber.name));
    let exchange =
        json!({ "name": role.exchange.as_deref().unwrap_or("eventstore"), "type": "topic", "durable": true });
    let bindings = json!({ "amqp": { "is": "routingKey", "exchange": exchange } });
    let (mut all_channels, mut operations, mut messages) = (Map::new(), Map::new(), Map::new());

    for &family in &families {
        let stream_type = family.current.stream.unwrap_or_default();
        let receivers = Vec::from_iter(subscribers.iter().filter(|subscriber| {
            let mut wholes = registry.split_into(|part| takes(subscriber, part));
            takes(subscriber, family) || wholes.any(|whole| std::ptr::eq(whole, family))
        }));
        for Channel { key, address, versions, is_sent } in channels(family) {
            let mut links = Map::new();
            for entry in versions {
                let is_own = address == family.wire_type(entry.version).unwrap_or(entry.name);
                let name =
                    if is_own { version_key(entry) } else { format!("{}.as.{key}", version_key(entry)) };
                links.insert(name.clone(), json!({ "$ref": format!("#/components/messages/{name}") }));
                messages.insert(name, message(entry, address));
            }
            all_channels
                .insert(key.clone(), json!({ "address": address, "messages": links, "bindings": bindings }));

            let operation = |action: &str| json!({ "action": action, "channel": { "$ref": format!("#/channels/{key}") } });
            // Erasures go out whatever `publish_only` says, and the inbox acts on them without a handler.
            if is_sent && (stream_type == ERASURES || includes(&role.published, stream_type)) {
                operations.insert(format!("publish.{key}"), operation("send"));
            }
            if stream_type == ERASURES && !subscribers.is_empty() {
                operations.insert(format!("receive.{key}"), operation("receive"));
            }
            for subscriber in &receivers {
                operations.insert(format!("receive.{}.{key}", subscriber.name), operation("receive"));
            }
        }
    }
    let revision: u64 = registry.families().iter().map(|family| u64::from(family.current.version)).sum();
    json!({
        "asyncapi": "3.0.0",
        "info": { "title": title, "version": revision.to_string() },
        "defaultContentType": "application/cloudevents+json",
        "channels": all_channels,
        "operations": operations,
        "components": { "messages": messages, "schemas": schemas(&families) },
    })
}

/// A CloudEvent in structured mode.
fn message(entry: &TypeEntry, wire_type: &str) -> Value {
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
                "data": { "$ref": format!("#/components/schemas/{}.data", version_key(entry)) },
            },
        },
    })
}
