//! W3C trace context, carried in an event's metadata.

use std::collections::BTreeMap;

#[cfg(feature = "opentelemetry")]
use {
    opentelemetry::{propagation::TextMapPropagator, trace::TraceContextExt},
    opentelemetry_sdk::propagation::TraceContextPropagator,
    std::collections::HashMap,
    tracing_opentelemetry::OpenTelemetrySpanExt,
};

pub(crate) const CORRELATION_ID: &str = "correlationid";
pub(crate) const CAUSATION_ID: &str = "causationid";
pub(crate) const TRACEPARENT: &str = "traceparent";
pub(crate) const TRACESTATE: &str = "tracestate";

/// Adds the current span's context, unless the caller gave one.
#[cfg(feature = "opentelemetry")]
pub(crate) fn inject(metadata: &mut BTreeMap<String, String>) -> bool {
    if metadata.contains_key(TRACEPARENT) {
        return false;
    }
    let mut fields: HashMap<String, String> = HashMap::new();
    TraceContextPropagator::new().inject_context(&tracing::Span::current().context(), &mut fields);
    metadata.extend(fields.into_iter().filter(|(_, value)| !value.is_empty()));
    metadata.contains_key(TRACEPARENT)
}

#[cfg(feature = "opentelemetry")]
fn extract(metadata: &BTreeMap<String, String>) -> opentelemetry::Context {
    let fields = [TRACEPARENT, TRACESTATE].into_iter().filter_map(|key| metadata.get_key_value(key));
    let fields: HashMap<String, String> = fields.map(|(key, value)| (key.clone(), value.clone())).collect();
    TraceContextPropagator::new().extract_with_context(&opentelemetry::Context::new(), &fields)
}

/// A span has one parent, so a call for several events links to the trace of each.
#[cfg(feature = "opentelemetry")]
pub(crate) fn link(span: &tracing::Span, metadata: &BTreeMap<String, String>) {
    if !span.is_disabled() && metadata.contains_key(TRACEPARENT) {
        span.add_link(extract(metadata).span().span_context().clone());
    }
}

#[cfg(not(feature = "opentelemetry"))]
pub(crate) fn link(_: &tracing::Span, _: &BTreeMap<String, String>) {}

/// Makes `span` a child of the span that appended the event. A malformed context starts a new trace.
#[cfg(feature = "opentelemetry")]
pub(crate) fn adopt(span: &tracing::Span, metadata: &BTreeMap<String, String>) {
    let parent = extract(metadata);
    if parent.has_active_span()
        && let Err(error) = span.set_parent(parent)
    {
        tracing::trace!(%error, "the handler's span is not traced");
    }
}

#[cfg(not(feature = "opentelemetry"))]
pub(crate) fn inject(_: &mut BTreeMap<String, String>) -> bool {
    false
}

#[cfg(not(feature = "opentelemetry"))]
pub(crate) fn adopt(_: &tracing::Span, _: &BTreeMap<String, String>) {}
