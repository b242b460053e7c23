//! One event or a group of them, wherever either will do.

#![allow(missing_docs, reason = "public only for generated code")]

use super::versioned::same_text;
use super::{Event, TypeEntry};
use crate::Result;

/// An [`Event`], or a group of events made with [`#[event(one_of)]`](macro@crate::event).
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an event",
    label = "annotate this type with `#[event(stream = \"..\", name = \"..\")]`, or a group with `#[event(one_of)]`"
)]
pub trait EventSet: Sized + 'static {
    /// The stream type that all members have. It is empty for a type whose own attribute failed.
    #[doc(hidden)]
    const SHARED_STREAM: Option<&'static str>;

    #[doc(hidden)]
    fn list_members(members: &mut Vec<&'static TypeEntry>);
    /// `None` if the stored event is no member.
    #[doc(hidden)]
    fn read_member(stored: &impl StoredEvent) -> Option<Result<Self>>;
    #[doc(hidden)]
    fn visit_member<V: MemberVisitor>(&self, visitor: V) -> V::Output;
}

pub trait StoredEvent {
    fn is<E: Event>(&self) -> bool;
    fn read<E: Event>(&self) -> Result<E>;
}

pub trait MemberVisitor {
    type Output;

    fn visit<E: Event>(self, event: &E) -> Self::Output;
}

#[diagnostic::do_not_recommend]
impl<E: Event> EventSet for E {
    const SHARED_STREAM: Option<&'static str> = Some(E::STREAM);

    fn list_members(members: &mut Vec<&'static TypeEntry>) {
        members.push(E::entry());
    }

    #[inline]
    fn read_member(stored: &impl StoredEvent) -> Option<Result<Self>> {
        stored.is::<E>().then(|| stored.read())
    }

    fn visit_member<V: MemberVisitor>(&self, visitor: V) -> V::Output {
        visitor.visit(self)
    }
}

/// The members of an event set.
#[derive(Clone, Copy, Debug)]
pub struct Members(pub fn(&mut Vec<&'static TypeEntry>));

impl Members {
    pub(crate) fn of<E: EventSet>() -> Self {
        Self(E::list_members)
    }

    pub(crate) fn list(self) -> Vec<&'static TypeEntry> {
        let mut members = Vec::new();
        self.0(&mut members);
        members
    }
}

/// The stream type that all of these have, if they have one.
pub const fn shared_stream(mut streams: &[Option<&'static str>]) -> Option<&'static str> {
    let mut shared = "";
    while let [first, rest @ ..] = streams {
        match *first {
            Some(stream) if shared.is_empty() => shared = stream,
            Some(stream) if stream.is_empty() || same_text(stream, shared) => {}
            _ => return None,
        }
        streams = rest;
    }
    Some(shared)
}

/// Whether a set with this shared stream type belongs to `stream`, or has an error of its own.
pub const fn is_in_stream(shared: Option<&'static str>, stream: &'static str) -> bool {
    shared_stream(&[shared, Some(stream)]).is_some()
}
