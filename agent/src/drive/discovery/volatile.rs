//! Tells whether a drive's bytes are only in memory, so that a restart of the machine loses them.
//!
//! It follows the layers under a path: a file system to its device, a partition to its disk, a
//! loop device to its file, and a mapped device or an array to its members. A layer that cannot
//! be seen from here, as in a container, counts as durable.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use linux_raw_sys::general::{HUGETLBFS_MAGIC, RAMFS_MAGIC, TMPFS_MAGIC};
use procfs::process::MountInfo;
use rustix::fs::{AtFlags, CWD, FsWord, StatxFlags, major};

use crate::drive::device::{DeviceNumber, backing_file, disk_of};

const MEMORY_FILE_SYSTEMS: [u32; 3] = [TMPFS_MAGIC, RAMFS_MAGIC, HUGETLBFS_MAGIC];

/// The names of the disks of brd, zram and null_blk, without their numbers.
const MEMORY_DISKS: [&str; 3] = ["ram", "zram", "nullb"];

/// A path that the kernel gives may mean something else in this mount namespace, and so lead back.
const MAX_LAYERS: u32 = 16;

/// Whether the file or block device at `path` keeps any of its bytes only in memory. Blocks.
pub fn is_volatile(path: &Path) -> bool {
    path_is_volatile(path, MAX_LAYERS)
}

fn path_is_volatile(path: &Path, layers: u32) -> bool {
    let (Ok(metadata), Some(layers)) = (fs::metadata(path), layers.checked_sub(1)) else {
        return false;
    };
    let on_device = |raw| device_is_volatile(&DeviceNumber::from_raw(raw).directory(), layers);
    // Device nodes live on a tmpfs too, but their bytes do not.
    if metadata.file_type().is_block_device() {
        return on_device(metadata.rdev());
    }
    let is_memory = |kind| MEMORY_FILE_SYSTEMS.iter().any(|&magic| magic as FsWord == kind);
    if rustix::fs::statfs(path).is_ok_and(|system| is_memory(system.f_type)) {
        true
    } else if major(metadata.dev()) != 0 {
        on_device(metadata.dev())
    } else {
        under_mount(path).is_some_and(|under| path_is_volatile(Path::new(&under), layers))
    }
}

/// `directory` is a block device's in sysfs.
fn device_is_volatile(directory: &Path, layers: u32) -> bool {
    let Some((disk, layers)) = disk_of(directory).zip(layers.checked_sub(1)) else { return false };
    let name = disk.file_name().unwrap_or_default().to_string_lossy();
    if MEMORY_DISKS.contains(&name.trim_end_matches(|c: char| c.is_ascii_digit())) {
        return true;
    }
    if let Some(file) = backing_file(&disk) {
        // A deleted file is gone with its loop device, wherever it was.
        return file.ends_with(" (deleted)") || path_is_volatile(Path::new(&file), layers);
    }
    let mut members = fs::read_dir(disk.join("slaves")).into_iter().flatten().flatten();
    members.any(|member| device_is_volatile(&member.path(), layers))
}

/// What holds a file system without a device number of its own, such as btrfs or an overlay.
fn under_mount(path: &Path) -> Option<String> {
    let mount = rustix::fs::statx(CWD, path, AtFlags::empty(), StatxFlags::MNT_ID).ok()?.stx_mnt_id;
    let table = fs::read("/proc/self/mountinfo").ok()?;
    find_under(&String::from_utf8_lossy(&table), mount)
}

fn find_under(table: &str, mount: u64) -> Option<String> {
    let mut mounts = table.lines().flat_map(MountInfo::from_line);
    let mut found = mounts.find(|it| it.mnt_id as u64 == mount)?;
    let device = found.mount_source.filter(|source| source.starts_with("/dev/"));
    Some(found.super_options.remove("upperdir").flatten().or(device)?.replace("\\040", " "))
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn memory_is_found_under_partitions_loop_devices_and_mapped_devices() {
        let (sys, memory) =
            (tempfile::tempdir().unwrap(), tempfile::tempdir_in("/dev/shm").unwrap());
        let write = |file: &str, text: &str| {
            let path = sys.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        };
        for file in ["sda/sda1/partition", "ram0/ram0p1/partition", "zram12/dev", "ramp/dev"] {
            write(file, "");
        }
        write("loop0/loop/backing_file", &format!("{}\n", memory.path().display()));
        write("loop1/loop/backing_file", "/memfd:disk (deleted)\n");
        write("loop2/loop/backing_file", "/out/of/sight\n");
        for (device, member) in [("dm-0", "sda/sda1"), ("md0", "dm-0"), ("md0", "loop0")] {
            let members = sys.path().join(device).join("slaves");
            fs::create_dir_all(&members).unwrap();
            symlink(sys.path().join(member), members.join(member.replace('/', "-"))).unwrap();
        }
        let is_volatile = |device| device_is_volatile(&sys.path().join(device), MAX_LAYERS);
        assert_eq!(["ram0/ram0p1", "zram12", "loop0", "loop1", "md0"].map(is_volatile), [true; 5]);
        assert_eq!(["sda/sda1", "ramp", "loop2", "dm-0", "absent"].map(is_volatile), [false; 5]);
    }

    #[test]
    fn the_mount_table_names_what_is_under_btrfs_and_overlays() {
        let table = "3 1 0:31 / /a rw shared:1 - btrfs /dev/zram0 rw,ssd\n\
                     31 1 0:32 / /b rw - overlay overlay rw,lowerdir=/l,upperdir=/run/my\\040up\n\
                     4 1 0:33 / /c rw - nfs4 server:/ rw\n";
        let found = [3, 31, 4, 5].map(|mount| find_under(table, mount));
        assert_eq!(found, [Some("/dev/zram0".into()), Some("/run/my up".into()), None, None]);
    }
}
