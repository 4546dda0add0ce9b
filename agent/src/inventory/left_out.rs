//! Withholds a drive that turns up after the cluster was recovered from its other drives.
//!
//! The rebuilt page maps name none of its slots, so the collector would free the only copy of its pages.

use ballast_model::history::incarnation;
use ballast_model::ids::DriveId;

use super::{Inventory, Refusal};
use crate::blocking;
use crate::drive::ClaimedDrive;
use crate::slot::{Objection, Withheld};

impl Inventory {
    pub(super) fn may_be_left_out(&self, id: DriveId) -> bool {
        let cluster_map = self.cluster.map.read();
        incarnation(cluster_map.settings.revision) > 0 && !cluster_map.drives.contains_key(&id)
    }

    /// A drive gets pages only once the cluster map lists it, so one that has pages and is not
    /// listed got them before the recovery.
    pub(super) async fn unless_left_out(
        &self,
        drive: ClaimedDrive,
    ) -> Result<ClaimedDrive, Refusal> {
        if !self.may_be_left_out(drive.id()) {
            return Ok(drive);
        }
        let (holds_pages, drive) = blocking(move || (drive.holds_pages(), drive)).await;
        if holds_pages? { Err(self.withhold(&drive, Objection::LeftOut)) } else { Ok(drive) }
    }

    pub(super) fn withhold(&self, drive: &ClaimedDrive, objection: Objection) -> Refusal {
        let (name, stamp) = (drive.name().clone(), drive.stamp().cloned());
        self.drives.withhold(drive.id(), Withheld { name, stamp, objection: objection.clone() });
        Refusal::Withheld(objection)
    }
}
