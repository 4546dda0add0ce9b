//! Writes to a volume that may have been deleted without this node's knowledge.
//!
//! An owner that is not current records that durably before it takes a write. If it then learns
//! that the volume was deleted while it was away, it keeps the volume and tells the leader.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::time::Instant;

use super::Volume;

/// What a write looks at, so that it takes no lock for this.
#[derive(Default)]
pub(super) struct Flags {
    /// The store has the volume down as holding unconfirmed writes.
    recorded: AtomicBool,
    /// The node has learned that the volume was deleted while it was away.
    deleted: AtomicBool,
}

impl Volume {
    pub(super) fn must_record_unconfirmed(&self, now: Instant) -> bool {
        let Flags { recorded, deleted } = &self.unconfirmed;
        (!self.env.cluster.leader.is_current(now) || deleted.load(Relaxed))
            && !recorded.load(Relaxed)
    }

    pub(super) async fn record_unconfirmed(&self) {
        self.state.lock().writes.unconfirmed = true;
        self.store_writes().await;
        let state = self.state.lock();
        self.unconfirmed.recorded.store(state.writes.unconfirmed, Relaxed);
    }

    pub fn has_unconfirmed_writes(&self) -> bool {
        self.state.lock().writes.unconfirmed
    }

    pub fn note_deleted_while_away(&self) {
        self.unconfirmed.deleted.store(true, Relaxed);
    }

    pub fn was_deleted_while_away(&self) -> bool {
        self.unconfirmed.deleted.load(Relaxed)
    }

    /// Whether the leader should take the volume's deletion back.
    pub fn is_kept(&self) -> bool {
        self.was_deleted_while_away() && self.has_unconfirmed_writes()
    }

    /// Notes that every write so far has gone to a volume that was not deleted.
    pub fn confirm_writes(self: &Arc<Self>) {
        let mut state = self.state.lock();
        self.unconfirmed.deleted.store(false, Relaxed);
        self.unconfirmed.recorded.store(false, Relaxed);
        if std::mem::take(&mut state.writes.unconfirmed) {
            let volume = Arc::clone(self);
            self.env.tasks.spawn(async move { volume.store_writes().await });
        }
    }
}
