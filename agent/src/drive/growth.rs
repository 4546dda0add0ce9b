//! Gives a running drive the room that its file or device has gained.
//!
//! | Step | After power loss |
//! |---|---|
//! | Zero the new label tables, and flush | The drive has its old size, and starts over |
//! | Write the superblock's backup, and flush | The same |
//! | Write the superblock, and flush | The drive has either size, and every new label is clear |
//! | Use the new slots | |
//!
//! Nothing that the drive holds is moved, and no step writes within its old tables or slots.

use ballast_model::units::Bytes;
use ballast_nbd::buffer::{Buffer, MAX_BLOCK_BYTES};

use super::device::Action;
use super::error::DriveError;
use super::format::{BACKUP_OFFSET, PRIMARY_OFFSET, Superblock, TABLE_BYTES};
use super::handle::Drive;
use super::queue::{Class, Precondition, Request};

/// Why a drive did not grow.
#[derive(Debug, thiserror::Error)]
pub(crate) enum GrowError {
    #[error("its superblock has changed since the agent opened it; restart the agent")]
    Changed,
    #[error(transparent)]
    Drive(#[from] DriveError),
}

impl Drive {
    /// Adds the slots that fit into a file or device of `size_bytes`. Only one task at a time may.
    pub(crate) async fn grow(&self, size_bytes: u64) -> Result<(), GrowError> {
        let size_bytes = self.limit_bytes().unwrap_or(u64::MAX).min(size_bytes);
        let layout = self.shared().layout;
        let (old_slots, slots) = (self.total_slots(), layout.slots_in(size_bytes));
        if slots <= old_slots {
            return Ok(());
        }
        // If another machine has grown a shared disk, the new tables may hold its labels.
        let block = Buffer::for_range(PRIMARY_OFFSET, MAX_BLOCK_BYTES as u32);
        let block = self.growth_step(Action::Read, PRIMARY_OFFSET, block).await?;
        let is_ours =
            |it: &Superblock| it.id == self.id() && layout.slots_in(it.size_bytes) == old_slots;
        let old = Superblock::decode(&block).ok().filter(is_ours).ok_or(GrowError::Changed)?;

        for table in layout.tables_between(old_slots, slots) {
            let zero = Action::Zero { bytes: TABLE_BYTES as u32 };
            self.growth_step(zero, table, Buffer::default()).await?;
        }
        self.flush().await?;
        let new = Superblock { size_bytes, slots_offset: Some(layout.slots_offset), ..old };
        // A drive that is shorter than its superblock says is refused. The backup's flush also makes
        // a file's new length durable, in case the queue has skipped the flush above as needless.
        for copy in [BACKUP_OFFSET, PRIMARY_OFFSET] {
            self.growth_step(Action::Write, copy, new.encode()).await?;
            self.flush().await?;
        }
        self.shared().state.lock().slots.grow_to(slots);
        tracing::info!(drive = %self.name(), slots, "the drive has grown to {}", Bytes(size_bytes));
        Ok(())
    }

    async fn growth_step(
        &self,
        action: Action,
        offset: u64,
        buffer: Buffer,
    ) -> Result<Buffer, DriveError> {
        let request = Request { action, class: Class::UrgentCopy, slot: None, offset, buffer };
        self.shared().perform(Precondition::Growth, request).await
    }
}
