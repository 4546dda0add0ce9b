//! A volume's life on a node: staged, published, expanded, and moved to another.

use std::fs::{self, File};
use std::io::{ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use ballast_csi::spec::volume_capability::access_mode::Mode;
use ballast_integration::{eventually_eq, noise};
use rustix::fs::{StatVfsMountFlags, statvfs};
use tonic::Code;

use super::isolation::{in_guest, in_mount_namespace};
use super::load::{Blocks, Load};
use super::rig::{Claim, Devices, MIB, Rig, assert_refused, capability, devices_on};

/// Every call is made twice.
fn carry_files_to_another_node(rig: &Rig, kind: &str) {
    let claim = rig.claim(kind, kind, 64 * MIB).used_as(&format!("{kind} noatime,nosuid"));
    let (pod, contents) = (rig.mount(&claim), noise(kind, 3 << 20));
    assert_eq!(rig.mount(&claim), pod);
    assert!(statvfs(&pod).expect("a mount").f_flag.contains(StatVfsMountFlags::NOATIME));
    let before = rig.bytes(&claim).used;
    fs::write(pod.join("file"), &contents).expect("a write");
    assert!(rig.bytes(&claim).used >= before + 3 * MIB);

    let reader = rig.publish(&claim, "reader", true).expect("a publication");
    assert!(fs::read(reader.join("file")).expect("a read") == contents);
    let refusal = fs::write(reader.join("file"), "").expect_err("a read-only mount");
    assert_eq!(refusal.kind(), ErrorKind::ReadOnlyFilesystem);
    assert_refused(rig.publish(&claim, "reader", false), Code::AlreadyExists, "other settings");
    let alone =
        Claim { capability: capability(kind, Mode::SingleNodeSingleWriter), ..claim.clone() };
    assert_refused(rig.publish(&alone, "third", false), Code::FailedPrecondition, "one workload");
    assert_refused(rig.stage(&claim.used_as("block")), Code::AlreadyExists, "another use");
    assert_refused(rig.unstage(&claim), Code::FailedPrecondition, "still published");

    let tag = rig.tags().remove(0);
    assert_eq!(devices_on(&tag).len(), 1);
    for _ in 0..2 {
        rig.unpublish(&claim, "reader").expect("an end to the publication");
        rig.unmount(&claim);
        rig.detach(&claim);
    }
    assert!(!pod.exists() && !reader.exists() && claim.dir.join("staged").is_dir());
    eventually_eq("its devices", || devices_on(&tag).len(), 0);

    // With no file system named, the one that is there will do.
    let moved = rig.attach(&claim, "n2").expect("an attachment").used_as("");
    assert!(fs::read(rig.mount(&moved).join("file")).expect("a read") == contents);
    rig.unmount(&moved);
}

fn grow_under_load(rig: &Rig, name: &str, kind: &str) {
    let claim = rig.claim(name, kind, 320 * MIB);
    let load = Load::start(rig.mount(&claim));
    load.advance();
    assert!(rig.bytes(&claim).total <= 320 * MIB);
    for _ in 0..2 {
        rig.expand(&claim, 640 * MIB);
    }
    assert!(rig.bytes(&claim).total > 500 * MIB);
    let written = load.finish();
    rig.unmount(&claim);
    written.assert_in(&rig.mount(&claim));
    rig.unmount(&claim);
}

fn use_a_raw_device(rig: &Rig) {
    let claim = rig.claim("raw", "block", 8 * MIB);
    let pod = rig.mount(&claim);
    let reader = rig.publish(&claim, "reader", true).expect("a publication");
    // The path that the expansion names has gone.
    rig.unpublish(&claim, "pod").expect("an end to the publication");
    rig.expand(&claim, 16 * MIB);
    rig.mount(&claim);
    {
        let (blocks, last) = (Blocks::open(&pod, "").expect("a device"), Blocks::last_of(16 * MIB));
        for block in [0, last] {
            blocks.write(block, 1).expect("a write");
        }
        let mut view = File::open(&reader).expect("a device");
        assert_eq!(view.seek(SeekFrom::End(0)).expect("its size"), 16 * MIB as u64);
        Blocks(view).assert_holds(last, 1);
        let written = Blocks::open(&reader, "").and_then(|view| view.write(0, 2));
        written.expect_err("a read-only device");
        blocks.assert_holds(0, 1);

        rig.cluster.wait_for_pages("raw", 2);
        let discard = ["blkdiscard", "--force", "--length", "8MiB", &pod.to_string_lossy()];
        rig.cluster.sandbox.run_words(&discard).success();
        rig.cluster.wait_for_pages("raw", 1);
        // This stays in the page cache until the device is let go.
        File::options()
            .write(true)
            .open(&pod)
            .and_then(|it| it.write_all_at(b"last", 5))
            .expect("a write");
    }
    let device = devices_on(&rig.tags()[0]).remove(0);
    rig.unpublish(&claim, "reader").expect("an end to the publication");
    rig.unmount(&claim);
    eventually_eq("its read-only views", || devices_on(&device).len(), 0);
    assert_eq!(rig.cluster.open("n1", "raw").read(4, 5).expect("a read"), b"\0last");
}

/// Kubernetes detaches a volume from a node that has fallen silent, with its pods still running.
fn fence_the_first_node(rig: &Rig) {
    let first = rig.claim("fenced", "block", 8 * MIB);
    let stale = Blocks::open(&rig.mount(&first), "").expect("a device");
    stale.write(0, 1).expect("a write");
    assert_refused(rig.attach(&first, "n2"), Code::FailedPrecondition, "n1");
    let intruder = Claim { node: "n2".into(), ..first.clone() };
    assert_refused(rig.stage(&intruder), Code::NotFound, "refused");

    rig.detach(&first);
    let second = rig.attach(&first, "n2").expect("an attachment");
    Blocks::open(&rig.mount(&second), "").and_then(|it| it.write(0, 2)).expect("a write");
    stale.write(0, 3).expect_err("a fenced device");
    rig.unmount(&second);
    rig.detach(&second);

    // What the old device's user has in memory is out of date, so its return changes nothing.
    let again = rig.attach(&first, "n1").expect("an attachment");
    stale.write(0, 3).expect_err("a fenced device");
    assert_eq!(rig.health(&first), "Detached");
    assert_refused(rig.stage(&again), Code::FailedPrecondition, "still published");
    drop(stale);
    rig.unpublish(&first, "pod").expect("an end to the publication");
    let pod = rig.publish(&again, "pod", false).expect("a publication");
    Blocks::open(&pod, "").expect("a device").assert_holds(0, 2);
    rig.unmount_after_a_loss(&again);
}

#[test]
#[ignore = "needs root"]
fn files_on_ext4_and_xfs_follow_their_volume_to_another_node_needs_root() {
    in_mount_namespace(|| {
        let rig = Rig::new(2, Devices::Bridge);
        carry_files_to_another_node(&rig, "ext4");
        carry_files_to_another_node(&rig, "xfs");
    });
}

/// Growing a mounted ext4 takes CAP_SYS_RESOURCE, which root often lacks in CI, so a guest does it.
#[test]
#[ignore = "needs root"]
fn xfs_and_a_raw_device_grow_under_load_needs_root() {
    in_mount_namespace(|| {
        let rig = Rig::new(1, Devices::Bridge);
        grow_under_load(&rig, "a", "xfs");
        grow_under_load(&rig, "b", "block");
    });
}

#[test]
#[ignore = "needs root"]
fn a_raw_device_takes_discards_and_its_read_only_publication_takes_no_writes_needs_root() {
    in_mount_namespace(|| use_a_raw_device(&Rig::new(1, Devices::Bridge)));
}

#[test]
#[ignore = "needs root"]
fn a_second_node_is_refused_and_a_detached_one_never_writes_again_needs_root() {
    in_mount_namespace(|| fence_the_first_node(&Rig::new(2, Devices::Bridge)));
}

#[test]
#[ignore = "needs a guest"]
fn nbd_devices_are_mounted_moved_and_fenced_full_suite() {
    in_guest(|| {
        let rig = Rig::new(2, Devices::Nbd);
        carry_files_to_another_node(&rig, "ext4");
        use_a_raw_device(&rig);
        fence_the_first_node(&rig);
    });
}

#[test]
#[ignore = "needs a guest"]
fn ext4_and_xfs_grow_under_load_on_nbd_and_ext4_on_the_bridge_full_suite() {
    in_guest(|| {
        grow_under_load(&Rig::new(1, Devices::Bridge), "a", "ext4");
        let rig = Rig::new(1, Devices::Nbd);
        grow_under_load(&rig, "a", "ext4");
        grow_under_load(&rig, "b", "xfs");
    });
}
