//! The public API, as outside clients use it.
