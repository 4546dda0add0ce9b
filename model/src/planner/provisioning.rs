//! Counts the space that thin volumes have been promised and have not yet written.
//!
//! A drive is overcommitted if the volumes whose home it is could not all be written in full there.

use super::cluster::Cluster;
use super::facts::Facts;
use super::index::{DriveIndex, VolumeIndex};

impl Facts<'_> {
    /// The most whole pages, in bytes, that one of `stripes` stripes gets of `bytes`.
    pub fn share_bytes(&self, bytes: i128, stripes: usize) -> i128 {
        let row_bytes = self.page_bytes * stripes as i128;
        (bytes + row_bytes - 1) / row_bytes * self.page_bytes
    }

    /// What a volume may yet write to each drive of a home of `stripes` drives.
    pub fn unwritten_bytes(&self, volume: VolumeIndex, stripes: usize) -> i128 {
        let size_bytes = self.snapshot.volumes[volume].size_bytes;
        match self.volumes[volume].allocated_bytes {
            Some(allocated) if allocated < size_bytes => {
                self.share_bytes((size_bytes - allocated).into(), stripes)
            }
            _ => 0,
        }
    }
}

impl Cluster<'_> {
    /// What is free on a drive once its volumes are written in full. Negative if it is
    /// overcommitted.
    pub fn unprovisioned_bytes(&self, drive: DriveIndex) -> i128 {
        let state = &self.drives[drive];
        let homed = state.volumes.iter().filter(|&&volume| self.layouts[volume].is_home(drive));
        let unwritten = |&volume| self.facts.unwritten_bytes(volume, self.layouts[volume].stripes);
        state.stats.free_bytes - homed.map(unwritten).sum::<i128>()
    }
}
