//! Ballast's trace export, metrics and health endpoints.
//!
//! The other crates write `tracing` spans, carry their [`context`] across calls and records, and
//! register Prometheus metrics. The binary starts an [`Export`] to send the spans to a collector,
//! writes its JSON log through [`WithTraceIds`], and serves the metrics with a [`Monitor`].

mod attributes;
mod causes;
pub mod context;
mod export;
mod host_io;
mod log;
mod monitor;

pub use attributes::Attributes;
pub use causes::explain;
pub use export::{Export, ExportError, Service};
pub use host_io::sample_host_request;
pub use log::WithTraceIds;
pub use monitor::Monitor;
