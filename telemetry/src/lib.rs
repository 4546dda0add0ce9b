//! Ballast's trace export, metrics and health endpoints.
