//! Moves a volume to a new home, and hands it over if that is on another node.
//!
//! The old home stays the volume's until the last step, so a move that is cancelled or fails
//! leaves a volume that merely has some pages elsewhere.
//!
//! First writes may take the room that the move was planned with. A page that finds its new home
//! full then overflows to another drive, as a first write would.

use std::collections::HashSet;
use std::time::Duration;

use ballast_model::ids::{DriveId, PageIndex, ReplicaId};
use ballast_model::name::Name;
use tokio::time::timeout;

use super::Speed;
use super::run::{Run, TaskError};
use super::swap::Swap;
use crate::drive::Class;
use crate::slot::Drives;
use crate::volume::{Frozen, Volume, home_of};

/// The longest that hosts are held back while the volume comes to rest and is flushed.
const FREEZE_TIMEOUT: Duration = Duration::from_secs(5);

/// Pages overflow only after this many failed attempts. By then, the collector has freed any slots
/// that an earlier job left on the target.
const RETRIES_BEFORE_OVERFLOW: u32 = 4;

pub(super) struct Change<'a> {
    drives: &'a Drives,
    volume: &'a Volume,
    old_home: Vec<DriveId>,
    new_home: &'a [DriveId],
    new_owner: Name,
    /// For a node-local volume, the drives on which pages off their home may stay.
    allowed: Option<HashSet<DriveId>>,
}

impl Change<'_> {
    /// Moves a page off the old home although `full`, its target, has no room. Returns whether
    /// any drive took the page.
    pub async fn overflow(
        &self,
        run: &Run,
        page: PageIndex,
        full: DriveId,
    ) -> Result<bool, TaskError> {
        // The leader ends a job whose target is failing or retired.
        if self.drives.why_closed(full).is_some() {
            return Ok(false);
        }
        let mut drives = self.volume.stand_ins_for(full);
        drives.retain(|drive| {
            !self.old_home.contains(drive)
                && self.allowed.as_ref().is_none_or(|allowed| allowed.contains(drive))
        });
        for drive in drives {
            match run.move_page(self.volume, page, drive, Speed::Slow).await {
                Ok(_) => return Ok(true),
                Err(error) if run.cancel.is_cancelled() => return Err(error),
                Err(error) => tracing::debug!(%error, "a page could not overflow"),
            }
        }
        Ok(false)
    }

    fn misplaced_pages(&self) -> Vec<PageIndex> {
        let drives = self.volume.allocation().into_iter().map(|(drive, _)| drive);
        let lost: Vec<_> = drives.filter(|&drive| self.drives.has_lost(drive)).collect();
        let closed = self.new_home.iter().filter(|&&drive| self.drives.why_closed(drive).is_some());
        let closed: Vec<_> = closed.collect();
        self.volume.pages_where(|page, drive| {
            let must_leave = self.old_home.contains(&drive)
                || self.allowed.as_ref().is_some_and(|allowed| !allowed.contains(&drive));
            let target = home_of(self.new_home, page);
            // A page that a failing stripe turned away is well enough on another.
            let may_stay = closed.contains(&&target) && self.new_home.contains(&drive);
            must_leave && drive != target && !may_stay && !lost.contains(&drive)
        })
    }
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        self.volume.set_next_home(None);
    }
}

impl Run {
    pub(super) async fn change_home(
        &self,
        volume: &Volume,
        new_home: &[DriveId],
        partner: Option<ReplicaId>,
    ) -> Result<(), TaskError> {
        let new_owner = self
            .copier
            .drives
            .holder_of(new_home[0])
            .ok_or(TaskError::UnknownDrive(new_home[0]))?;
        let old_home = volume.home();
        if old_home == new_home && new_owner == self.cluster.node {
            self.note_pages_elsewhere(volume, new_home);
            return Ok(());
        }
        let allowed = {
            let cluster_map = self.cluster.map.read();
            let node_local =
                cluster_map.volumes.get(&volume.id()).is_some_and(|entry| entry.node_local);
            let there = cluster_map.drives.iter().filter(|(_, drive)| drive.node == new_owner);
            node_local.then(|| there.map(|(&id, _)| id).collect())
        };
        let swap = partner.map(|partner| Swap::new(self, volume, partner, new_home));
        // Otherwise new pages follow only after the first pass, so that they leave the copies room.
        if old_home.iter().any(|&drive| self.copier.drives.is_draining(drive)) {
            volume.set_next_home(Some(new_home.to_vec()));
        }
        let change =
            Change { drives: &self.copier.drives, volume, old_home, new_home, new_owner, allowed };

        let may_overflow = self.progress.lock().retries >= RETRIES_BEFORE_OVERFLOW;
        let frozen = loop {
            let pages = change.misplaced_pages();
            self.progress.lock().remaining_pages = pages.len() as u64;
            if pages.is_empty()
                && let Some(frozen) = self.unless_cancelled(self.bring_to_rest(&change)).await??
            {
                break frozen;
            }
            let moves = pages.into_iter().map(|page| (page, home_of(new_home, page)));
            match &swap {
                Some(swap) => swap.move_pages(&change, moves).await?,
                None => match self.move_pages(volume, moves).await {
                    Err(error) if error.is_target_full() && may_overflow => {
                        self.move_or_overflow(&change).await?;
                    }
                    result => result?,
                },
            }
            volume.set_next_home(Some(new_home.to_vec()));
        };
        self.note_pages_elsewhere(volume, new_home);
        if change.new_owner == self.cluster.node {
            frozen.commit_home(new_home.to_vec()).await;
        } else {
            let successor = change.new_owner.clone();
            self.volumes.hand_over(volume.id(), frozen, new_home.to_vec(), successor).await;
        }
        Ok(())
    }

    /// It goes by the page map, so a task that is sent again, or to the next owner, says the same.
    fn note_pages_elsewhere(&self, volume: &Volume, home: &[DriveId]) {
        let mut elsewhere = volume.allocation();
        elsewhere.retain(|&(drive, pages)| {
            pages > 0 && !home.contains(&drive) && !self.copier.drives.has_lost(drive)
        });
        let describe = |(drive, pages)| format!("{pages} on {}", self.cluster.drive_name(drive));
        let places = Vec::from_iter(elsewhere.into_iter().map(describe)).join(", ");
        *self.remark.lock() = match places.is_empty() {
            true => String::new(),
            false => format!("pages that found no room or were promoted stay elsewhere: {places}"),
        };
    }

    async fn move_or_overflow(&self, change: &Change<'_>) -> Result<(), TaskError> {
        for page in change.misplaced_pages() {
            let target = home_of(change.new_home, page);
            if let Err(error) = self.move_page(change.volume, page, target, Speed::Slow).await
                && !(error.is_target_full() && change.overflow(self, page, target).await?)
            {
                return Err(error);
            }
        }
        Ok(())
    }

    /// Freezes and flushes the volume. `None` if pages came to the old home meanwhile.
    async fn bring_to_rest<'a>(
        &self,
        change: &Change<'a>,
    ) -> Result<Option<Frozen<'a>>, TaskError> {
        let volume = change.volume;
        // A flush of every drive does three things for a handover: the successor need not know
        // of unflushed writes; a write that timed out can no longer land after one of the
        // successor's; and the successor's node has just been seen alive.
        let flush = async || {
            let mut drives = change.new_home.to_vec();
            if change.new_owner != self.cluster.node {
                drives.extend(volume.allocation().into_iter().map(|(drive, _)| drive));
            }
            volume.flush_drives(&drives, Class::UrgentCopy).await
        };
        // This first flush keeps the one that hosts wait for short.
        flush().await?;
        let freeze = async {
            let frozen = volume.freeze().await.ok_or(TaskError::NotOwner)?;
            if !change.misplaced_pages().is_empty() {
                return Ok(None);
            }
            flush().await?;
            assert!(frozen.is_flushed(), "the next owner knows of no unflushed writes");
            Ok(Some(frozen))
        };
        timeout(FREEZE_TIMEOUT, freeze).await.map_err(|_| TaskError::Busy)?
    }
}
