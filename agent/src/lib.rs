//! The per-node agent: drives, the page store, the NBD server, peer I/O and the copier.
//!
//! A client's request goes from [`ballast_nbd`] through `gateway` and `route` to the owner's `volume`,
//! and from there through `slots` to a [`drive`], here or behind a `peer` link.

pub mod drive;

/// The NBD client, at the path that the manual gives.
pub mod nbd {
    pub use ballast_nbd::client;
}

mod added;
mod agent;
mod attachment;
mod cache;
mod cluster_map;
mod collector;
mod config;
mod connections;
mod contact;
mod control;
mod copier;
mod deletions;
mod error;
mod gateway;
mod handover;
mod node;
mod old_copies;
mod page_table;
mod peer;
mod range_lock;
mod recovery;
mod roster;
mod route;
mod safeguard;
mod slots;
mod store;
#[cfg(test)]
mod tests;
mod trace;
mod vitals;
mod volume;
mod volumes;
mod write_verifier;

pub use agent::{Agent, AgentError};
pub use config::Config;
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
