//! Ballast's trace export, metrics and health endpoints.

pub mod context;
mod host_io;

pub use host_io::sample_host_request;
