//! Flushes, and the detection of writes that a restarted machine lost.

use std::collections::BTreeSet;

use ballast_model::ids::DriveId;
use futures::future::try_join_all;

use super::{PageMap, Volume};
use crate::error::IoError;
use crate::slots::{self, SlotRequest};
use crate::unflushed::{Receipt, Unflushed};

/// The owner's account of a volume's writes.
pub(super) struct Writes {
    unflushed: Unflushed,
    /// How many flushes have found a loss.
    losses: u64,
    /// How many of those a client has been told of.
    reported_losses: u64,
    /// The drive of the latest loss.
    lost_on: Option<DriveId>,
}

impl Writes {
    /// An earlier run may have left unflushed writes on any drive that holds a page.
    pub fn inherited(map: &PageMap, lost_writes: bool) -> Self {
        let mut unflushed = Unflushed::default();
        for (drive, _) in map.drives() {
            unflushed.add(Receipt { drive, era: None });
        }
        Self { unflushed, losses: lost_writes.into(), reported_losses: 0, lost_on: None }
    }

    pub fn add(&mut self, receipt: Receipt) {
        self.unflushed.add(receipt);
    }

    pub fn has_unreported_loss(&self) -> bool {
        self.losses > self.reported_losses
    }
}

impl Volume {
    /// Fails if a loss was unreported at any time during the call. One failure reports it.
    pub(super) async fn flush(
        &self,
        receipts: Vec<Receipt>,
        background: bool,
    ) -> Result<(), IoError> {
        let reported_before = {
            let writes = &mut self.state.lock().writes;
            receipts.into_iter().for_each(|receipt| writes.add(receipt));
            writes.reported_losses
        };
        self.flush_drives(&[]).await?;
        let lost_on = {
            let writes = &mut self.state.lock().writes;
            if writes.losses == reported_before {
                return Ok(());
            }
            if !background {
                writes.reported_losses = writes.losses;
            }
            writes.lost_on
        };
        let name =
            lost_on.map(|drive| format!("drive {}", self.node.directory.read().drive_name(drive)));
        Err(IoError::LostWrites(format!(
            "unflushed writes may be lost: the machine of {} restarted",
            name.as_deref().unwrap_or("a drive")
        )))
    }

    /// Flushes the drives with unflushed writes and those in `also`, and notes any loss for the
    /// next client's flush. It can be dropped at any await.
    pub async fn flush_drives(&self, also: &[DriveId]) -> Result<(), IoError> {
        let (receipts, mark) = self.state.lock().writes.unflushed.pending();
        let written = receipts.iter().map(|receipt| receipt.drive);
        let drives: BTreeSet<DriveId> = written.chain(also.iter().copied()).collect();
        let deadline = self.node.deadline();
        let flush = async |drive| {
            let reply = slots::call(&self.node, drive, SlotRequest::Flush, deadline).await?;
            Ok::<_, IoError>(Receipt { drive, era: Some(reply.era) })
        };
        let flushed = try_join_all(drives.into_iter().map(flush)).await?;
        let lost =
            receipts.iter().find(|receipt| receipt.era.is_some() && !flushed.contains(receipt));
        let writes = &mut self.state.lock().writes;
        writes.unflushed.settle(mark);
        if let Some(receipt) = lost {
            tracing::warn!(volume = %self.id, drive = %receipt.drive, "unflushed writes may be lost");
            writes.losses += 1;
            writes.lost_on = Some(receipt.drive);
        }
        Ok(())
    }
}
