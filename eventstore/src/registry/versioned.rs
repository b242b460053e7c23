//! The traits that `#[event]` and `#[normalize]` implement.

use schemars::{Schema, SchemaGenerator};
use serde::{Deserializer, Serializer};

use super::{TypeEntry, TypeRef};

/// One version of an event or of a normalized value.
///
/// Implemented by [`#[event]`](macro@crate::event) and [`#[normalize]`](macro@crate::normalize) only.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is neither an event nor a normalized value",
    label = "annotate this type with `#[event(..)]` or `#[normalize(..)]`"
)]
pub trait Versioned: Sized + 'static {
    /// The stored name, such as `order.completed` or `user`.
    const NAME: &'static str;
    /// The version that this type stands for.
    const VERSION: u32;

    #[doc(hidden)]
    const ALIASES: &'static [&'static str];
    /// The stream type of an event.
    #[doc(hidden)]
    const STREAM_TYPE: Option<&'static str>;
    /// Whether the body stands under `value`, because it has no keys to put a marker among.
    #[doc(hidden)]
    const WRAPPED: bool;
    /// Whether it is an event that reads as none.
    #[doc(hidden)]
    const IS_RETIRED: bool = false;

    #[doc(hidden)]
    fn entry() -> &'static TypeEntry;
    #[doc(hidden)]
    fn write_body<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error>;
    #[doc(hidden)]
    fn read_body<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error>;
    #[doc(hidden)]
    fn body_schema(generator: &mut SchemaGenerator) -> Schema;
}

/// One version of an event. Implemented by [`#[event]`](macro@crate::event) only.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an event",
    label = "annotate this type with `#[event(stream = \"..\", name = \"..\")]`"
)]
pub trait Event: Versioned {
    /// The type of the streams that hold it, such as `order`.
    const STREAM: &'static str;
}

/// String equality for the checks that the attributes make at compile time.
pub(super) const fn same_text(left: &str, right: &str) -> bool {
    let (left, right) = (left.as_bytes(), right.as_bytes());
    let mut index = 0;
    while index < left.len() && index < right.len() && left[index] == right[index] {
        index += 1;
    }
    index == left.len() && index == right.len()
}

/// What other attributes need to know of an annotated type at compile time.
#[derive(Debug)]
pub struct Facts {
    name: &'static str,
    aliases: &'static [&'static str],
    /// The stream type of an event.
    pub stream: Option<&'static str>,
    /// 0 for a type whose own attribute failed.
    pub version: u32,
    /// Its registry entry.
    pub entry: TypeRef,
}

/// The facts of `T`.
pub const fn facts<T: Versioned>() -> Facts {
    Facts { name: T::NAME, aliases: T::ALIASES, stream: T::STREAM_TYPE, version: T::VERSION, entry: T::entry }
}

/// Whether both are versions of one event or value, perhaps across a rename.
pub const fn same_family(old: &Facts, new: &Facts) -> bool {
    let mut named_alike = same_text(old.name, new.name);
    let mut index = 0;
    while index < new.aliases.len() {
        named_alike |= same_text(old.name, new.aliases[index]);
        index += 1;
    }
    named_alike && old.stream.is_some() == new.stream.is_some()
}
