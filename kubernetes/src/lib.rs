//! Ballast's custom resources and their reconcilers.
//!
//! The reconcilers are clients of the public API, like any operator. They keep nothing that matters
//! in memory, so one may be stopped at any point and another go on.

mod api_server;
mod ballast;
pub mod certificates;
mod conditions;
mod definitions;
mod drive;
mod error;
mod kube_api;
mod plan;
mod policy;
mod problems;
mod reconcilers;

pub use definitions::definitions;
pub use error::Error;
pub use reconcilers::Reconcilers;
