//! What the kernel says about block devices. Where `/sys` is hidden, it says nothing.

use std::fs;
use std::path::{Path, PathBuf};

use linux_raw_sys::general::FUSE_SUPER_MAGIC;

const NBD_MAJOR: u32 = 43;

/// A device's major and minor number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DeviceNumber(pub u32, pub u32);

impl DeviceNumber {
    pub fn from_raw(raw: u64) -> Self {
        Self(rustix::fs::major(raw), rustix::fs::minor(raw))
    }

    /// The disk of which this is a partition, or else this.
    pub fn whole_disk(self) -> Self {
        let parent = || {
            let text = fs::read_to_string(self.disk_directory()?.join("dev")).ok()?;
            let (major, minor) = text.trim().split_once(':')?;
            Some(Self(major.parse().ok()?, minor.parse().ok()?))
        };
        parent().unwrap_or(self)
    }

    /// `hdd`, `nvme`, or `ssd` for anything else.
    pub fn kind(self) -> &'static str {
        let Some(disk) = self.disk_directory() else { return "ssd" };
        if fs::read_to_string(disk.join("queue/rotational")).is_ok_and(|text| text.trim() == "1") {
            "hdd"
        } else if disk.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"nvme"))
        {
            "nvme"
        } else {
            "ssd"
        }
    }

    /// Whether it is attached in one of the ways in which volumes are. Its bytes would then be a
    /// client's, and reading them could wait for this very agent.
    pub fn may_be_a_volume(self) -> bool {
        let backing = || backing_file(&self.disk_directory()?);
        self.whole_disk().0 == NBD_MAJOR
            || backing().is_some_and(|file| may_be_on_fuse(Path::new(&file)))
    }

    /// The device's directory in sysfs.
    pub fn directory(self) -> PathBuf {
        format!("/sys/dev/block/{}:{}", self.0, self.1).into()
    }

    fn disk_directory(self) -> Option<PathBuf> {
        disk_of(&self.directory())
    }
}

/// The directory of the whole disk, given that of a disk or of a partition.
pub fn disk_of(device: &Path) -> Option<PathBuf> {
    let device = fs::canonicalize(device).ok()?;
    if device.join("partition").exists() {
        device.parent().map(Path::to_owned)
    } else {
        Some(device)
    }
}

/// The file under the disk with this directory, if the disk is a loop device.
pub fn backing_file(disk: &Path) -> Option<String> {
    Some(fs::read_to_string(disk.join("loop/backing_file")).ok()?.trim_end_matches('\n').to_owned())
}

/// Whether a loop device is attached to the file. A mounted image takes no lock on its file.
pub fn backs_a_loop_device(path: &Path) -> bool {
    let (Ok(path), Ok(devices)) = (fs::canonicalize(path), fs::read_dir("/sys/block")) else {
        return false;
    };
    devices.flatten().filter_map(|it| backing_file(&it.path())).any(|file| Path::new(&file) == path)
}

/// The CSI driver's FUSE mounts are in no mount table, so a file that cannot be found counts.
fn may_be_on_fuse(file: &Path) -> bool {
    rustix::fs::statfs(file).ok().is_none_or(|system| system.f_type as u32 == FUSE_SUPER_MAGIC)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_backing_file_that_cannot_be_found_may_be_a_volume() {
        let file = tempfile::NamedTempFile::new().unwrap();
        assert!(!may_be_on_fuse(file.path()));
        assert!(may_be_on_fuse(&file.path().with_extension("unmounted")));
    }
}
