//! The locks that order changes to a drive's slots and to its blocks of labels.

use std::sync::{Arc, Weak};

use ballast_model::ids::SlotIndex;
use rustc_hash::FxHashMap;
use tokio::sync::{Mutex as AsyncMutex, OwnedMutexGuard};

/// A task that needs several kinds takes the slot's lock first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum LockKey {
    Slot(SlotIndex),
    LabelBlock(u32),
    /// The turn to write to the journal on a thread. It is taken last.
    Journal,
}

/// Lets one change at a time work on a slot, and one write at a time go to a block of labels.
#[derive(Default)]
pub struct Locks(parking_lot::Mutex<FxHashMap<LockKey, Weak<AsyncMutex<()>>>>);

impl Locks {
    pub async fn lock(&self, key: LockKey) -> OwnedMutexGuard<()> {
        let mutex = {
            let mut locks = self.0.lock();
            // Unused locks are swept out whenever the map would have to grow.
            if locks.len() == locks.capacity() {
                locks.retain(|_, mutex| mutex.strong_count() > 0);
                let in_use = locks.len();
                locks.reserve(in_use);
            }
            let entry = locks.entry(key).or_default();
            let mutex = entry.upgrade().unwrap_or_default();
            *entry = Arc::downgrade(&mutex);
            mutex
        };
        mutex.lock_owned().await
    }
}
