//! Carries a span's place in its trace to another process, or through the store to a later time.
//!
//! The form is W3C's `traceparent`. Text that is not one is ignored, so nothing that a caller or an
//! old record holds can fail the work that is traced. With export off, no function has an effect.

use http::{HeaderMap, HeaderValue};
use opentelemetry::Context;
use opentelemetry::trace::{SpanContext, SpanId, TraceContextExt, TraceFlags, TraceId, TraceState};
use tonic::metadata::MetadataMap;
use tonic::{Extensions, Request};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

const PARENT_HEADER: &str = "traceparent";
const STATE_HEADER: &str = "tracestate";

/// The longest `tracestate` that is passed on. W3C asks for at least this much.
const MAX_STATE_BYTES: usize = 512;
/// From a `tracestate` that is too long, W3C has entries longer than this dropped first.
const LONG_ENTRY_BYTES: usize = 128;

/// The `traceparent` that makes another span a child of `span`. `None` when export is off.
///
/// This starts the span, so give it its own parent first.
pub fn trace_parent(span: &Span) -> Option<String> {
    of(span).as_ref().map(format)
}

/// Makes `span` a child of the one that `trace_parent` names. Call it before `span` is entered.
pub fn set_parent(span: &Span, trace_parent: &str) {
    adopt(span, trace_parent, TraceState::NONE);
}

/// Relates `span` to the one that `trace_parent` names, which may be in another trace.
pub fn add_link(span: &Span, trace_parent: &str) {
    if let Some(other) = parse(trace_parent, TraceState::NONE) {
        span.add_link(other);
    }
}

/// The trace's 32 hex digits, unless it was not sampled and so no backend has it.
pub fn trace_id(trace_parent: &str) -> Option<&str> {
    parse(trace_parent, TraceState::NONE).filter(SpanContext::is_sampled)?;
    trace_parent.split('-').nth(1)
}

/// Writes the headers that make a call part of `span`.
pub fn inject(span: &Span, headers: &mut HeaderMap) {
    let Some(context) = of(span) else { return };
    for (name, text) in
        [(PARENT_HEADER, format(&context)), (STATE_HEADER, context.trace_state().header())]
    {
        match HeaderValue::try_from(text) {
            Ok(value) if !value.is_empty() => headers.insert(name, value),
            _ => headers.remove(name),
        };
    }
}

/// A gRPC request that is part of the current span.
pub fn request<T>(message: T) -> Request<T> {
    let mut headers = HeaderMap::new();
    inject(&Span::current(), &mut headers);
    Request::from_parts(MetadataMap::from_headers(headers), Extensions::new(), message)
}

/// Makes `span` a child of the caller's, if its headers name one. Call it before `span` is entered.
pub fn set_parent_from(span: &Span, headers: &HeaderMap) {
    let Some(Ok(trace_parent)) = headers.get(PARENT_HEADER).map(HeaderValue::to_str) else {
        return;
    };
    adopt(span, trace_parent, state_of(headers));
}

/// The entries of all `tracestate` headers in their order, as many as fit.
fn state_of(headers: &HeaderMap) -> TraceState {
    let texts = headers.get_all(STATE_HEADER).iter().filter_map(|value| value.to_str().ok());
    let entries = texts.flat_map(|text| text.split(',')).map(str::trim);
    let mut entries = Vec::from_iter(entries.filter(|entry| !entry.is_empty()));
    let mut bytes_with_commas: usize = entries.iter().map(|entry| entry.len() + 1).sum();
    while bytes_with_commas > MAX_STATE_BYTES + 1 {
        let long = entries.iter().rposition(|entry| entry.len() > LONG_ENTRY_BYTES);
        bytes_with_commas -= entries.remove(long.unwrap_or(entries.len() - 1)).len() + 1;
    }
    entries.join(",").parse().unwrap_or_default()
}

fn of(span: &Span) -> Option<SpanContext> {
    let own = |context: Context| Some(context.span().span_context().clone());
    own(span.context()).filter(SpanContext::is_valid).or_else(|| {
        // A span that only `RUST_LOG` enables must not hide the exported one around it.
        let is_current = !span.is_disabled() && span.id() == Span::current().id();
        is_current.then(Context::current).and_then(own).filter(SpanContext::is_valid)
    })
}

fn adopt(span: &Span, trace_parent: &str, state: TraceState) {
    if let Some(parent) = parse(trace_parent, state) {
        // It fails for a span that is not exported, which has no use for a parent.
        let _ = span.set_parent(Context::new().with_remote_span_context(parent));
    }
}

fn format(context: &SpanContext) -> String {
    let flags = u8::from(context.is_sampled());
    format!("00-{}-{}-{flags:02x}", context.trace_id(), context.span_id())
}

/// The SDK's own reader accepts short and signed numbers, which W3C forbids.
fn parse(text: &str, state: TraceState) -> Option<SpanContext> {
    let mut fields = text.split('-');
    let mut hex = |digits: usize| {
        let is_hex = |field: &&str| field.bytes().all(|b| matches!(b, b'0'..=b'9' | b'a'..=b'f'));
        let field = fields.next().filter(|field| field.len() == digits).filter(is_hex)?;
        u128::from_str_radix(field, 16).ok()
    };
    let (version, trace, span, flags) = (hex(2)?, hex(32)?, hex(16)?, hex(2)?);
    // Later versions may add fields.
    if version == 0xff || (version == 0 && fields.next().is_some()) {
        return None;
    }
    let flags = TraceFlags::new(flags as u8) & TraceFlags::SAMPLED;
    let (trace, span) = (TraceId::from(trace), SpanId::from(span as u64));
    Some(SpanContext::new(trace, span, flags, true, state)).filter(SpanContext::is_valid)
}
