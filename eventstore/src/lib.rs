//! Versioned events, appended in your own sqlx transaction and handled exactly once, in order.
//!
//! Declare events with [`#[event]`](macro@event), carry old versions forward with
//! [`#[upcast]`](macro@upcast), write to your database from a [`#[subscriber]`](macro@subscriber),
//! and call the outside world from a [`#[reactor]`](macro@reactor). Nothing is
//! registered by hand. `EventStore` appends and runs the loop; [`Normalizer`] keeps any other JSON
//! readable across refactors. The README has a complete example, and `docs/` the manual.
//!
//! | Feature | Adds |
//! |---|---|
//! | `sqlite`, `postgres` | The store on that database |
//! | `rabbitmq` | The relay and the inbox |
//! | `cli` | The `eventstore` command, also for mounting in your own program |
//! | `web` | The dashboard, as an axum router and in the command |
//! | `sea-orm` | Appending, scheduling and erasing in a SeaORM transaction |
//! | `opentelemetry` | W3C trace context from append to handler |
//! | `chrono`, `uuid`, `rust_decimal` | serde support and exact schemas for those crates' types |

#![cfg_attr(not(test), warn(clippy::unwrap_used))]
// Some internals serve one database only. The build with both still finds what is unused.
#![cfg_attr(not(all(feature = "sqlite", feature = "postgres")), allow(dead_code, unused_imports))]

#[doc(hidden)]
#[path = "private.rs"]
pub mod __private;
mod aggregate;
mod error;
#[cfg(test)]
mod layers;
mod normalize;
mod personal;
mod registry;
mod schema;
mod text;

pub use aggregate::Aggregate;
pub use error::{BoxError, Error, Result};
/// Ties a type to a stream type, so that `store.load::<Type>(id)` can fold a stream into it.
///
/// The type implements `Default`. Each method of the block takes one event in its current version, or a group.
///
/// | Key | Meaning |
/// |---|---|
/// | `stream = "order"` | The stream type |
/// | `snapshot_every = 100` | Saves the state when a load has folded so many events. The state needs serde's traits |
/// | `revision = 2` | Outdates the snapshots. Raise it when you change code that the block calls |
///
/// ```
/// # use eventstore::{aggregate, event};
/// #[event(stream = "order", name = "item_added")]
/// struct ItemAdded { cents: i64 }
///
/// #[derive(Default)]
/// struct Order { total_cents: i64 }
///
/// #[aggregate(stream = "order")]
/// impl Order {
///     fn item_added(&mut self, event: ItemAdded) {
///         self.total_cents += event.cents;
///     }
/// }
/// ```
pub use eventstore_derive::aggregate;
/// Makes a struct or an enum one version of an event.
///
/// | Key | Meaning |
/// |---|---|
/// | `stream = "order"` | The stream type |
/// | `name = "completed"` | With the stream type, the stored name: `order.completed` |
/// | `version = 3` | 1 by default. The highest linked version is the current one |
/// | `aliases = ["order.finished"]` | Earlier names |
/// | `wire_type = "com.example.order.done"` | Its CloudEvents type and routing key, in and out |
/// | `computed(key = Self::function)` | Keys that are written, and ignored on reading |
/// | `retired` | Every stored version reads as no event. The struct needs no fields, and cannot be appended |
/// | `one_of` | Alone, on an enum whose variants each hold an event: a group. It implements [`EventSet`] and `From` |
///
/// It implements [`Event`], serde's traits and `JsonSchema`. `#[serde(..)]` and `#[schemars(..)]` work
/// as usual, and fields take the options of [`#[normalize]`](macro@normalize).
///
/// ```
/// #[eventstore::event(stream = "order", name = "completed", version = 3)]
/// struct OrderCompleted { order_id: String, total_cents: i64 }
/// ```
pub use eventstore_derive::event;
/// Makes a struct or an enum one version of a value that is no event, stored with a marker that names it.
///
/// | Key | Meaning |
/// |---|---|
/// | `name`, `version`, `aliases`, `computed` | As for [`#[event]`](macro@event) |
/// | `unmarked = 1` | The version of data that has no marker |
/// | `of = Type` | Every field of that type is stored as this one. See [`StoredForm`] |
/// | `one_of` | Alone, on an enum: its variants are told apart by their markers |
///
/// | On a field | Meaning |
/// |---|---|
/// | `inject` | An `Arc` that is never stored, and is filled from what was provided |
/// | `as_string` | Stored through `Display` and `FromStr` |
/// | `with = Form` | Stored through a [`StoredForm`] |
/// | `write = function`, `read = function` | Transformed on the way out and on the way in |
/// | `rename = "key"`, `default`, `default = function`, `skip` | As in serde |
///
/// ```standalone_crate
/// #[eventstore::normalize(name = "user", version = 2)]
/// struct User { email: String }
///
/// let json = eventstore::Normalizer::new()?.normalize(&User { email: "a@example.com".into() })?;
/// assert_eq!(json["__normalizer__"]["version"], 2);
/// # Ok::<(), eventstore::Error>(())
/// ```
pub use eventstore_derive::normalize;
/// Makes each method of an impl block the handler of the event that it takes, for calls to the outside world.
///
/// A handler is `async fn(&self, event: E, cx: &ReactorContext) -> HandlerResult`. It runs outside any transaction,
/// on any database. It is called once for each event, unless it fails or times out or its process dies.
/// The instance is the one given to `provide`, else the type's `Default`.
///
/// | Key | Meaning |
/// |---|---|
/// | `name`, `aliases`, `starts_on`, `ends_on` | As for [`#[subscriber]`](macro@subscriber), whose progress an alias can take over |
/// | `concurrency = 100` | How many streams a process works on at once; 16 by default |
/// | `from = "beginning"` | Also takes the events from before its first start; `"now"` by default |
#[cfg(feature = "_store")]
pub use eventstore_derive::reactor;
/// Makes each method of an impl block the handler of the event that it takes.
///
/// A handler is `async fn(&self, event: E, cx: &mut Context<'_, DB>) -> HandlerResult`.
/// The instance is the one given to `provide`, else the type's `Default`.
///
/// | Key | Meaning |
/// |---|---|
/// | `name = "delivery"` | What its progress is stored under |
/// | `aliases = ["shipping"]` | Earlier names, whose progress it takes over |
/// | `starts_on = [Event]`, `ends_on = [Event]` | The events that open and close it for each stream |
/// | `from = "now"` | Begins at the moment when a store first opens with it linked; `"beginning"` by default |
/// | `lanes = 4` | Spreads its streams over concurrent transactions; 1 by default |
/// | `batch = 1` | The most events in one transaction; 500 by default, 5,000 in the bulk form |
/// | `stream = "order"` | Confines the method that takes `Recorded` to that stream type |
///
/// A method takes an event, a [group](macro@event), or [`Recorded`] for every event that has no other method.
/// In the bulk form, the one method takes a `Vec` of one of these, or of `(Recorded, E)`.
///
/// A block that begins `impl<DB> YourType`, and has `Context<'_, DB>`, is compiled for each database.
#[cfg(feature = "_store")]
pub use eventstore_derive::subscriber;
/// Carries one version of an event or a value forward to a later one, on every read.
///
/// `#[upcast(from = 2)] fn(Old) -> New` works on annotated types, and may jump versions.
/// `#[upcast(from = 1, of = Current)] fn(Value) -> Value` works on JSON, one version at a time
/// unless it has `to = ..`. Either may return a `Result`.
///
/// One that returns a `Vec` of events or of a group splits: the stored event reads as none, one or several.
///
/// ```
/// # use eventstore::{event, upcast};
/// #[event(stream = "order", name = "completed", version = 2)]
/// struct OrderCompletedV2 { total: f64 }
///
/// #[event(stream = "order", name = "completed", version = 3)]
/// struct OrderCompleted { total_cents: i64 }
///
/// #[upcast(from = 2)]
/// fn total_in_cents(old: OrderCompletedV2) -> OrderCompleted {
///     OrderCompleted { total_cents: (old.total * 100.0).round() as i64 }
/// }
/// ```
pub use eventstore_derive::upcast;
pub use normalize::{
    AnyValue, Container, Definition, Fields, NormalizeError, NormalizeErrorKind, Normalizer,
    NormalizerBuilder, ServiceRequest, StoredForm,
};
pub use personal::{Personal, SubjectErased};
pub use registry::{
    Event, EventSet, Registry, SubscriberInfo, TypeInfo, UpcasterInfo, VersionInfo, Versioned,
};
pub use schema::{SchemaLock, assert_schemas_locked, json_schema};
pub use serde_json::{Value, json};

macro_rules! with_store {
    ($($item:item)*) => { $(#[cfg(feature = "_store")] $item)* };
}

with_store! {
    pub use commands::{CommandError, Execute};
    pub use db::{Backend, StreamKey};
    pub use runtime::Clock;
    pub use store::{Builder, EventStore};
    pub use streams::{AnyEvent, Append, Appended, EventId, Load, Loaded, Read, ReadAll, Recorded};
    pub use subscribe::{Context, HandlerError, HandlerResult, ReactorContext, Retry, SubscriberSettings};
    pub use timers::{Schedule, Scheduled};
}

#[cfg(feature = "_store")]
pub mod admin;
#[cfg(any(feature = "rabbitmq", feature = "cli"))]
mod broker;
#[cfg(feature = "cli")]
pub mod cli;
#[cfg(feature = "_store")]
mod commands;
#[cfg(feature = "_store")]
mod db;
#[cfg(feature = "_store")]
mod erase;
#[cfg(feature = "_store")]
mod import;
#[cfg(feature = "_store")]
mod runtime;
#[cfg(feature = "_store")]
mod setup;
#[cfg(feature = "_store")]
mod store;
#[cfg(feature = "_store")]
mod streams;
#[cfg(feature = "_store")]
mod subscribe;
#[cfg(feature = "_store")]
pub mod testing;
#[cfg(feature = "_store")]
mod timers;
#[cfg(feature = "_store")]
mod vault;
#[cfg(feature = "web")]
pub mod web;

#[cfg(feature = "rabbitmq")]
pub use broker::{Locator, PlainJson, RabbitMq};
#[cfg(feature = "sea-orm")]
pub use store::InSeaOrm;

/// SQLite, the embedded default.
#[cfg(feature = "sqlite")]
pub mod sqlite {
    pub use crate::db::sqlite::connect;
}
