//! What the leader takes from its machine: the wall clock, random numbers and other threads.
//!
//! The leader gets these nowhere else, so a simulated one repeats exactly for a seed.

use std::time::SystemTime;

use ballast_model::ids::ReplicaId;
use tokio::task::JoinHandle;

#[cfg(any(test, feature = "simulation"))]
use crate::simulation::HOST;

pub(crate) fn now() -> SystemTime {
    #[cfg(any(test, feature = "simulation"))]
    if let Ok(now) = HOST.try_with(|host| host.now()) {
        return now;
    }
    SystemTime::now()
}

/// The bits of a new random UUID.
pub(crate) fn random() -> u128 {
    #[cfg(any(test, feature = "simulation"))]
    if let Ok(bits) = HOST.try_with(|host| host.random()) {
        return bits;
    }
    ReplicaId::random().as_u128()
}

/// Runs work that would hold up other tasks on another thread.
pub(crate) fn compute<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    #[cfg(any(test, feature = "simulation"))]
    if HOST.try_with(|_| ()).is_ok() {
        return tokio::spawn(async { work() });
    }
    tokio::task::spawn_blocking(work)
}
