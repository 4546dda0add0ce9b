//! Flushes, and the detection of lost writes.
//!
//! The owner keeps a receipt for each drive with unflushed writes. It may itself restart before
//! the flush, so a receipt is stored before its first write is acknowledged. To make that rare, a
//! stored receipt stays until its drive has seen no write for a while. The price is that a flush
//! may fail needlessly, once, if both the owner and the holder crashed shortly after a write.

use std::collections::BTreeSet;

use ballast_model::ids::DriveId;
use futures::future::join_all;
use tokio::time::Instant;

use super::{State, Volume};
use crate::drive::Class;
use crate::memory_cache::VolumeCache;
use crate::safeguard::Safeguard;
use crate::slot::Command;
use crate::store::{Change, ReplicaRecord, WritesRecord};
use crate::types::{IoError, Losses, Receipt};

/// The drives that a volume's next flush must cover, and the losses that flushes have found.
pub(super) struct Writes {
    dirty: Vec<DirtyDrive>,
    /// Counts writes, so that a flush can tell which came after it began.
    latest: u64,
    /// `latest` when idle drives were last forgotten.
    idle_before: u64,
    losses: Losses,
    pub unconfirmed: bool,
    /// See [`super::strays`].
    pub stray_drives: Vec<DriveId>,
    /// See [`super::replica`].
    pub replica: ReplicaRecord,
}

/// A drive that has taken writes lately.
struct DirtyDrive {
    receipt: Receipt,
    /// The first write under this receipt.
    opened: u64,
    last_write: u64,
    unflushed: bool,
    stored: bool,
}

impl Writes {
    pub fn new(record: WritesRecord) -> Self {
        let drive = |receipt| DirtyDrive {
            receipt,
            opened: 0,
            last_write: 0,
            unflushed: true,
            stored: true,
        };
        let dirty = record.receipts.into_iter().map(drive).collect();
        Self {
            dirty,
            latest: 0,
            idle_before: 0,
            losses: record.losses,
            unconfirmed: record.unconfirmed,
            stray_drives: record.stray_drives,
            replica: record.replica,
        }
    }

    pub fn record(&self) -> WritesRecord {
        let receipts = self.dirty.iter().map(|drive| drive.receipt).collect();
        let stray_drives = self.stray_drives.clone();
        WritesRecord {
            receipts,
            losses: self.losses,
            unconfirmed: self.unconfirmed,
            stray_drives,
            replica: self.replica.clone(),
        }
    }

    pub fn losses(&self) -> Losses {
        self.losses
    }

    /// Counts the first `count` losses as dealt with.
    pub fn report(&mut self, count: u64) {
        self.losses.reported = count.clamp(self.losses.reported, self.losses.found);
    }

    /// Whether a drive's answer shows that it has restarted under unflushed writes.
    pub fn is_contradicted_by(&self, answer: Receipt) -> bool {
        let mut unflushed = self.dirty.iter().filter(|it| it.unflushed).map(|it| it.receipt);
        unflushed.any(|it| it.drive == answer.drive && it.verifier != answer.verifier)
    }

    /// Notes a write. Returns whether its receipt is stored, so that it may be acknowledged.
    pub fn add(&mut self, receipt: Receipt) -> bool {
        self.latest += 1;
        let now = self.latest;
        if let Some(drive) = self.dirty.iter_mut().find(|drive| drive.receipt == receipt) {
            (drive.last_write, drive.unflushed) = (now, true);
            return drive.stored;
        }
        let drive =
            DirtyDrive { receipt, opened: now, last_write: now, unflushed: true, stored: false };
        self.dirty.push(drive);
        false
    }

    pub fn unflushed(&self) -> Vec<Receipt> {
        let unflushed = self.dirty.iter().filter(|drive| drive.unflushed);
        unflushed.map(|drive| drive.receipt).collect()
    }

    pub fn latest(&self) -> u64 {
        self.latest
    }

    /// Forgets a receipt that has seen no write after `write`. Returns whether there was one.
    pub fn forget(&mut self, receipt: Receipt, write: u64) -> bool {
        let is_done = |it: &mut DirtyDrive| it.receipt == receipt && it.last_write <= write;
        self.dirty.extract_if(.., is_done).count() > 0
    }

    /// Counts the writes of a receipt up to `began` as flushed, or as lost.
    fn settle(&mut self, receipt: Receipt, began: u64, lost: bool) {
        assert!(began <= self.latest, "a flush covers no write that is still to come");
        let Some(at) = self.dirty.iter().position(|drive| drive.receipt == receipt) else {
            return;
        };
        self.losses.found += u64::from(lost);
        match self.dirty[at].last_write <= began {
            true if lost => drop(self.dirty.remove(at)),
            true => self.dirty[at].unflushed = false,
            false => {}
        }
    }
}

impl Volume {
    /// A client's flush. The gateway has failed a flush for each of the first `reported` losses,
    /// and decides from the answer whether this one fails.
    pub(super) async fn flush(&self, reported: u64) -> Result<Losses, IoError> {
        let (began, _outstanding) = (Instant::now(), self.depth.enter(self.env.tracks_heat));
        let written = self.state.lock().heat.take_unflushed();
        self.flush_drives(&[], Class::Host).await?;
        if self.env.tracks_heat {
            self.state.lock().heat.count_flush(&written, began.elapsed());
        }
        let (before, after) = {
            let writes = &mut self.state.lock().writes;
            let before = writes.losses;
            writes.report(reported);
            (before, writes.losses)
        };
        assert!(after.reported <= after.found, "a loss is found before it is reported");
        // A count that a gateway has seen must not shrink in a crash, or it would hide the next loss.
        if before.found > before.reported {
            self.store_writes().await;
        }
        Ok(after)
    }

    /// Flushes the drives with unflushed writes and those in `also`, and notes any loss for the
    /// clients' next flushes. It can be dropped at any await.
    pub async fn flush_drives(&self, also: &[DriveId], class: Class) -> Result<(), IoError> {
        let (receipts, began) = {
            let writes = &self.state.lock().writes;
            (writes.unflushed(), writes.latest)
        };
        let written = receipts.iter().map(|receipt| receipt.drive);
        let drives: BTreeSet<DriveId> = written.chain(also.iter().copied()).collect();
        let deadline = self.env.slots.deadline();
        let flush = |&drive| self.env.slots.call(drive, Command::Flush(class), deadline);
        let replies = join_all(drives.iter().map(flush)).await;

        let mut outcome = Ok(());
        let State { writes, map, .. } = &mut *self.state.lock();
        for (drive, reply) in drives.into_iter().zip(replies) {
            match (&self.cache, &reply) {
                (Some(cache), Ok(reply)) => {
                    cache.note_answer(Receipt { drive, verifier: reply.verifier })
                }
                (cache, _) => cache.iter().for_each(VolumeCache::note_loss),
            }
            let verifier = match reply {
                // It was retired as empty on reports from before these pages.
                Ok(_) if map.digest(drive).slots > 0 && self.env.drives.has_lost(drive) => None,
                Ok(reply) => Some(reply.verifier),
                // A dead drive that the pages have left must not fail every flush from now on.
                Err(_) if map.digest(drive).slots == 0 && !also.contains(&drive) => None,
                Err(_) if self.env.drives.has_lost(drive) => None,
                Err(error) => {
                    outcome = Err(error);
                    continue;
                }
            };
            for &receipt in receipts.iter().filter(|receipt| receipt.drive == drive) {
                let lost = verifier != Some(receipt.verifier)
                    && Safeguard::WriteVerifierCheck.is_enabled();
                if lost {
                    tracing::warn!(volume = %self.id, %drive, "unflushed writes may be lost");
                    self.note_loss();
                    self.cache.iter().for_each(VolumeCache::note_loss);
                }
                writes.settle(receipt, began, lost);
            }
        }
        outcome
    }

    /// Flushes, and forgets the receipts of drives that saw no write since the last call, or of
    /// all drives if the agent is `stopping`. It can be dropped at any await.
    pub async fn flush_in_background(&self, stopping: bool) {
        let before = self.state.lock().writes.record();
        // What fails here stays unflushed, and fails the next flush of a client too.
        self.state.lock().heat.take_unflushed();
        let _ = self.flush_drives(&[], Class::UrgentCopy).await;
        let after = {
            let writes = &mut self.state.lock().writes;
            let idle_before = if stopping { writes.latest } else { writes.idle_before };
            writes.dirty.retain(|drive| drive.unflushed || drive.last_write > idle_before);
            writes.idle_before = writes.latest;
            writes.record()
        };
        if after != before {
            self.store_writes().await;
        }
    }

    /// Returns once the receipts and losses, as they are now, are durable.
    pub(super) async fn store_writes(&self) {
        // Queued under the lock, so that the store sees the states in their order.
        let (stored, latest) = {
            let state = self.state.lock();
            if state.closed {
                return;
            }
            let change = Change::Writes(self.id, state.writes.record());
            (self.env.store.commit(vec![change]), state.writes.latest)
        };
        stored.await;
        for drive in &mut self.state.lock().writes.dirty {
            drive.stored |= drive.opened <= latest;
        }
    }
}
