//! Notices the spans that a collector rejects in a *partial success*.
//!
//! The OTLP exporter returns success for such a batch, over either protocol. It gives the number of
//! rejected spans only in a `tracing` event of its own, which this layer picks up.

use std::cell::Cell;
use std::fmt::Debug;

use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::layer::Context;

/// The target of the exporter's events.
pub(super) const EXPORTER: &str = "opentelemetry-otlp";
const MAX_CAUSE_CHARS: usize = 500;

/// Spans of one batch that were not exported.
#[derive(Debug, Default)]
pub(super) struct Loss {
    pub spans: u64,
    pub cause: String,
}

thread_local! {
    /// The rejection of the batch that this thread is sending.
    static REJECTED: Cell<Option<Loss>> = const { Cell::new(None) };
}

/// What the collector rejected of the batch of `sent` spans that this thread has just sent.
pub(super) fn take(sent: u64) -> Option<Loss> {
    let Loss { spans, cause } = REJECTED.take()?;
    Some(Loss { spans: spans.min(sent), cause: format!("the collector rejected them: {cause}") })
}

/// The layer that picks the exporter's events up.
pub(super) struct Rejections;

impl<S: Subscriber> Layer<S> for Rejections {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut loss = Loss::default();
        event.record(&mut loss);
        if loss.spans > 0 {
            REJECTED.set(Some(loss));
        }
    }
}

impl Visit for Loss {
    fn record_i64(&mut self, field: &Field, value: i64) {
        if field.name() == "rejected_spans" {
            self.spans = value.try_into().unwrap_or(0);
        }
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        if field.name() == "error_message" {
            self.cause = value.chars().take(MAX_CAUSE_CHARS).collect();
        }
    }

    fn record_debug(&mut self, _: &Field, _: &dyn Debug) {}
}
