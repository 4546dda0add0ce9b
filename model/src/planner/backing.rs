//! Keeps data off drives that are less to be trusted than those that it is on.
//!
//! A drive in memory loses its bytes at a restart, and an emulated one belongs to a trial. A
//! volume that lives on such drives already has nothing to lose, and is planned like any other.

use super::facts::Facts;
use super::index::DriveIndex;
use super::layout::Layout;
use crate::plan::Rejection;
use crate::snapshot::Backing;

impl Facts<'_> {
    pub fn backing(&self, drive: DriveIndex) -> Backing {
        self.snapshot.drives[drive].backing()
    }

    /// Why the planner may put nothing of a volume with this layout on a drive.
    #[inline]
    pub fn backing_refusal(&self, layout: &Layout, to: DriveIndex) -> Option<Rejection> {
        match self.backing(to) {
            Backing::Real => None,
            Backing::Emulated => (layout.home().iter())
                .all(|piece| self.backing(piece.drive) == Backing::Real)
                .then_some(Rejection::Emulated),
            Backing::Memory => (layout.pieces.iter())
                .any(|piece| self.backing(piece.drive) != Backing::Memory)
                .then_some(Rejection::Volatile),
        }
    }
}
