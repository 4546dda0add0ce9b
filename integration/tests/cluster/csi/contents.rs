//! What the node service must never destroy, and what must never wedge it.

use std::fs;

use ballast_integration::{Cluster, PAGE_BYTES, assert_same, number};
use tonic::Code;

use super::isolation::in_mount_namespace;
use super::rig::{Devices, MIB, Rig, assert_refused};

#[test]
#[ignore = "needs root"]
fn only_a_blank_volume_is_formatted_needs_root() {
    in_mount_namespace(|| {
        let rig = Rig::new(1, Devices::Bridge);
        let claim = rig.claim("v", "ext4", 3000 * MIB);
        let (disk, far) = (rig.cluster.open("n1", "v"), 2500 * MIB as usize + 7);
        disk.write(far, b"x").unwrap();
        assert_refused(rig.stage(&claim), Code::FailedPrecondition, "neither ext4 nor xfs");
        assert_eq!(disk.read(far, 1).unwrap(), b"x");
        rig.cluster.wait_for_pages("v", 1);

        disk.write(far, &[0]).unwrap();
        fs::write(rig.mount(&claim).join("file"), "kept").unwrap();
        rig.unmount(&claim);
        assert_refused(rig.stage(&claim.used_as("xfs")), Code::FailedPrecondition, "holds ext4");
        assert_refused(rig.stage(&claim.used_as("ext4 no_such_flag")), Code::Internal, "mount");
        assert_eq!(rig.tags(), [""; 0]);
        assert_eq!(fs::read(rig.mount(&claim).join("file")).unwrap(), b"kept");
        rig.unmount(&claim);
    });
}

#[test]
#[ignore = "needs root"]
fn a_volume_that_cannot_be_read_is_not_taken_for_blank_needs_root() {
    in_mount_namespace(|| {
        let cluster = Cluster::with_drives(&[&["name=a,size=64MiB", "name=b,size=64MiB"]]);
        // Odd pages are on the drive that breaks. A formatting would begin with page 0.
        let id = cluster.create("v", 16, "n1/a,n1/b")["id"].take();
        let disk = cluster.open("n1", "v");
        disk.write(13 * PAGE_BYTES, b"data").and_then(|()| disk.flush()).unwrap();
        let drive = fs::File::options().write(true).open(cluster.sandbox.path("n1-1.img"));
        drive.and_then(|file| file.set_len(0)).unwrap();
        let mut rig = Rig::without_nodes(cluster);
        rig.start("node-n1");

        let claim = rig.adopt(format!("v@{}", id.as_str().unwrap()), "ext4");
        assert_refused(rig.stage(&claim), Code::Unavailable, "error 5");
        assert_same(0, &rig.cluster.open("n1", "v").read(0, 4096).unwrap(), &[0; 4096]);
    });
}

#[test]
#[ignore = "needs root"]
fn a_formatting_that_was_cut_short_cannot_be_mounted_and_is_done_again_needs_root() {
    in_mount_namespace(|| {
        let cluster = Cluster::with_drives(&[&["name=d,size=32MiB"]]);
        let slots = number(&cluster.list("drive list")[0]["totalSlots"]) as usize;
        cluster.create_full("filler", slots - 2, "n1/d");
        let mut rig = Rig::without_nodes(cluster);
        rig.start("bridge-n1");
        rig.start("node-n1");

        let claim = rig.claim("v", "xfs", 300 * MIB);
        assert_refused(rig.stage(&claim), Code::Unavailable, "error 28");
        rig.cluster.wait_for_pages("v", 2);
        let start = rig.cluster.open("n1", "v").read(0, PAGE_BYTES).unwrap();
        assert!(start[512..].starts_with(b"XAGF") && !start.starts_with(b"XFSB"));

        rig.cluster.json("volume delete filler");
        rig.cluster.wait_for_slots(&[("n1/d", 2)]);
        let claim = claim.used_as("ext4");
        fs::write(rig.mount(&claim).join("file"), "new").unwrap();
        rig.unmount(&claim);
        let device = rig.mount(&claim.used_as("block"));
        rig.cluster.sandbox.run_words(&["e2fsck", "-f", "-n", &device.to_string_lossy()]).success();
        rig.unmount(&claim);
    });
}

#[test]
#[ignore = "needs root"]
fn unpublishing_and_unstaging_leave_what_is_not_theirs_needs_root() {
    in_mount_namespace(|| {
        let rig = Rig::new(1, Devices::Bridge);
        let [claim, mut other] = ["a", "b"].map(|name| rig.claim(name, "ext4", 16 * MIB));
        let pod = claim.dir.join("pod");
        fs::create_dir(&pod).unwrap();
        fs::write(pod.join("under"), "kept").unwrap();
        fs::write(rig.mount(&claim).join("over"), "kept").unwrap();

        other.dir = claim.dir.clone();
        assert_refused(rig.stage(&other), Code::FailedPrecondition, "something else is mounted");
        assert_refused(rig.unpublish(&other, "pod"), Code::FailedPrecondition, "something else");
        assert_refused(rig.unstage(&other), Code::FailedPrecondition, "something else");
        assert_eq!(fs::read(pod.join("over")).unwrap(), b"kept");

        rig.unmount(&claim);
        assert_eq!(fs::read(pod.join("under")).unwrap(), b"kept");
    });
}
