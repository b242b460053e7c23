//! What generated code calls. Not part of the public API.

pub use {inventory, schemars, serde, serde_json};

pub use eventstore_derive::Helpers;

pub use crate::normalize::field::{Outcome, Pick, read_through, returned_by, taken_by};
pub use crate::normalize::form::{AsString, HasForm, is_form_of};
pub use crate::normalize::json_schema::{is_shallow, marked_schema};
pub use crate::normalize::marked::{read_marked, write_marked};
pub use crate::normalize::read_one_of;
pub use crate::normalize::services::{Services, injected, require};
pub use crate::normalize::stored::unerase;
pub use crate::registry::{
    ANY_DATABASE, AggregateEntry, Erased, Facts, HandlerEntry, Location, Step, SubscriberEntry,
    SubscriberRegistration, TypeEntry, TypeRef, TypeRegistration, UpcasterEntry, facts, is_in_stream,
    same_family,
};
pub use crate::schema::describe::{Placement, add_computed, flattened, nullable, one_of, without_required};
#[cfg(feature = "_store")]
pub use crate::subscribe::handler::{
    BoxFuture, ByDefault, ByProvision, Call, ContextOf, Handled, Instance, ReactorContextOf, SubscriberCode,
    bind, decode,
};

#[cfg(feature = "_fuzz")]
pub use crate::{broker::parse_message, schema::compare::breaks};

/// Traits that take part in method lookup on [`Pick`].
pub mod lookup {
    pub use crate::normalize::field::{PickRegistered as _, PickSerde as _};
    pub use crate::schema::describe::{DescribeDeclared as _, DescribeTraced as _, DescribeUnknown as _};
}

/// The entry of a type that must be an event, so that any other type gets that message.
pub fn event_entry<E: crate::Event>() -> &'static TypeEntry {
    E::entry()
}
