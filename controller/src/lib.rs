//! The controller: state store, election, control loop, dispatch and API.
//!
//! A [`Controller`] serves gRPC and campaigns in its store. While it leads, one task (`leader`)
//! owns all state, and the services (`api`) turn calls and agents' streams into events for it.
//! While it follows, `forward` passes every call to the leader. Either way a call first passes
//! `guard`, which applies the roles of `access`. Watches and metrics are served from the
//! leader's `api::Board`, so that they cost its task nothing.

mod access;
mod api;
mod cluster_tls;
mod controller;
mod error;
mod fitness;
mod forward;
mod guard;
mod host;
mod intent;
mod leader;
mod load_history;
mod local;
mod metrics;
mod observation;
#[cfg(any(test, feature = "simulation"))]
pub mod simulation;
mod store;
#[cfg(test)]
mod tests;
mod traffic;
mod wire;

pub use api::{compute_plan, what_if};
pub use cluster_tls::TlsMismatch;
pub use controller::{Config, Controller, ControllerError};
pub use intent::RecordError;
pub use store::{StoreConfig, StoreError};
