//! Counts a listener's connections, in all and for each identity, so that no one holder of a
//! certificate can take them all.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Identity, Role};

/// The connections that a listener allows. Clones share them.
#[derive(Clone)]
pub struct Seats {
    most: usize,
    most_for_one: usize,
    taken: Arc<Mutex<Taken>>,
}

#[derive(Default)]
struct Taken {
    all: usize,
    by_identity: HashMap<Identity, usize>,
}

/// One connection's seat, which is given back when dropped.
pub struct Seat {
    taken: Arc<Mutex<Taken>>,
    holder: Option<Identity>,
}

/// Why a connection is refused.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NoSeat {
    /// The listener has this many.
    #[error("the limit of {0} connections is reached")]
    Full(usize),
    /// The identity has this many.
    #[error("{0} has reached its limit of {1} connections")]
    Share(Identity, usize),
}

impl Seats {
    /// Room for `most` connections, and `most_for_one` from any one identity.
    pub fn new(most: usize, most_for_one: usize) -> Self {
        Self { most, most_for_one, taken: Arc::default() }
    }

    /// Seats a client. One without an identity counts only toward the total, and so does a
    /// controller, whose connections are those of the callers that it forwards.
    pub fn take(&self, client: Option<&Identity>) -> Result<Seat, NoSeat> {
        let holder = client.filter(|identity| identity.role != Role::Controller);
        let mut taken = self.taken.lock();
        if taken.all >= self.most {
            return Err(NoSeat::Full(self.most));
        }
        if let Some(holder) = holder {
            let held = taken.by_identity.entry(holder.clone()).or_default();
            if *held >= self.most_for_one {
                return Err(NoSeat::Share(holder.clone(), self.most_for_one));
            }
            *held += 1;
        }
        taken.all += 1;
        Ok(Seat { taken: Arc::clone(&self.taken), holder: holder.cloned() })
    }
}

impl Drop for Seat {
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
