//! Attributes for the trace alone. A span's own fields are also repeated in every line that is
//! logged within it, which is no place for long text.

use opentelemetry::{Array, Value};
use tracing::Span;
use tracing_opentelemetry::OpenTelemetrySpanExt;

/// Adds attributes to a span. With export off, that has no effect.
pub trait Attributes {
    /// Sets a text or a number.
    fn set(&self, key: &'static str, value: impl Into<Value>);

    /// Sets an array of texts, unless it is empty.
    fn set_list(&self, key: &'static str, texts: impl IntoIterator<Item = String>) {
        let texts = Vec::from_iter(texts.into_iter().map(Into::into));
        if !texts.is_empty() {
            self.set(key, Value::Array(Array::String(texts)));
        }
    }
}

impl Attributes for Span {
    fn set(&self, key: &'static str, value: impl Into<Value>) {
        self.set_attribute(key, value);
    }
}
