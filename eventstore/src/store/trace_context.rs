//! W3C trace context, carried in an event's metadata.

use std::collections::BTreeMap;

pub(crate) const CORRELATION_ID: &str = "correlationid";
pub(crate) const CAUSATION_ID: &str = "causationid";
pub(crate) const TRACEPARENT: &str = "traceparent";
pub(crate) const TRACESTATE: &str = "tracestate";

/// Adds the current span's context, unless the caller gave one.
#[cfg(feature = "opentelemetry")]
pub(crate) fn inject(metadata: &mut BTreeMap<String, String>) -> bool {
    use opentelemetry::trace::TraceContextExt;
    use tracing_opentelemetry::OpenTelemetrySpanExt;

    let context = tracing::Span::current().context();
    let span = context.span();
    let span = span.span_context();
    if !span.is_valid() || metadata.contains_key(TRACEPARENT) {
        return false;
    }
    let parent = format!("00-{}-{}-{:02x}", span.trace_id(), span.span_id(), span.trace_flags().to_u8() & 1);
    metadata.insert(TRACEPARENT.to_owned(), parent);
    let state = span.trace_state().header();
    if !state.is_empty() {
        metadata.insert(TRACESTATE.to_owned(), state);
    }
    true
}

/// Makes `span` a child of the span that appended the event. A malformed context starts a new trace.
#[cfg(feature = "opentelemetry")]
pub(crate) fn adopt(span: &tracing::Span, metadata: &BTreeMap<String, String>) {
    use opentelemetry::trace::{SpanContext, SpanId, TraceContextExt, TraceFlags, TraceId};
    use tracing_opentelemetry::OpenTelemetrySpanExt;

    let parse = || {
        let parts: Vec<&str> = metadata.get(TRACEPARENT)?.split('-').collect();
        let [version, trace, parent, flags, ..] = parts[..] else { return None };
        if [version, trace, parent, flags].map(str::len) != [2, 32, 16, 2] || version == "ff" {
            return None;
        }
        let state = metadata.get(TRACESTATE).and_then(|state| state.parse().ok()).unwrap_or_default();
        let flags = TraceFlags::new(u8::from_str_radix(flags, 16).ok()? & 1);
        Some(SpanContext::new(
            TraceId::from_hex(trace).ok()?,
            SpanId::from_hex(parent).ok()?,
            flags,
            true,
            state,
        ))
    };
    if let Some(parent) = parse().filter(SpanContext::is_valid)
        && let Err(error) = span.set_parent(opentelemetry::Context::new().with_remote_span_context(parent))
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
