//! Ties the lines of a JSON log to their traces.

use std::fmt;

use opentelemetry::Context;
use opentelemetry::trace::TraceContextExt;
use tracing::{Event, Subscriber, dispatcher};
use tracing_opentelemetry::get_otel_context;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

/// Wraps a JSON format, and adds `trace_id` and `span_id` to each line that is in a trace.
#[derive(Debug)]
pub struct WithTraceIds<F>(pub F);

impl<S, N, F> FormatEvent<S, N> for WithTraceIds<F>
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
    F: FormatEvent<S, N>,
{
    fn format_event(
        &self,
        spans: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        // The log's own view of the spans lacks those that `RUST_LOG` hides.
        let context = match event.parent() {
            Some(id) => dispatcher::get_default(|dispatch| get_otel_context(id, dispatch)),
            None => event.is_contextual().then(Context::current),
        };
        let ids = context.map(|context| context.span().span_context().clone());
        let Some(ids) = ids.filter(|ids| ids.is_valid()) else {
            return self.0.format_event(spans, writer, event);
        };
        let mut line = String::new();
        self.0.format_event(spans, Writer::new(&mut line), event)?;
        let Some(open) = line.strip_suffix("}\n") else { return writer.write_str(&line) };
        writeln!(
            writer,
            r#"{open},"trace_id":"{}","span_id":"{}"}}"#,
            ids.trace_id(),
            ids.span_id()
        )
    }
}
