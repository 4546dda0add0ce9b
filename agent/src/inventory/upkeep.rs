//! Looks after each open drive in the background: follows its file or device, sets aside the space
//! that new pages still lack, and discards its free slots.

use std::sync::Arc;
use std::time::Duration;

use rustix::io::Errno;
use tokio::time::{Instant, sleep};

use super::TICK;
use crate::drive::{Drive, DriveError, share_file_system};
use crate::slot::Drives;

/// The pause after a check or a discard has failed, so that a lasting fault does not fill the log.
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(30);

/// A discard can hold host requests up, so each is followed by a pause this many times as long.
const DISCARD_PAUSE_FACTOR: u32 = 4;

pub(super) struct Upkeep {
    drives: Arc<Drives>,
    drive: Drive,
    next_growth: Instant,
    /// The [`Drive::first_lost_slot`] that this task has last had stamped.
    stamped_cut: Option<u32>,
}

impl Upkeep {
    /// Makes the first check of a drive that is about to go into service.
    pub async fn begin(drives: Arc<Drives>, drive: Drive) -> Self {
        let mut upkeep = Self { drives, drive, next_growth: Instant::now(), stamped_cut: None };
        upkeep.check(true).await;
        upkeep
    }

    /// Returns once the drive has closed.
    pub async fn run(mut self) {
        let discarding = keep_discarding(self.drive.clone());
        let checking = async {
            while self.drive.is_open() {
                sleep(TICK).await;
                if !self.check(false).await {
                    sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        };
        tokio::join!(discarding, checking);
    }

    /// Returns false if it has logged an error.
    async fn check(&mut self, is_new: bool) -> bool {
        let checked = async {
            if let Some(size_bytes) = self.drive.check_backing().await? {
                self.grow(size_bytes).await;
            }
            let cut = self.drive.first_lost_slot();
            if !is_new && cut != self.stamped_cut && self.drives.stamp_now(&self.drive).await {
                self.stamped_cut = cut;
            }
            self.share_file_system(is_new).await
        };
        let Err(error @ DriveError::Io { .. }) = checked.await else { return true };
        tracing::warn!(%error, "cannot check what lies behind a drive");
        false
    }

    async fn grow(&mut self, size_bytes: u64) {
        if Instant::now() >= self.next_growth
            && let Err(cause) = self.drive.grow(size_bytes).await
        {
            tracing::warn!(drive = %self.drive.name(), %cause, "cannot grow a drive");
            self.next_growth = Instant::now() + PAUSE_AFTER_ERROR;
        }
    }

    /// The first open drive on a file system measures it for all of them.
    async fn share_file_system(&self, is_new: bool) -> Result<(), DriveError> {
        let Some(file_system) = self.drive.file_system() else { return Ok(()) };
        let sharers = || self.drives.iter().filter(move |it| it.file_system() == Some(file_system));
        if !is_new && sharers().next().map(Drive::id) != Some(self.drive.id()) {
            return Ok(());
        }
        let drives = Vec::from_iter(sharers().chain(is_new.then_some(&self.drive)).cloned());
        share_file_system(&drives).await
    }
}

async fn keep_discarding(drive: Drive) {
    let mut pause = TICK;
    while drive.is_open() {
        sleep(pause).await;
        let began = Instant::now();
        let step = async { Ok(drive.allocate_some().await? || drive.discard_some().await?) };
        pause = match step.await {
            Ok(true) => began.elapsed() * DISCARD_PAUSE_FACTOR,
            Ok(false) | Err(DriveError::Closed { .. }) => TICK,
            Err(DriveError::Io { cause: Errno::OPNOTSUPP, .. }) => {
                return tracing::debug!(drive = %drive.name(), "the drive does not take discards");
            }
            Err(error) => {
                tracing::warn!(%error, "cannot allocate or discard the space of some slots");
                PAUSE_AFTER_ERROR
            }
        };
    }
}
