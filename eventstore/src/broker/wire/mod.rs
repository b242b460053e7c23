//! The messages, as bytes and back. It knows no connection.

mod attributes;
pub(super) mod cloud_event;
pub(super) mod control;
mod data;
#[cfg(any(feature = "cli", feature = "_fuzz"))]
pub(crate) mod lines;
pub(super) mod outgoing;
pub(super) mod plain_json;

use crate::streams::trace_context::{TRACEPARENT, TRACESTATE};

const OTHER_METADATA: &str = "eventmetadata";
/// Tracing libraries put these into headers of their own, and look for them there.
const TRACE_HEADERS: [&str; 2] = [TRACEPARENT, TRACESTATE];

// These are headers and not attributes, since a format-1 consumer would count an attribute among the metadata, which is limited.
const PREVIOUS_ID: &str = "eventstore-previous-id";
/// The stream id, if `subject` could not hold it as it is.
const STREAM_ID: &str = "eventstore-stream-id";
/// The event's name if `type` is its wire type, and the other way round.
const NAME: &str = "eventstore-name";
const WIRE_TYPE: &str = "eventstore-wire-type";
