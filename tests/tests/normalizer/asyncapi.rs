//! The AsyncAPI document is true of the service.

use std::process::ExitCode;

use eventstore::{
    Builder, Context, EventStore, HandlerResult, RabbitMq, Recorded, SubjectErased, Value, event, subscriber,
    upcast,
};
use sqlx::Sqlite;

#[event(stream = "pull", name = "opened", wire_type = "com.example.opened.v1")]
struct OpenedV1;

#[event(stream = "pull", name = "opened", version = 2, wire_type = "com.example.opened.v2")]
struct Opened;

#[upcast(from = 1)]
fn same(_: OpenedV1) -> Opened {
    Opened
}

#[event(stream = "pull", name = "closed", aliases = ["shut"])]
struct Closed;

#[event(stream = "pull", name = "abandoned")]
struct Abandoned;

#[upcast(from = 1)]
fn as_closed(_: Abandoned) -> Vec<Closed> {
    vec![Closed]
}

macro_rules! subscribers {
    ($($name:literal $type:ident takes $event:ty;)*) => {$(
        #[derive(Default)]
        struct $type;

        #[subscriber(name = $name)]
        impl $type {
            async fn on(&self, _: $event, _: &mut Context<'_, Sqlite>) -> HandlerResult {
                Ok(())
            }
        }
    )*};
}

subscribers! {
    "audit" Audit takes Recorded;
    "greeter" Greeter takes Opened;
    "archive" Archive takes Closed;
    "cleaner" Cleaner takes SubjectErased;
}

async fn document(configure: impl FnOnce(Builder<Sqlite>) -> Builder<Sqlite>) -> Value {
    let folder = tempfile::tempdir().unwrap();
    let arguments = ["app", "schema", "--out", folder.path().to_str().unwrap()];
    let exit = eventstore::cli::main_with(arguments, |pool| configure(EventStore::builder(pool))).await;
    assert_eq!(exit, ExitCode::SUCCESS);
    std::fs::read_to_string(folder.path().join("asyncapi.json")).unwrap().parse().unwrap()
}

/// The addresses of the operations whose names start with `prefix`. Each must be the `type` of its messages.
fn addresses<'a>(document: &'a Value, prefix: &str) -> Vec<&'a str> {
    let follow = |link: &Value| document.pointer(&link["$ref"].as_str().unwrap()[1..]).unwrap();
    let operations = document["operations"].as_object().unwrap();
    let mut addresses = Vec::new();
    for (_, operation) in operations.iter().filter(|(name, _)| name.starts_with(prefix)) {
        let channel = follow(&operation["channel"]);
        for message in channel["messages"].as_object().unwrap().values().map(follow) {
            assert_eq!(message["payload"]["properties"]["type"]["const"], channel["address"]);
            follow(&message["payload"]["properties"]["data"]);
        }
        addresses.push(channel["address"].as_str().unwrap());
    }
    addresses.sort_unstable();
    addresses
}

#[tokio::test]
async fn each_wire_type_has_its_address() {
    let broker = RabbitMq::new("amqp://unused").publish_only(["pull"]);
    let document = document(|builder| builder.rabbitmq(broker)).await;
    let opened = ["com.example.opened.v1", "com.example.opened.v2"];
    assert_eq!(addresses(&document, "receive.greeter."), opened);
    assert_eq!(addresses(&document, "publish.pull"), [opened[0], opened[1], "pull.abandoned", "pull.closed"]);
}

#[tokio::test]
async fn erasures_are_published_and_received() {
    let broker = RabbitMq::new("amqp://unused").publish_only([""; 0]);
    let consumer = document(|builder| builder.rabbitmq(broker)).await;
    for operation in ["publish.", "receive._subject", "receive.cleaner."] {
        assert_eq!(addresses(&consumer, operation), ["_subject.erased"]);
    }
    assert!(addresses(&document(|builder| builder.only([""; 0])).await, "receive.").is_empty());
}

#[tokio::test]
async fn a_subscriber_of_every_event_receives_them_all() {
    let document = document(|builder| builder).await;
    assert_eq!(addresses(&document, "receive.audit.").len(), document["channels"].as_object().unwrap().len());
}

#[tokio::test]
async fn a_subscriber_receives_earlier_names_and_what_is_split_into_its_events() {
    let document = document(|builder| builder).await;
    assert_eq!(addresses(&document, "receive.archive."), ["pull.abandoned", "pull.closed", "pull.shut"]);
}
