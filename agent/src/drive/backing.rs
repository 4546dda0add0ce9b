//! Checks a running drive against what lies behind it: whether its file or device is still whole,
//! and how many of a sparse file's slots the file system has room for.
//!
//! A drive takes no page for which there is no room. Drives on one file system share its free space,
//! and leave some of it to others, such as the agent's store.

use std::sync::Arc;

use ballast_model::ids::ReplicaId;
use ballast_model::ids::SlotIndex;
use ballast_model::units::{Bytes, MIB};
use rustix::io::Errno;

use super::device::{DeviceNumber, DriveFile};
use super::error::DriveError;
use super::format::{LABEL_BYTES, TABLE_BYTES};
use super::handle::Drive;
use super::lifecycle::Work;
use super::queue::{LockKey, Precondition};
use crate::blocking;

/// Drives leave this much of a file system free, or a twentieth of a small one.
const HEADROOM_BYTES: u64 = 64 * MIB;

/// A drive's slots at one moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct SlotCounts {
    pub total: u32,
    pub used: u32,
    /// Free slots for which the file system has no room.
    pub unbacked: u32,
}

impl Drive {
    pub(crate) fn slot_counts(&self) -> SlotCounts {
        let state = self.shared().state.lock();
        let (total, used) = (state.slots.total_slots(), state.slots.used_slots());
        SlotCounts { total, used, unbacked: total.saturating_sub(state.backed_slots.max(used)) }
    }

    /// Marks the drive as failing once its file is deleted or too short, or while its device is.
    /// Returns the size of a file or device that is sound.
    pub(crate) async fn check_backing(&self) -> Result<Option<u64>, DriveError> {
        let measure = |file: &DriveFile| Ok((file.is_deleted()?, file.present_size_bytes()?));
        let (is_deleted, size_bytes) = self.on_file("check its size", measure).await?;
        let (slots, is_file) =
            (self.shared().layout.slots_in(size_bytes), self.file_system().is_some());
        let mut state = self.shared().state.lock();
        let has_shrunk = slots < state.slots.total_slots();
        // What was cut off a file is gone, even if a write or an operator restores its length.
        if has_shrunk && is_file {
            state.first_lost_slot = Some(state.first_lost_slot.unwrap_or(slots).min(slots));
        }
        let fault = if is_deleted {
            Some("its file has been deleted, so its pages are lost if the agent stops".into())
        } else if has_shrunk {
            Some(format!("its file or device has shrunk to {}", Bytes(size_bytes)))
        } else {
            state.first_lost_slot.map(|first| format!("its file was cut short at slot {first}"))
        };
        let old = state.dispatcher.health.set_backing_fault(fault.clone());
        drop(state);
        if let Some(fault) = fault.as_ref().filter(|_| old.is_none()) {
            tracing::error!(drive = %self.name(), "the drive is failing: {fault}");
        }
        Ok(fault.is_none().then_some(size_bytes))
    }

    /// Fails if the device cannot be read, or a slot of `volume` has been cut off it. A flush does not
    /// show that, because a drive with no unflushed write does not pass one on.
    pub(crate) async fn probe(&self, volume: ReplicaId) -> Result<(), DriveError> {
        let mut end = self.first_lost_slot().unwrap_or(u32::MAX);
        if self.file().is_some() {
            let size_bytes = self.on_file("check its size", DriveFile::present_size_bytes).await?;
            end = end.min(self.shared().layout.slots_in(size_bytes));
        }
        if end < self.total_slots() && self.slots_of(volume).iter().any(|it| it.index.0 >= end) {
            let (drive, action) = (self.name().clone(), "reach a slot that was cut off it");
            return Err(DriveError::Io { drive, action, cause: Errno::IO });
        }
        self.read_stamp().await.map(drop)
    }

    /// The first of the slots that were cut off the drive's file. The stamp keeps it for later runs.
    pub(crate) fn first_lost_slot(&self) -> Option<u32> {
        self.shared().state.lock().first_lost_slot
    }

    /// Sets aside the space of one slot that a small write has taken without it. Returns false if
    /// there is none, or no room.
    pub(crate) async fn allocate_some(&self) -> Result<bool, DriveError> {
        let Some(index) = self.shared().state.lock().unallocated.first().copied() else {
            return Ok(false);
        };
        match self.allocate_if_deferred(index).await {
            Err(DriveError::Full { .. }) => Ok(false),
            outcome => outcome.map(|()| true),
        }
    }

    pub(super) async fn allocate_if_deferred(&self, index: SlotIndex) -> Result<(), DriveError> {
        let shared = self.shared();
        if !shared.state.lock().unallocated.contains(&index) {
            return Ok(());
        }
        // The lock keeps the slot from being freed, and its space from being discarded, meanwhile.
        let _lock = shared.locks.lock(LockKey::Slot(index)).await;
        if shared.state.lock().unallocated.contains(&index) {
            let (offset, bytes) = (shared.layout.offset_of(index), shared.layout.page_size.bytes());
            match self.on_file("allocate a slot", move |file| file.fill_holes(offset, bytes)).await
            {
                Err(DriveError::Io { drive, cause: Errno::NOSPC | Errno::DQUOT, .. }) => {
                    return Err(DriveError::Full { drive });
                }
                outcome => outcome?,
            }
            shared.state.lock().unallocated.remove(&index);
        }
        Ok(())
    }

    /// Runs `work` on a thread, and to its end even if the future is dropped. The drive does not
    /// close meanwhile. `action` completes "failed to".
    pub(super) async fn on_file<T: Send + 'static>(
        &self,
        action: &'static str,
        work: impl FnOnce(&DriveFile) -> Result<T, Errno> + Send + 'static,
    ) -> Result<T, DriveError> {
        let in_use = self.use_file()?;
        let result = blocking(move || work(in_use.file())).await;
        result.map_err(|cause| DriveError::Io { drive: self.name().clone(), action, cause })
    }

    pub(super) fn use_file(&self) -> Result<FileInUse, DriveError> {
        let shared = self.shared();
        let work = Work::begin(shared, Precondition::DriveOpen)?;
        let file = self.file().ok_or_else(|| shared.closed_error())?;
        Ok(FileInUse { file, _work: work })
    }

    /// The file system that holds the drive, if the drive is a file.
    pub(crate) fn file_system(&self) -> Option<DeviceNumber> {
        self.file().filter(|file| !file.is_device()).map(|file| file.device())
    }
}

/// Keeps a drive from closing while its file is used outside the queue.
pub(super) struct FileInUse {
    /// Declared first, because whoever waits for the drive to close expects its file to be closed.
    file: Arc<DriveFile>,
    _work: Work,
}

impl FileInUse {
    pub fn file(&self) -> &DriveFile {
        &self.file
    }
}

/// Divides the free space of a file system among `drives`, which are the node's files on it.
pub(crate) async fn share_file_system(drives: &[Drive]) -> Result<(), DriveError> {
    let Some(first) = drives.first() else { return Ok(()) };
    // The files are measured first, so that a page that arrives meanwhile is never counted as room.
    let mut files = Vec::new();
    for drive in drives {
        let allocated_bytes = drive.on_file("check its size", DriveFile::allocated_bytes).await?;
        files.push(SlotBytes::of(drive, allocated_bytes));
    }
    let space = first.on_file("check its file system", DriveFile::file_system_space).await?;
    let Some((size_bytes, free_bytes)) = space else { return Ok(()) };
    let spare_bytes = free_bytes.saturating_sub(HEADROOM_BYTES.min(size_bytes / 20));
    for (drive, bytes) in drives.iter().zip(backed_bytes(&files, spare_bytes)) {
        let shared = drive.shared();
        shared.state.lock().backed_slots = (bytes / shared.layout.page_size.bytes()) as u32;
    }
    Ok(())
}

/// The slots of a sparse file, in bytes.
#[derive(Debug, Clone, Copy)]
struct SlotBytes {
    total: u64,
    used: u64,
    /// What the file system has given to slots, used or free.
    allocated: u64,
}

impl SlotBytes {
    fn of(drive: &Drive, allocated_bytes: u64) -> Self {
        let SlotCounts { total, used, .. } = drive.slot_counts();
        let tables_bytes = (u64::from(total) * LABEL_BYTES as u64).next_multiple_of(TABLE_BYTES);
        let [total, used] =
            [total, used].map(|slots| u64::from(slots) * drive.shared().layout.page_size.bytes());
        Self { total, used, allocated: allocated_bytes.saturating_sub(tables_bytes).min(total) }
    }

    fn held(&self) -> u64 {
        self.used.max(self.allocated)
    }
}

/// How far each file can be filled. Used slots that still have holes come first. The files then get
/// equal shares, and what a small file does not need goes to the others.
fn backed_bytes(files: &[SlotBytes], spare_bytes: u64) -> Vec<u64> {
    let promised_bytes = files.iter().map(|file| file.held() - file.allocated).sum();
    let mut spare_bytes = spare_bytes.saturating_sub(promised_bytes);
    let mut backed = Vec::from_iter(files.iter().map(SlotBytes::held));
    let mut needs = Vec::from_iter(files.iter().map(|file| file.total - file.held()).zip(0..));
    needs.sort_unstable();
    for ((need, file), sharers) in needs.into_iter().zip((1..=files.len() as u64).rev()) {
        let share = need.min(spare_bytes / sharers);
        backed[file] += share;
        spare_bytes -= share;
    }
    backed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_share_the_free_space_and_count_none_of_it_twice() {
        let file = |total, used, allocated| SlotBytes { total, used, allocated };
        let (small, large) = (file(10, 0, 0), file(1000, 0, 0));
        assert_eq!(backed_bytes(&[large, small], 5000), [1000, 10]);
        assert_eq!(backed_bytes(&[large, small, large], 100), [45, 10, 45]);
        // Freed slots that keep their blocks are room. Used slots without blocks will need room.
        assert_eq!(backed_bytes(&[file(1000, 5, 20), large], 100), [70, 50]);
        assert_eq!(backed_bytes(&[file(1000, 60, 20), large], 100), [90, 30]);
        assert_eq!(backed_bytes(&[file(1000, 60, 20), large], 30), [60, 0]);
    }
}
