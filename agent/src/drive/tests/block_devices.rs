//! Real block devices and mounts, all made over temporary files.

use std::process::Command;

use super::discarding::{discard_all, fill_slots, kept};
use super::*;
use crate::drive::format::{BACKUP_OFFSET, PRIMARY_OFFSET, Superblock};
use crate::tests::mount::{Mount, run};

struct LoopDevice {
    path: PathBuf,
    scratch: Scratch,
}

impl LoopDevice {
    fn new(sector_bytes: &str) -> Self {
        let scratch = Scratch::new("");
        File::create(scratch.path("image")).unwrap().set_len(32 * MIB).unwrap();
        let arguments = ["--find", "--show", "--sector-size", sector_bytes];
        Self { path: run("losetup", &arguments, &scratch.path("image")).into(), scratch }
    }

    fn spec(&self) -> DriveSpec {
        spec("d0", &self.path, "")
    }

    fn enlarge(&self, size_bytes: u64) {
        resize(&self.scratch.path("image"), size_bytes);
        run("losetup", &["--set-capacity"], &self.path);
    }

    /// How many slots the drive has once it has followed its device.
    async fn grown_slots(&self, settings: &str) -> u32 {
        let drive = start(&spec("d0", &self.path, settings)).await;
        drive.grow(drive.check_backing().await.unwrap().unwrap()).await.unwrap();
        drive.close().await;
        drive.total_slots()
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        let _ = Command::new("losetup").arg("--detach").arg(&self.path).status();
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn needs_root_a_loop_device_serves_any_alignment_at_its_own_block_size() {
    for sector_bytes in ["512", "4096"] {
        let device = LoopDevice::new(sector_bytes);
        assert!(matches!(
            format(&device.path, Some(33 * MIB), false),
            Err(OpenError::Short { .. })
        ));
        format(&device.path, None, false).unwrap();
        let claimed = claim(&device.spec()).unwrap();
        assert_eq!(claimed.file.block_bytes().to_string(), sector_bytes);
        let drive = claimed.start(CLUSTER, page_size(), None).await.unwrap();
        check_against_arrays(&drive).await;
        drive.close().await;
        assert_eq!(start(&device.spec()).await.slots_of(VOLUME).len(), 4);
    }
}

#[tokio::test]
#[ignore = "needs root"]
async fn needs_root_a_file_system_is_refused_until_forced_and_always_while_mounted() {
    let device = LoopDevice::new("512");
    let mkfs = || Command::new("mkfs.ext4").args(["-q", "-F"]).arg(&device.path).output().unwrap();
    assert!(mkfs().status.success());
    overwrite(&device.path, 32 * MIB - 8, b"EFI PART");
    assert!(matches!(claim(&device.spec()), Err(OpenError::Foreign { .. })));
    assert!(matches!(format(&device.path, None, false), Err(OpenError::HoldsData { .. })));

    let mount = Mount::new(&[device.path.to_str().unwrap()]);
    for path in [&device.path, &device.scratch.path("image")] {
        assert!(matches!(format(path, None, true), Err(OpenError::InUse { .. })));
    }
    drop(mount);
    format(&device.path, None, true).unwrap();
    let signatures = Command::new("blkid").arg("--probe").arg(&device.path).output().unwrap();
    assert_eq!((signatures.stdout, bytes_at(&device.path, 32 * MIB - 8, 8)), (vec![], vec![0; 8]));

    let drive = start(&device.spec()).await;
    assert!(!mkfs().status.success(), "a running drive keeps other programs out");
    drive.close().await;
    assert!(mkfs().status.success());
    assert!(matches!(claim(&device.spec()), Err(OpenError::Foreign { .. })));
}

#[tokio::test]
#[ignore = "needs root"]
async fn needs_root_load_from_another_program_shows_as_foreign() {
    let device = LoopDevice::new("512");
    format(&device.path, None, false).unwrap();
    let drive = start(&device.spec()).await;
    let slot = reserve(&drive, 1, Fill::Zeros).await;
    drive.sample();
    for _ in 0..50 {
        write(&drive, slot, 1, &[1; 5000]).await.unwrap();
    }
    let own = drive.sample();
    // udev may look at a new device, so the foreign load need not be exactly nothing.
    assert!(own.foreign_utilization < own.host_utilization / 2.0, "{own:?}");
    bytes_at(&device.path, 8 * MIB, 16 << 20);
    let foreign = drive.sample();
    assert!(foreign.foreign_utilization > 0.0 && foreign.host_utilization == 0.0, "{foreign:?}");
}

#[tokio::test]
#[ignore = "needs root"]
async fn needs_root_reserved_slots_keep_working_when_the_file_system_fills() {
    let mount = Mount::new(&["-t", "tmpfs", "-o", "size=4m", "tmpfs"]);
    let spec = spec("d0", &mount.0.path().join("d0"), "size=64MiB");
    let drive = start(&spec).await;
    let slots = [reserve(&drive, 1, Fill::Zeros).await, reserve(&drive, 2, Fill::Zeros).await];
    assert!(matches!(drive.reserve(label(3), Fill::Zeros).await, Err(DriveError::Full { .. })));
    drive.close().await;

    let drive = claim(&spec).unwrap().start(CLUSTER, page_size(), None).await.unwrap();
    assert_eq!(drive.slots_of(VOLUME), slots);
    write(&drive, slots[1], CHUNK_BYTES, &vec![7; CHUNK_BYTES as usize]).await.unwrap();
    drive.release(slots[0]).await.unwrap();
    reserve(&drive, 4, Fill::Zeros).await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn needs_root_a_file_system_without_direct_io_or_fallocate_still_serves() {
    let mount = Mount::new(&["-t", "ramfs", "ramfs"]);
    let spec = spec("d0", &mount.0.path().join("d0"), "size=16MiB");
    assert_eq!(claim(&spec).unwrap().file.block_bytes(), 1);
    check_against_arrays(&start(&spec).await).await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn needs_root_a_device_is_searched_and_erased_from_end_to_end() {
    let device = LoopDevice::new("4096");
    overwrite(&device.path, 17 * MIB + 5, &[1]);
    assert!(matches!(format(&device.path, None, false), Err(OpenError::HoldsData { .. })));
    format(&device.path, None, true).unwrap();
    erasing::check_erasure(&device.spec()).await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn needs_root_a_running_device_keeps_agents_out_but_not_udev() {
    let device = LoopDevice::new("512");
    format(&device.path, None, false).unwrap();
    let _drive = start(&device.spec()).await;
    File::open(&device.path).unwrap().try_lock_shared().unwrap();
    assert!(matches!(claim(&device.spec()), Err(OpenError::InUse { .. })));
}

#[tokio::test]
#[ignore = "needs root"]
async fn needs_root_a_device_is_told_of_freed_slots_and_grows_while_it_runs() {
    let device = LoopDevice::new("4096");
    format(&device.path, None, false).unwrap();
    let drive = start(&device.spec()).await;
    let slots = fill_slots(&drive, 3).await;
    drive.release(slots[1]).await.unwrap();
    discard_all(&drive).await;
    assert_eq!(kept(&device.scratch.path("image"), &drive, &slots), [true, false, true]);

    device.enlarge(64 * MIB);
    drive.grow(drive.check_backing().await.unwrap().unwrap()).await.unwrap();
    assert_eq!(drive.total_slots(), 62);
}

#[tokio::test]
#[ignore = "needs root"]
async fn needs_root_a_drive_on_part_of_a_device_grows_only_as_far_as_it_is_told() {
    for is_released in [false, true] {
        let device = LoopDevice::new("512");
        format(&device.path, Some(16 * MIB), false).unwrap();
        if is_released {
            let new = Superblock::decode(&bytes_at(&device.path, 0, 4096)).unwrap();
            let old = Superblock { format: 1, limited: false, ..new }.encode();
            for offset in [PRIMARY_OFFSET, BACKUP_OFFSET] {
                overwrite(&device.path, offset, &old);
            }
        }
        assert_eq!(device.grown_slots("").await, 14);
        device.enlarge(64 * MIB);
        for (settings, slots) in
            [("", 14), ("size=20MiB", 18), ("size=8MiB", 18), ("size=1GiB", 62)]
        {
            assert_eq!(device.grown_slots(settings).await, slots, "{settings}");
        }
    }
}
