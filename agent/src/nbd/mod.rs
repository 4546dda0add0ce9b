//! The NBD server.

mod export;

pub use export::{Export, ExportError, Exports, Extent};
