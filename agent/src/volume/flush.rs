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
use crate::cache::VolumeCache;
use crate::drive::Class;
use crate::error::IoError;
use crate::safeguard::Safeguard;
use crate::slots::{self, SlotRequest};
use crate::store::{Change, WritesRecord};
use crate::write_verifier::{Losses, Receipt};

/// The owner's account of a volume's writes.
pub(super) struct Writes {
    accounts: Vec<Account>,
    /// Counts writes, so that a flush can tell which came after it began.
    latest: u64,
    /// `latest` when idle accounts were last closed.
    idle_before: u64,
    losses: Losses,
    pub unconfirmed: bool,
}

struct Account {
    receipt: Receipt,
    /// The write that opened the account.
    opened: u64,
    last_write: u64,
    unflushed: bool,
    stored: bool,
}

impl Writes {
    pub fn new(record: WritesRecord) -> Self {
        let account =
            |receipt| Account { receipt, opened: 0, last_write: 0, unflushed: true, stored: true };
        let accounts = record.receipts.into_iter().map(account).collect();
        Self {
            accounts,
            latest: 0,
            idle_before: 0,
            losses: record.losses,
            unconfirmed: record.unconfirmed,
        }
    }

    pub fn record(&self) -> WritesRecord {
        let receipts = self.accounts.iter().map(|account| account.receipt).collect();
        WritesRecord { receipts, losses: self.losses, unconfirmed: self.unconfirmed }
    }

    pub fn losses(&self) -> Losses {
        self.losses
    }

    /// Notes a write. Returns whether its receipt is stored, so that it may be acknowledged.
    pub fn add(&mut self, receipt: Receipt) -> bool {
        self.latest += 1;
        let now = self.latest;
        if let Some(account) = self.accounts.iter_mut().find(|account| account.receipt == receipt) {
            (account.last_write, account.unflushed) = (now, true);
            return account.stored;
        }
        let account =
            Account { receipt, opened: now, last_write: now, unflushed: true, stored: false };
        self.accounts.push(account);
        false
    }

    fn unflushed(&self) -> Vec<Receipt> {
        let unflushed = self.accounts.iter().filter(|account| account.unflushed);
        unflushed.map(|account| account.receipt).collect()
    }

    /// Counts the writes of a receipt up to `began` as flushed, or as lost.
    fn settle(&mut self, receipt: Receipt, began: u64, lost: bool) {
        let Some(at) = self.accounts.iter().position(|account| account.receipt == receipt) else {
            return;
        };
        self.losses.found += u64::from(lost);
        match self.accounts[at].last_write <= began {
            true if lost => drop(self.accounts.remove(at)),
            true => self.accounts[at].unflushed = false,
            false => {}
        }
    }
}

impl Volume {
    /// A client's flush. The gateway has failed a flush for each of the first `reported` losses,
    /// and decides from the answer whether this one fails.
    pub(super) async fn flush(&self, reported: u64) -> Result<Losses, IoError> {
        let (began, _outstanding) = (Instant::now(), self.depth.enter(&self.node));
        let written = self.state.lock().heat.take_unflushed();
        self.flush_drives(&[], Class::Host).await?;
        if self.node.tracks_heat {
            self.state.lock().heat.count_flush(&written, began.elapsed());
        }
        let (before, after) = {
            let losses = &mut self.state.lock().writes.losses;
            let before = *losses;
            losses.reported = reported.clamp(losses.reported, losses.found);
            (before, *losses)
        };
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
        let deadline = self.node.deadline();
        let flush = |&drive| slots::call(&self.node, drive, SlotRequest::Flush(class), deadline);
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
                Ok(_) if map.digest(drive).slots > 0 && self.node.has_lost(drive) => None,
                Ok(reply) => Some(reply.verifier),
                // A dead drive that the pages have left must not fail every flush from now on.
                Err(_) if map.digest(drive).slots == 0 && !also.contains(&drive) => None,
                Err(_) if self.node.has_lost(drive) => None,
                Err(error) => {
                    outcome = Err(error);
                    continue;
                }
            };
            for &receipt in receipts.iter().filter(|receipt| receipt.drive == drive) {
                let lost =
                    verifier != Some(receipt.verifier) && Safeguard::WriteVerifierCheck.stands();
                if lost {
                    tracing::warn!(volume = %self.id, %drive, "unflushed writes may be lost");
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
            writes.accounts.retain(|account| account.unflushed || account.last_write > idle_before);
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
            (self.node.store.commit(vec![change]), state.writes.latest)
        };
        stored.await;
        for account in &mut self.state.lock().writes.accounts {
            account.stored |= account.opened <= latest;
        }
    }
}
