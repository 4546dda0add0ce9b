//! The per-node agent: drives, the page store, the NBD server, peer I/O and the copier.
//!
//! A client's request goes from [`ballast_nbd`] through `frontend` and `route` to the owner's
//! `volume`, by way of `replication` if the volume has several replicas, and from there through `slot` to a [`drive`], here or behind a `peer` link.
//!
//! The modules are layers, and imports run one way. `tests/layers.rs` lists the layers and enforces
//! their order. `node` builds the parts, and gives each the handles that it needs.

pub mod drive;

/// The NBD client, at the path that the manual gives.
pub mod nbd {
    pub use ballast_nbd::client;
}

mod cluster_map;
mod collector;
mod control;
mod copier;
mod error;
mod frontend;
mod inventory;
mod memory_cache;
mod node;
mod ownership;
mod page_map;
mod page_table;
mod panics;
mod peer;
mod recovery;
mod replication;
mod route;
mod safeguard;
mod slot;
mod store;
mod tasks;
#[cfg(test)]
mod tests;
mod trace;
mod types;
mod volume;

pub use error::AgentError;
pub use node::{Agent, Config};
pub use store::StoreError;

/// Runs work that blocks on a thread where that is allowed.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}
