//! The controller: state store, election, control loop, dispatch and API.
//!
//! A [`Controller`] serves gRPC and campaigns in its store. While it leads, one task owns all state,
//! and the services turn calls and agents' streams into events for that task. While it follows, it
//! passes every call to the leader.
//!
//! | Module | Job |
//! |---|---|
//! | `server` | Listen, campaign, check roles and limits, and forward calls to the leader |
//! | `api` | The gRPC services, and the cache from which watches and metrics are served |
//! | `leader` | The event loop, the single commit, and the parts that decide |
//! | `state` | The stored intent, and what agents have reported |
//! | `store` | etcd or an embedded file, with one writer at a time |
//! | `wire` | The messages between agents and the leader, checked and converted |

mod api;
mod host;
mod leader;
mod metrics;
mod server;
#[cfg(any(test, feature = "simulation"))]
pub mod simulation;
mod state;
mod store;
#[cfg(test)]
mod tests;
mod wire;

pub use api::{compute_plan, what_if};
pub use server::{Config, Controller, ControllerError};
pub use state::intent::RecordError;
pub use state::intent::tls::TlsMismatch;
pub use store::{StoreConfig, StoreError};
