//! A drive on a device that a test supplies.

use std::path::PathBuf;
use std::sync::Weak;

use ballast_model::emulation::Profile;
use ballast_model::ids::DriveId;
use ballast_model::units::PageSize;

pub use super::device::{Action, Clock, Command, Completion, Device};
use super::handle::{Description, Drive};
use super::start::load_labels;
use super::superblock::Layout;

/// Where a drive's slots begin. Everything before is zero on a new drive.
pub fn slots_offset(size_bytes: u64, page_size: PageSize) -> u64 {
    Layout::new(size_bytes, page_size).unwrap().slots_offset
}

/// `None` if the device fails while the labels are read.
pub async fn start(
    id: DriveId,
    size_bytes: u64,
    page_size: PageSize,
    clock: Clock,
    mut device: Box<dyn Device>,
) -> Option<Drive> {
    let description = Description {
        id,
        name: "simulated".parse().unwrap(),
        tier: "ssd".parse().unwrap(),
        path: PathBuf::new(),
        emulate: None,
        layout: Layout::new(size_bytes, page_size).unwrap(),
        disk: None,
        file: Weak::new(),
    };
    let slots = load_labels(device.as_mut(), &description).await.ok()?;
    Some(Drive::launch(description, clock, slots, Profile::SSD.model(), device))
}
