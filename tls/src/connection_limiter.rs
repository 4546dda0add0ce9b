//! Counts a listener's connections, in all and for each identity, so that no one holder of a
//! certificate can take them all.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Identity, Role};

/// The connections that a listener allows. Clones share them.
#[derive(Clone)]
pub struct ConnectionLimiter {
    max: usize,
    max_per_identity: usize,
    taken: Arc<Mutex<Taken>>,
}

#[derive(Default)]
struct Taken {
    all: usize,
    by_identity: HashMap<Identity, usize>,
}

/// The right to keep one connection open. It is given back when dropped.
pub struct ConnectionPermit {
    taken: Arc<Mutex<Taken>>,
    holder: Option<Identity>,
}

/// Why a connection is refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum LimitError {
    /// The listener has this many connections already.
    #[error("the limit of {0} connections is reached")]
    Full(usize),
    /// The identity has this many connections already.
    #[error("{0} has reached its limit of {1} connections")]
    PerIdentity(Identity, usize),
}

impl ConnectionLimiter {
    /// Allows `max` connections, and `max_per_identity` from any one identity.
    pub fn new(max: usize, max_per_identity: usize) -> Self {
        Self { max, max_per_identity, taken: Arc::default() }
    }

    /// Admits a client. One without an identity counts only toward the total, and so does a
    /// controller, whose connections are those of the callers that it forwards.
    pub fn take(&self, client: Option<&Identity>) -> Result<ConnectionPermit, LimitError> {
        let holder = client.filter(|identity| identity.role != Role::Controller);
        let mut taken = self.taken.lock();
        if taken.all >= self.max {
            return Err(LimitError::Full(self.max));
        }
        if let Some(holder) = holder {
            let held = taken.by_identity.entry(holder.clone()).or_default();
            if *held >= self.max_per_identity {
                return Err(LimitError::PerIdentity(holder.clone(), self.max_per_identity));
            }
            *held += 1;
        }
        taken.all += 1;
        Ok(ConnectionPermit { taken: Arc::clone(&self.taken), holder: holder.cloned() })
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        let mut taken = self.taken.lock();
        taken.all -= 1;
        if let Some(holder) = &self.holder
            && let Some(held) = taken.by_identity.get_mut(holder)
        {
            *held -= 1;
            if *held == 0 {
                taken.by_identity.remove(holder);
            }
        }
    }
}
